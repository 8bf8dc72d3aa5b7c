//! A figure as SVG.

use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::page::short;
use super::{Figure, Style, Trace};

type Chart<'a, 'text> = ChartContext<'a, SVGBackend<'text>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

const SIZE: (u32, u32) = (560, 380);

/// Okabe and Ito's colours, which stay apart for readers who are colour-blind.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
];
const INK: RGBColor = RGBColor(40, 40, 40);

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
    } else if high - low <= 1e-9 * high.abs().max(1e-9) {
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

fn font() -> TextStyle<'static> {
    ("sans-serif", 15).into_font().color(&INK)
}

impl Figure {
    /// A point as it is placed, with logarithms where the axes have them.
    fn placed(&self, x: f64, y: f64) -> (f64, f64) {
        let along =
            |axis: usize, value: f64| if self.logarithmic[axis] { value.max(1e-12).log10() } else { value };
        (along(0, x), along(1, y))
    }

    /// The points on either side of a line, or around a disc or a cell.
    fn outline(&self, trace: &Trace, [x, y, z]: [f64; 3]) -> [(f64, f64); 2] {
        match trace.style {
            Style::Line => [
                self.placed(x, if self.logarithmic[1] { (y - z).max(y / 10.0) } else { y - z }),
                self.placed(x, y + z),
            ],
            Style::Discs => [(x - z, y - z), (x + z, y + z)],
            Style::Cells => [(x - 0.5, y - 0.5), (x + 0.5, y + 0.5)],
            _ => [self.placed(x, y); 2],
        }
    }

    fn ranges(&self) -> [std::ops::Range<f64>; 2] {
        let corners = || {
            self.traces
                .iter()
                .flat_map(|trace| trace.points.iter().flat_map(|&point| self.outline(trace, point)))
        };
        let [x, y] = [extent(corners().map(|corner| corner.0)), extent(corners().map(|corner| corner.1))];
        // Circles and maps need one scale on both axes.
        let true_shape = self.traces.iter().any(|trace| matches!(trace.style, Style::Discs | Style::Strokes));
        let aspect = f64::from(SIZE.0 - 82) / f64::from(SIZE.1 - 82);
        let (width, height) = (x[1] - x[0], y[1] - y[0]);
        let (width, height) = if true_shape {
            (width.max(height * aspect), height.max(width / aspect))
        } else {
            (width, height)
        };
        [(x, width), (y, height)]
            .map(|([low, high], size)| 0.5 * (low + high) - 0.53 * size..0.5 * (low + high) + 0.53 * size)
    }

    fn tick_label(&self, axis: usize, position: f64) -> String {
        let (value, digits) = if self.logarithmic[axis] { (10f64.powf(position), 1) } else { (position, 5) };
        match format!("{value:.digits$e}").parse::<f64>() {
            Ok(rounded) if rounded.abs() < 1e-11 => "0".into(),
            Ok(rounded) if (1e-4..1e6).contains(&rounded.abs()) => rounded.to_string(),
            Ok(rounded) => format!("{rounded:e}"),
            Err(_) => String::new(),
        }
    }

    fn draw_axes(&self, chart: &mut Chart<'_, '_>) -> Drawn {
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(232, 232, 232))
            .x_labels(7)
            .y_labels(7)
            .label_style(font())
            .x_desc(&self.axes[0])
            .y_desc(&self.axes[1])
            .x_label_formatter(&|x| self.tick_label(0, *x))
            .y_label_formatter(&|y| self.tick_label(1, *y))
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
                    colour.mix(0.25),
                )])?;
                chart.draw_series(
                    places()
                        .filter(|_| trace.points.len() < 12)
                        .map(|at| Circle::new(at, 3, colour.filled())),
                )?;
                chart.draw_series([PathElement::new(places().collect::<Vec<_>>(), colour.stroke_width(1))])?
            }
            Style::Dots => chart.draw_series(places().map(|at| Circle::new(at, 2, colour.filled())))?,
            Style::Marks => {
                let marks = places().zip(&trace.points).map(|(at, point)| {
                    let label = if point[2] == 0.0 { String::new() } else { point[2].to_string() };
                    EmptyElement::at(at)
                        + Circle::new((0, 0), 4, colour.filled())
                        + Text::new(label, (5, -14), font())
                });
                chart.draw_series(marks)?
            }
            Style::Strokes => chart.draw_series(
                places()
                    .collect::<Vec<_>>()
                    .chunks(2)
                    .map(|ends| PathElement::new(ends, RGBColor(160, 160, 160))),
            )?,
            Style::Shades => chart.draw_series(places().zip(&trace.points).map(|(at, point)| {
                Circle::new(at, if trace.points.len() > 200 { 2 } else { 4 }, tint(point))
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
                    .map(|point| Circle::new((point[0], point[1]), pixels(point), colour.mix(0.7)))
                    .collect();
                chart.draw_series(circles)?
            }
        };
        Ok(())
    }

    fn draw(&self, text: &mut String) -> Drawn {
        let (area, [x, y]) = (SVGBackend::with_string(text, SIZE).into_drawing_area(), self.ranges());
        area.fill(&WHITE)?;
        let mut builder = ChartBuilder::on(&area);
        builder.margin_top(36).margin_right(14).x_label_area_size(46).y_label_area_size(68);
        let mut chart = builder.build_cartesian_2d(x, y)?;
        self.draw_axes(&mut chart)?;

        let longest_name = if self.traces.len() > 2 { 22 } else { 40 };
        let mut left = 12;
        for (trace, &colour) in self.traces.iter().zip(COLOURS.iter().cycle()) {
            let colour = if trace.name == "truth" { INK } else { colour };
            self.draw_trace(&mut chart, trace, colour)?;

            for (name, colour) in legend(trace, colour) {
                let name: String = name.chars().filter(|c| !c.is_control()).take(longest_name).collect();
                area.draw(&Rectangle::new([(left, 11), (left + 11, 22)], colour.filled()))?;
                area.draw(&Text::new(name.clone(), (left + 15, 11), font()))?;
                left += 28 + (name.chars().count() as f64 * 6.3) as i32;
            }
        }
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
