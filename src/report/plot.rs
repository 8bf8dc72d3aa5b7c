//! A figure as SVG.

use plotters::coord::Shift;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::{Figure, Style, Trace};
use crate::base::text::{short, significant, without_last_zeros};

type Chart<'a, 'text> = ChartContext<'a, SVGBackend<'text>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;
type Area<'text> = DrawingArea<SVGBackend<'text>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

/// In pixels. Two figures of this size stand side by side on a page.
pub(super) const SIZE: (u32, u32) = (560, 400);

/// Lengths are in pixels.
struct Settings {
    /// Around the plotted area: for each line of the legend above, and for the ticks and titles of the axes below and at the left.
    legend_line: u32,
    bottom: u32,
    left: u32,
    right: u32,
    /// A phone shows a figure at little over half its size, and the text must still be legible then.
    font_size: u32,
    /// The usual width of a letter in the legend, and of a digit, in that font. SVG text cannot be measured here.
    letter_width: f64,
    digit_width: i32,
    /// The side of a coloured square in the legend, and the gap after it.
    swatch: i32,
    gap: i32,
    /// The letters of a name in the legend.
    longest_name: usize,
    /// The most ticks on an axis whose labels do not touch.
    ticks: usize,
    /// An axis is longer than its data by this share at each end, so that no dot is cut.
    padding: f64,
    /// The radius of a dot among many, and of one that should stand out.
    small_dot: i32,
    large_dot: i32,
    /// A line with fewer points than this shows them as dots, as in a sweep.
    few_points: usize,
    /// Shaded dots are small from this many on, or they would cover each other.
    many_points: usize,
    /// The opacity of a line's band, and of a disc. What is behind them shows through.
    band_opacity: f64,
    disc_opacity: f64,
    /// A span under this share of its values is only rounding, and so is a tick under `least_tick`.
    rounding: f64,
    least_tick: f64,
    /// The least value on a logarithmic axis, which has no place for zero.
    least_logarithmic: f64,
    /// A band reaches down to this share of its value on such an axis, where it would pass zero.
    lowest_band: f64,
}

const SETTINGS: Settings = Settings {
    legend_line: 20,
    bottom: 54,
    left: 84,
    right: 20,
    font_size: 19,
    letter_width: 8.6,
    digit_width: 10,
    swatch: 11,
    gap: 4,
    longest_name: 40,
    ticks: 6,
    padding: 0.03,
    small_dot: 2,
    large_dot: 4,
    few_points: 12,
    many_points: 200,
    band_opacity: 0.25,
    disc_opacity: 0.7,
    rounding: 1e-9,
    least_tick: 1e-11,
    least_logarithmic: 1e-12,
    lowest_band: 0.1,
};

/// Okabe and Ito's colours, which stay apart for readers who are colour-blind.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
];
const INK: RGBColor = RGBColor(40, 40, 40);
const GRID: RGBColor = RGBColor(232, 232, 232);
const STROKES: RGBColor = RGBColor(160, 160, 160);

/// From dark blue through teal to yellow.
fn shade(share: f64) -> RGBColor {
    let (share, stops) =
        (2.0 * share.clamp(0.0, 1.0), [[50.0, 20.0, 110.0], [30.0, 150.0, 140.0], [250.0, 220.0, 40.0]]);
    let first = usize::from(share > 1.0);
    let mix =
        |k: usize| (stops[first][k] + (stops[first + 1][k] - stops[first][k]) * (share - first as f64)) as u8;
    RGBColor(mix(0), mix(1), mix(2))
}

fn extent(values: impl Iterator<Item = f64>) -> [f64; 2] {
    let [low, high] = values
        .filter(|x| x.is_finite())
        .fold([f64::MAX, f64::MIN], |[low, high], x| [low.min(x), high.max(x)]);
    if low > high {
        [0.0, 1.0]
    } else if high - low <= SETTINGS.rounding * high.abs().max(SETTINGS.rounding) {
        // One value alone gets some room on either side.
        [low - 0.5 - 0.1 * low.abs(), high + 0.5 + 0.1 * high.abs()]
    } else {
        [low, high]
    }
}

fn shade_range(trace: &Trace) -> [f64; 2] {
    extent(trace.points.iter().map(|point| point[2]))
}

/// A trace's entries in the legend: its name, or a scale of its shades.
fn legend(trace: &Trace, colour: RGBColor) -> Vec<(String, RGBColor)> {
    let [low, high] = shade_range(trace);
    match trace.style {
        Style::Strokes => Vec::new(),
        Style::Shades | Style::Cells => vec![
            (format!("{}:", trace.name), WHITE),
            (short(low), shade(0.0)),
            (short(0.5 * (low + high)), shade(0.5)),
            (short(high), shade(1.0)),
        ],
        _ => vec![(trace.name.clone(), colour)],
    }
}

/// A coloured square and its name, at a place from the figure's top left corner.
struct LegendEntry {
    name: String,
    colour: RGBColor,
    corner: (i32, i32),
}

fn font() -> TextStyle<'static> {
    ("sans-serif", SETTINGS.font_size).into_font().color(&INK)
}

