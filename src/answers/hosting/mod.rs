//! How much more each customer could export, and what one proposed connection would do to everyone's voltage.
//!
//! ```text
//! capacity of j = least over the meters i of (limit - highest voltage of i) / (rise of i for each kW at j)
//! ```
//!
//! The highest voltages are estimated ones, since the highest reading is mostly noise. The rises come from the
//! [feeder](with_feeder) or from a [learned network](learned), and fall as the export raises its own voltage.

mod learned;
mod with_feeder;

use std::ops::RangeInclusive;

use super::table::Headline;
use super::{Answer, Figure};
use crate::api::Network;
use crate::base::error::{Diagnostic, Error, Result, did_you_mean};
use crate::base::frame::Frame;
use crate::base::linalg::median;
use crate::base::text::{counted, significant};
use crate::estimation::RetrieveOptions;
use crate::exports::Readings;
use crate::exports::{Audit, Cause, Timeline};
use crate::grid::flow::State;
use crate::readings::faults::ModelFinding;
use crate::report::{self, Page, Style, coloured_feeder};

/// The hours at which panels export.
const SUNNY_HOURS: [f64; 2] = [9.0, 15.0];

/// A meter is held to the limit if its usual voltage is within this share of it.
const LEVEL_REACH: f64 = 0.2;

/// Each round of a capacity gains two digits, unless the voltage never reaches the limit.
const MOST_ROUNDS: usize = 25;

/// The change in a round, as a share of a capacity, at which it has settled.
const TOLERANCE: f64 = 1e-3;

/// The limit, or the connection that is proposed.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct HostingOptions {
    /// The highest voltage that is allowed, at the meters whose usual one is within a fifth of it. Capacities need it.
    pub max_volts: Option<f64>,
    /// The first and the last hour of the day that count; 9 to 15 by default, and all for a proposed load.
    pub hours: Option<[f64; 2]>,
    /// In place of the capacities: what so many more kW at this meter would do. Consumption is positive, as in the readings.
    pub add: Option<(String, f64)>,
    /// The zone in which hours of the day count, such as `Europe/London`. By default they are as written.
    pub timezone: Option<String>,
}

impl Network<'_> {
    /// Each customer's hosting capacity, or what one proposed connection would do.
    ///
    /// # Errors
    /// As [`Solution::hosting`](crate::Solution::hosting) or [`Learned::hosting`](crate::Learned::hosting).
    pub fn hosting(
        self,
        readings: &Readings,
        options: &RetrieveOptions,
        wanted: &HostingOptions,
    ) -> Result<Answer> {
        match self {
            Self::Feeder(solution) => solution.hosting(readings, options, wanted),
            Self::Learned(learned) => learned.hosting(readings, options, wanted),
            Self::Unknown => readings.hosting(options, wanted),
        }
    }
}

impl HostingOptions {
    fn check(&self) -> Result<()> {
        let problem = match (self.max_volts, self.hours, &self.add) {
            (None, _, None) => "hosting capacity needs the highest voltage that is allowed",
            (Some(volts), ..) if !(volts > 0.0 && volts.is_finite()) => {
                "the highest voltage must be a number above zero"
            }
            (_, Some(hours), _) if !hours.iter().all(|hour| (0.0..=24.0).contains(hour)) => {
                "hours of the day run from 0 to 24"
            }
            (.., Some((_, kw))) if !kw.is_normal() => {
                "a proposed connection needs a number of kW other than zero"
            }
            _ => return Ok(()),
        };
        Err(Error::input(problem))
    }

    /// 1 where the highest voltages matter, and -1 where a proposed load makes it the lowest.
    fn direction(&self) -> f64 {
        self.add.as_ref().map_or(1.0, |(_, kw)| -kw.signum())
    }

    fn hours(&self) -> [f64; 2] {
        self.hours.unwrap_or(if self.direction() > 0.0 { SUNNY_HOURS } else { [0.0, 24.0] })
    }

    /// Whether each time step counts. Hours that end before they start run through midnight.
    fn counted_steps(&self, timeline: &Timeline, audit: &mut Audit) -> Result<Vec<bool>> {
        let (Some(hours), [first, last]) = (timeline.hours_of_day(self.timezone.as_deref())?, self.hours())
        else {
            audit.note(
                "the readings have step numbers and no times, so every step counts, whatever its hour".into(),
            );
            return Ok(vec![true; timeline.texts.len()]);
        };
        let counts = |&hour: &f64| {
            if first <= last {
                RangeInclusive::new(first, last).contains(&hour)
            } else {
                hour >= first || hour <= last
            }
        };
        let steps = Vec::from_iter(hours.iter().map(counts));
        if steps.contains(&true) {
            Ok(steps)
        } else {
            Err(Error::input(format!("the readings have no time from {first} to {last} o'clock")))
        }
    }
}

/// What one meter's voltage does in the hours that count.
struct Watched {
    name: String,
    usual: f64,
    /// The highest, or for a proposed load the lowest.
    extreme: Figure,
    step: Option<usize>,
}