impl Figure {
    /// A point as it is placed, with logarithms where the axes have them.
    fn placed(&self, x: f64, y: f64) -> (f64, f64) {
        let along = |axis: usize, value: f64| {
            if self.logarithmic[axis] { value.max(SETTINGS.least_logarithmic).log10() } else { value }
        };
        (along(0, x), along(1, y))
    }

    /// The points on either side of a line, or around a disc or a cell.
    fn outline(&self, trace: &Trace, [x, y, z]: [f64; 3]) -> [(f64, f64); 2] {
        match trace.style {
            Style::Line => [
                self.placed(
                    x,
                    if self.logarithmic[1] { (y - z).max(SETTINGS.lowest_band * y) } else { y - z },
                ),
                self.placed(x, y + z),
            ],
            Style::Discs => [(x - z, y - z), (x + z, y + z)],
            Style::Cells => [(x - 0.5, y - 0.5), (x + 0.5, y + 0.5)],
            _ => [self.placed(x, y); 2],
        }
    }

    /// Every position along an axis that is drawn.
    fn positions(&self, axis: usize) -> impl Iterator<Item = f64> {
        let outlines = self
            .traces
            .iter()
            .flat_map(|trace| trace.points.iter().flat_map(|&point| self.outline(trace, point)));
        outlines.map(move |(x, y)| [x, y][axis])
    }

    fn coloured_traces(&self) -> impl Iterator<Item = (&Trace, RGBColor)> {
        let colours = self.traces.iter().zip(COLOURS.into_iter().cycle());
        colours.map(|(trace, colour)| (trace, if trace.is_reference { INK } else { colour }))
    }

    /// The legend in as many lines as it takes, and the height of those.
    fn legend(&self) -> (Vec<LegendEntry>, u32) {
        let Settings { swatch, gap, letter_width, longest_name, legend_line, .. } = SETTINGS;
        let (mut entries, mut left, mut top) = (Vec::new(), swatch, swatch);

        for (name, colour) in self.coloured_traces().flat_map(|(trace, colour)| legend(trace, colour)) {
            let name: String = name.chars().filter(|c| !c.is_control()).take(longest_name).collect();
            let width = swatch + gap + (name.chars().count() as f64 * letter_width) as i32;
            if left + width > SIZE.0 as i32 {
                (left, top) = (swatch, top + legend_line as i32);
            }
            entries.push(LegendEntry { name, colour, corner: (left, top) });
            left += width + swatch;
        }
        (entries, (top + gap) as u32 + legend_line)
    }

    /// Those of the axes, under a legend of this height.
    fn ranges(&self, top: u32) -> [std::ops::Range<f64>; 2] {
        let [x, y] = [0, 1].map(|axis| extent(self.positions(axis)));

        // Circles and maps need one scale on both axes.
        let true_shape = self.traces.iter().any(|trace| matches!(trace.style, Style::Discs | Style::Strokes));
        let Settings { bottom, left, right, .. } = SETTINGS;
        let aspect = f64::from(SIZE.0 - left - right) / f64::from(SIZE.1 - top - bottom);
        let (width, height) = (x[1] - x[0], y[1] - y[0]);
        let (width, height) = if true_shape {
            (width.max(height * aspect), height.max(width / aspect))
        } else {
            (width, height)
        };

        [(x, width), (y, height)].map(|([low, high], length)| {
            let (middle, reach) = (0.5 * (low + high), (0.5 + SETTINGS.padding) * length);
            middle - reach..middle + reach
        })
    }

    /// An axis that `counts` things has no label between whole numbers.
    fn tick_label(&self, axis: usize, position: f64, counts: bool) -> String {
        // Enough digits to tell ticks apart, and few enough to drop their rounding.
        let (value, digits) = if self.logarithmic[axis] { (10f64.powf(position), 2) } else { (position, 6) };
        let label = without_last_zeros(&significant(
            if value.abs() < SETTINGS.least_tick { 0.0 } else { value },
            digits,
        ));

        let is_between =
            counts && !self.logarithmic[axis] && label.parse::<f64>().is_ok_and(|shown| shown.fract() != 0.0);
        if is_between { String::new() } else { label }
    }

    fn draw_axes(&self, chart: &mut Chart<'_, '_>) -> Drawn {
        let counts = [0, 1].map(|axis| self.positions(axis).all(|position| position.fract() == 0.0));
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .x_labels(SETTINGS.ticks)
            .y_labels(SETTINGS.ticks)
            .label_style(font())
            .x_desc(&self.axes[0])
            .y_desc(&self.axes[1])
            .x_label_formatter(&|x| self.tick_label(0, *x, counts[0]))
            .y_label_formatter(&|y| self.tick_label(1, *y, counts[1]))
            .draw()
    }

    fn draw_trace(&self, chart: &mut Chart<'_, '_>, trace: &Trace, colour: RGBColor) -> Drawn {
        let places = || trace.points.iter().map(|&[x, y, _]| self.placed(x, y));
        let [low, high] = shade_range(trace);
        let tint = |point: &[f64; 3]| shade((point[2] - low) / (high - low)).filled();

        match trace.style {
            Style::Line => {
                let side = |k: usize| trace.points.iter().map(move |&point| self.outline(trace, point)[k]);
                chart.draw_series([Polygon::new(
                    side(0).chain(side(1).rev()).collect::<Vec<_>>(),
                    colour.mix(SETTINGS.band_opacity),
                )])?;
                chart.draw_series(
                    places()
                        .filter(|_| trace.points.len() < SETTINGS.few_points)
                        .map(|at| Circle::new(at, SETTINGS.small_dot + 1, colour.filled())),
                )?;
                chart.draw_series([PathElement::new(places().collect::<Vec<_>>(), colour.stroke_width(1))])?
            }
            Style::Dots => {
                chart.draw_series(places().map(|at| Circle::new(at, SETTINGS.small_dot, colour.filled())))?
            }
            Style::Marks => {
                chart.draw_series(places().map(|at| Circle::new(at, SETTINGS.large_dot, colour.filled())))?
            }
            Style::Strokes => chart.draw_series(
                places().collect::<Vec<_>>().chunks(2).map(|ends| PathElement::new(ends, STROKES)),
            )?,
            Style::Shades => chart.draw_series(places().zip(&trace.points).map(|(at, point)| {
                Circle::new(
                    at,
                    if trace.points.len() > SETTINGS.many_points {
                        SETTINGS.small_dot
                    } else {
                        SETTINGS.large_dot
                    },
                    tint(point),
                )
            }))?,
            Style::Cells => chart.draw_series(
                trace.points.iter().map(|point| Rectangle::new(self.outline(trace, *point), tint(point))),
            )?,
            Style::Discs => {
                let pixels = |&[x, y, z]: &[f64; 3]| {
                    chart.backend_coord(&(x + z, y)).0 - chart.backend_coord(&(x, y)).0
                };
                let circles: Vec<_> = trace
                    .points
                    .iter()
                    .map(|point| {
                        Circle::new((point[0], point[1]), pixels(point), colour.mix(SETTINGS.disc_opacity))
                    })
                    .collect();
                chart.draw_series(circles)?
            }
        };
        Ok(())
    }

    /// Writes each mark's number at a corner of it, the lowest first, unless other numbers cover all four.
    fn number_marks(&self, chart: &Chart<'_, '_>, area: &Area<'_>) -> Drawn {
        let marks = self.traces.iter().filter(|trace| trace.style == Style::Marks);
        let mut numbered =
            Vec::from_iter(marks.flat_map(|trace| &trace.points).filter(|point| point[2] != 0.0));
        numbered.sort_by(|a, b| a[2].total_cmp(&b[2]));

        let (height, reach) = (SETTINGS.font_size as i32, SETTINGS.large_dot + 1);
        let mut taken: Vec<((i32, i32), i32)> = Vec::new();
        for &[x, y, number] in numbered {
            let (label, (x, y)) = (number.to_string(), chart.backend_coord(&self.placed(x, y)));
            let width = SETTINGS.digit_width * label.len() as i32 + SETTINGS.gap;
            let is_free = |&(left, top): &(i32, i32)| {
                taken.iter().all(|&((other_left, other_top), other_width)| {
                    left >= other_left + other_width
                        || other_left >= left + width
                        || (top - other_top).abs() >= height
                })
            };

            let corners = [x + reach, x - width].map(|left| [(left, y - height), (left, y)]);
            if let Some(corner) = corners.into_iter().flatten().find(is_free) {
                area.draw(&Text::new(label, corner, font()))?;
                taken.push((corner, width));
            }
        }
        Ok(())
    }

    fn draw(&self, text: &mut String) -> Drawn {
        let (Settings { bottom, left, right, swatch, gap, .. }, (legend, top)) = (SETTINGS, self.legend());
        let (area, [x, y]) = (SVGBackend::with_string(text, SIZE).into_drawing_area(), self.ranges(top));
        area.fill(&WHITE)?;

        let mut builder = ChartBuilder::on(&area);
        builder.margin_top(top).margin_right(right).x_label_area_size(bottom).y_label_area_size(left);
        let mut chart = builder.build_cartesian_2d(x, y)?;
        self.draw_axes(&mut chart)?;
        self.coloured_traces().try_for_each(|(trace, colour)| self.draw_trace(&mut chart, trace, colour))?;

        for LegendEntry { name, colour, corner: (x, y) } in legend {
            area.draw(&Rectangle::new([(x, y), (x + swatch, y + swatch)], colour.filled()))?;
            area.draw(&Text::new(name, (x + swatch + gap, y), font()))?;
        }
        self.number_marks(&chart, &area)?;
        area.present()
    }

    /// The plot as an SVG element, without its title and caption.
    pub fn svg(&self) -> String {
        let mut text = String::new();
        // Drawing into a string has nothing that can fail.
        drop(self.draw(&mut text));
        text.replace(" opacity=\"1\"", "")
            .replace(" stroke=\"none\" stroke-width=\"1\"", "")
            .replace(" stroke-width=\"1\"", "")
    }
}