/// The meters that are held to a limit, by their index, with the volts that each has left.
fn headrooms(watched: &[Watched], max_volts: f64) -> Result<Vec<(usize, f64)>> {
    let is_held =
        |own: &Watched| (own.usual / max_volts - 1.0).abs() < LEVEL_REACH && own.extreme.value.is_finite();
    let held = Vec::from_iter(
        watched
            .iter()
            .enumerate()
            .filter(|(_, own)| is_held(own))
            .map(|(index, own)| (index, max_volts - own.extreme.value)),
    );
    let usual = significant(median(watched.iter().map(|own| own.usual)), 4);
    if held.is_empty() {
        Err(Error::input(format!(
            "no meter's usual voltage is within a fifth of {max_volts} V; the median one has {usual} V"
        )))
    } else {
        Ok(held)
    }
}

/// The factor on an export at which the first meter reaches the limit, with that meter. `rise` gives each one's volts.
/// A meter that is over the limit already allows none, unless the export lowers its voltage.
fn first_to_reach(headrooms: &[(usize, f64)], rise: impl Fn(usize) -> f64) -> Option<(f64, usize)> {
    let rising =
        headrooms.iter().map(|&(meter, headroom)| (headroom, rise(meter), meter)).filter(|own| own.1 > 0.0);
    rising.map(|(headroom, rise, meter)| (headroom.max(0.0) / rise, meter)).min_by(|a, b| a.0.total_cmp(&b.0))
}

/// The kW at which the first meter reaches the limit, with that meter. `factor_at` gives [`first_to_reach`] at so many kW.
fn settle(mut factor_at: impl FnMut(f64) -> Option<(f64, usize)>) -> Option<(f64, usize)> {
    let mut kw = 1.0;
    for _ in 0..MOST_ROUNDS {
        let (factor, meter) = factor_at(kw)?;
        kw *= factor;
        if (factor - 1.0).abs() < TOLERANCE || factor == 0.0 {
            return Some((kw, meter));
        }
    }
    None
}

fn customer_named<'a>(name: &str, customers: impl Iterator<Item = &'a str> + Clone) -> Result<usize> {
    customers.clone().position(|own| own.eq_ignore_ascii_case(name)).ok_or_else(|| {
        Diagnostic::error(format!("no meter `{name}` reads the power of a customer"))
            .help(did_you_mean(name, customers))
            .into()
    })
}

/// One customer's hosting capacity. It has none that can be told if nothing limits it.
struct Capacity {
    meter: String,
    kw: Figure,
    limited_by: String,
    /// The kW that the voltages alone allow.
    by_voltage: f64,
    bus: Option<usize>,
}

/// All that an answer needs besides its figures.
struct Setting<'a> {
    options: &'a HostingOptions,
    timeline: &'a Timeline,
    watched: &'a [Watched],
    feeder: Option<&'a State>,
    audit: Audit,
    findings: Vec<ModelFinding>,
}

impl Setting<'_> {
    fn title(&self, what: &str) -> String {
        self.feeder.map_or(format!("{what} from meters alone"), |state| {
            format!("{what} on {}", state.circuit().name)
        })
    }

    fn voltage(&self, name: &'static str, meter: usize, figure: Figure) -> Headline {
        Headline {
            name,
            figure,
            unit: "V",
            place: self.watched[meter].name.clone(),
            step: self.watched[meter].step,
        }
    }

    fn capacities(mut self, max_volts: f64, mut rows: Vec<Capacity>) -> Result<Answer> {
        rows.sort_by(|a, b| a.kw.value.abs().total_cmp(&b.kw.value.abs()));
        let table = Frame::default()
            .with_texts("meter", rows.iter().map(|own| own.meter.clone()))
            .with_figures(["kw", "sigma_kw"], rows.iter().map(|own| own.kw))
            .with_texts("limited_by", rows.iter().map(|own| own.limited_by.clone()))
            .with_numbers("kw_by_voltage", rows.iter().map(|own| own.by_voltage));

        let (known, unknown) = rows.split_at(rows.partition_point(|own| own.kw.value.is_finite()));
        if !unknown.is_empty() {
            let meters = Vec::from_iter(unknown.iter().map(|own| own.meter.clone()));
            let message = format!(
                "no steady export takes a voltage to {max_volts} V, so these have no capacity to give: {}",
                crate::base::error::some_of(&meters)
            );
            self.audit.find(Cause::Unsolved, meters, message, "give the limit of their own voltage level");
        }

        let capacity = |name, own: &Capacity| Headline {
            name,
            figure: own.kw,
            unit: "kW",
            place: own.meter.clone(),
            step: None,
        };
        let tightest = headrooms(self.watched, max_volts)?.into_iter().min_by(|a, b| a.1.total_cmp(&b.1));
        let highest =
            tightest.map(|(meter, _)| self.voltage("highest_voltage", meter, self.watched[meter].extreme));
        let (least, middle) = (
            known.first().map(|own| capacity("least_capacity", own)),
            known.get(known.len() / 2).map(|own| capacity("median_capacity", own)),
        );

        let ([first, last], customers) = (self.options.hours(), counted(known.len(), "customer"));
        let mut verdict = Vec::from_iter(least.iter().zip(&middle).map(|(least, middle)| {
            format!(
                "Each of {customers} alone could add a steady export from {first} to {last} o'clock before a meter passes \
                 {max_volts} V: the median one {} kW, and the least {}.",
                middle.figure.in_words(),
                least.in_words(self.timeline)
            )
        }));
        verdict.extend(
            highest
                .iter()
                .map(|own| format!("The highest voltage in those hours is {}.", own.in_words(self.timeline))),
        );

        let ranked = report::Figure::new(
            "Hosting capacity",
            "The customers from the least capacity to the most. The band is two sigma.",
            ["customers", "kW"],
        )
        .with(
            "capacity",
            Style::Line,
            known.iter().zip(1..).map(|(own, rank)| [f64::from(rank), own.kw.value, 2.0 * own.kw.sigma]),
        );
        let shades = known.iter().rev().map(|own| (Vec::from_iter(own.bus), own.kw.value));
        let drawing = self.feeder.map(|state| {
            coloured_feeder(state, "Hosting capacity at each customer", "capacity (kW)", shades)
        });

        let summary = Headline::table(least.iter().chain(&middle).chain(&highest), self.timeline);
        let page =
            Page::new(self.title("Hosting capacity"), verdict, drawing.into_iter().chain([ranked]).collect());
        Ok(Answer::new(table, summary, page, self.audit, self.findings))
    }

    /// From the change of each watched meter's volts, and the bus of each if there is a feeder.
    fn effects(
        self,
        (customer, kw): &(String, f64),
        changes: &[Figure],
        buses: &[Option<usize>],
    ) -> Result<Answer> {
        let (watched, direction) = (self.watched, self.options.direction());
        let percent = |meter: usize| 100.0 * changes[meter].value / watched[meter].usual;
        let after = |meter: usize| {
            Figure { value: watched[meter].extreme.value + changes[meter].value, ..watched[meter].extreme }
                .widened(changes[meter].sigma)
        };
        let mut order = Vec::from_iter((0..watched.len()).filter(|&meter| after(meter).value.is_finite()));
        order.sort_by(|&a, &b| percent(b).abs().total_cmp(&percent(a).abs()));

        let table = Frame::default()
            .with_texts("meter", order.iter().map(|&own| watched[own].name.clone()))
            .with_figures(["change_volts", "sigma_change_volts"], order.iter().map(|&own| changes[own]))
            .with_figures(
                ["volts_before", "sigma_volts_before"],
                order.iter().map(|&own| watched[own].extreme),
            )
            .with_figures(["volts_after", "sigma_volts_after"], order.iter().map(|&own| after(own)))
            .with_times("time", self.timeline, order.iter().map(|&own| watched[own].step));

        let level =
            self.options.max_volts.or(order.first().map(|&own| watched[own].usual)).unwrap_or(f64::NAN);
        let alike = Vec::from_iter(headrooms(watched, level)?.into_iter().map(|(meter, _)| meter));
        let worst = alike
            .iter()
            .copied()
            .max_by(|&a, &b| (direction * after(a).value).total_cmp(&(direction * after(b).value)));
        let (verb, end, name) = if direction > 0.0 {
            ("Exporting", "highest", "highest_voltage")
        } else {
            ("Drawing", "lowest", "lowest_voltage")
        };
        let largest = order
            .first()
            .map(|&own| Headline { step: None, ..self.voltage("largest_change", own, changes[own]) });
        let worst = worst.map(|own| self.voltage(name, own, after(own)));

        let mut verdict = Vec::from_iter(largest.iter().zip(&worst).map(|(largest, worst)| {
            let (size, [largest, worst]) = (kw.abs(), [largest, worst].map(|own| own.in_words(self.timeline)));
            format!("{verb} {size} kW more at {customer} moves a voltage by up to {largest}. The {end} voltage becomes {worst}.")
        }));
        if let Some(limit) = self.options.max_volts.filter(|_| direction > 0.0) {
            let over = alike.iter().filter(|&&own| after(own).value > limit).count();
            verdict.insert(
                0,
                format!(
                    "{} would pass {limit} V.",
                    if over == 0 { "No meter".into() } else { counted(over, "meter") }
                ),
            );
        }

        let shades =
            order.iter().map(|&own| (Vec::from_iter(buses.get(own).copied().flatten()), percent(own)));
        let drawing = self
            .feeder
            .map(|state| coloured_feeder(state, "Change of each meter's voltage", "change (%)", shades));
        let ranked = report::Figure::new(
            "Change of voltage",
            "The meters from the largest change to the least.",
            ["meters", "change (%)"],
        )
        .with(
            "change",
            Style::Dots,
            order.iter().zip(1..).map(|(&own, rank)| [f64::from(rank), percent(own), 0.0]),
        );

        let summary = Headline::table(largest.iter().chain(&worst), self.timeline);
        let page = Page::new(
            self.title("A proposed connection"),
            verdict,
            drawing.into_iter().chain([ranked]).collect(),
        );
        Ok(Answer::new(table, summary, page, self.audit, self.findings))
    }
}
