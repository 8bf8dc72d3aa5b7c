//! What the residuals say is wrong, and by how much that widens the sigmas.
//!
//! Meter noise is white and of a stated size. Whatever else moves the voltages lasts from step to step, and
//! moves the angles several times as much, since reactance and the unseen mean load come with it.

use faer::Mat;

use super::Terms;
use super::fit::Fit;
use super::series::Series;
use crate::error::some_of;
use crate::linalg::{abs, mean, quantile, rms};
use crate::meters::{Audit, Cause, CleanReadings};
use crate::retrieve::{ANGLE_PER_VOLT, RetrieveOptions};

/// The usual correlation of a load from one step to the next.
const MEMORY: f64 = 0.7;

/// Per unit of voltage that is lost with the columns that a fixed power factor leaves out.
const UNFITTED: f64 = 3e-4;

/// Whether a finding about the readings that a network was learned from still bears on new ones.
pub(super) fn outlives_its_readings(cause: Cause) -> bool {
    matches!(
        cause,
        Cause::FixedPowerFactor
            | Cause::UnmeteredLoad
            | Cause::UnsteadySource
            | Cause::Tap
            | Cause::FewReadings
            | Cause::Reversed
    )
}

/// For each voltmeter, per unit.
pub(super) struct Unexplained {
    /// The part of the residuals that lasts; zero for all if it is within chance for most.
    pub lasting: Vec<f64>,
    /// What taps and fixed power factors add, since they enter only to first order.
    second_order: Vec<f64>,
}

impl Unexplained {
    pub fn new(terms: &Terms, series: &Series, fit: &Fit, options: &RetrieveOptions) -> Self {
        Self::of(&fit.residuals, terms, series, fit, options)
    }

    /// The same without what all meters share, as they do the movement of a source that no meter reads.
    fn apart(terms: &Terms, series: &Series, fit: &Fit, options: &RetrieveOptions) -> Self {
        let shared: Vec<f64> = fit.residuals.row_iter().map(|row| mean(row.iter().copied())).collect();
        let own = Mat::from_fn(series.rows(), fit.residuals.ncols(), |row, k| {
            fit.residuals[(row, k)] - shared[row]
        });
        Self::of(&own, terms, series, fit, options)
    }

    fn of(
        residuals: &Mat<f64>,
        terms: &Terms,
        series: &Series,
        fit: &Fit,
        options: &RetrieveOptions,
    ) -> Self {
        let ratio = |k: usize| {
            let at = |row: usize| {
                (1..terms.base()).map(|tap| fit.coefficients[(tap, k)] * fit.x[(row, tap)]).sum::<f64>()
            };
            if terms.base() > 1 { rms((0..series.rows()).map(at)) } else { 0.0 }
        };
        let ratios: Vec<f64> = (0..terms.voltmeters.len()).map(ratio).collect();
        let unfitted = if terms.loads.iter().any(|load| load.fixed) { UNFITTED } else { 0.0 };
        let second_order =
            |(k, ratio): (usize, &f64)| unfitted + ratio * rms(series.sines.col(k).iter().copied());
        let second_order: Vec<f64> = ratios.iter().enumerate().map(second_order).collect();
        // A tap scales the drop before it too, and the taps of regulators in series multiply.
        let excused = |k: usize| {
            second_order[k].max(ratios[k] * (0.5 * (fit.coefficients[(0, k)] - 1.0).abs() + 0.5 * ratios[k]))
        };
        let lagged = |k: usize| {
            let pairs =
                series.kept(residuals, k).zip(series.kept(residuals, k).skip(1)).zip(&series.linked[1..]);
            mean(pairs.filter(|(_, linked)| **linked).map(|((a, b), _)| a * b)) - excused(k).powi(2)
        };
        let lasting: Vec<f64> = (0..terms.voltmeters.len()).map(|k| lagged(k).max(0.0)).collect();
        let shares = (0..lasting.len())
            .filter(|&k| !terms.voltmeters[k].head)
            .map(|k| lasting[k] / rms(series.kept(residuals, k)).max(options.voltage_noise).powi(2));
        let real = quantile(shares, 0.85) > 0.05 + 3.0 / (series.rows() as f64).sqrt();
        Self {
            lasting: lasting
                .iter()
                .map(|variance| if real { (variance / MEMORY).sqrt() } else { 0.0 })
                .collect(),
            second_order,
        }
    }

    pub fn size(&self) -> f64 {
        rms(self.lasting.iter().copied())
    }
}

/// The variance of the angle by which taps turn a port, which no magnitude shows. A port between two phases
/// takes half of a step, and is turned by 0.29 of one; behind the two regulators of an open delta, by 0.87.
fn turned(terms: &Terms, fit: &Fit, voltmeter: usize) -> f64 {
    let share = if terms.regulators.len() == 2 { 0.87 } else { 0.29 };
    let of_tap = |tap: usize| {
        let (own, step) = (fit.coefficients[(tap, voltmeter)].abs(), fit.coefficients.row(tap).norm_max());
        if (0.3..0.7).contains(&(own / step)) {
            (share * step * rms(fit.x.col(tap).iter().copied())).powi(2)
        } else {
            0.0
        }
    };
    (1..terms.base()).map(of_tap).sum()
}

/// What the sigmas must allow for besides white noise on the voltages.
pub(super) struct Doubts {
    /// The spread of each angle from what the residuals show, and from the powers' noise.
    pub angles: Vec<f64>,
    /// The factor on the coefficients' errors: residuals that last count as fewer readings.
    pub widening: f64,
}

/// Names what the residuals show.
pub(super) fn explain(
    terms: &Terms,
    series: &Series,
    fit: &Fit,
    coefficients: &Mat<f64>,
    options: &RetrieveOptions,
    audit: &mut Audit,
) -> Doubts {
    let sizes: Vec<f64> = series
        .powers
        .col_iter()
        .map(|column| options.power_noise * rms(column.iter().map(|s| abs(*s))))
        .collect();
    let from_powers = |k: usize| {
        sizes
            .iter()
            .enumerate()
            .map(|(load, size)| terms.gain(coefficients, k, load).norm_sqr() * size * size)
            .sum::<f64>()
    };
    let from_powers: Vec<f64> = (0..terms.voltmeters.len()).map(from_powers).collect();
    let (left, has_head) =
        (Unexplained::new(terms, series, fit, options), terms.voltmeters.iter().any(|meter| meter.head));
    let (size, noise) = (left.size(), options.voltage_noise);
    let seen = format!(
        "voltages move by {:.3} % that the metered powers do not explain; sigmas are widened",
        100.0 * size
    );
    if size > 0.0 && !has_head {
        audit.find(
            Cause::UnsteadySource,
            Vec::new(),
            format!("the source does not seem steady: {seen}"),
            "name the meters at the head with `--head`",
        );
    } else if size > 0.0
        && (terms.regulators.len() > options.taps.series.len()
            || super::recover::looks_stepped(terms, series, fit, &left))
    {
        audit.find(
            Cause::Tap,
            Vec::new(),
            format!("a regulator seems to move with no log: {seen}"),
            "give its taps with `--taps`",
        );
    } else if size > 0.0 {
        let help = "meter the rest or give the feeder; a switched capacitor looks the same";
        audit.find(
            Cause::UnmeteredLoad,
            Vec::new(),
            format!("some load seems to be unmetered: {seen}"),
            help,
        );
    } else {
        let forecast = |k: usize| {
            series
                .forecasts()
                .map(|(_, load, variance)| terms.gain(coefficients, k, load).norm_sqr() * variance)
                .sum::<f64>()
        };
        let expected = |k: usize| {
            noise * noise
                + options.head_noise.powi(2)
                + from_powers[k]
                + forecast(k) / series.rows() as f64
                + left.second_order[k].powi(2)
        };
        let times = quantile(
            (0..sizes.len().min(fit.spreads.len()))
                .step_by(1 + sizes.len() / 50)
                .map(|k| fit.spreads[k] / expected(k).sqrt()),
            0.5,
        );
        if times > 1.5 && fit.spreads.iter().any(|&spread| spread > 1e-5) {
            let message = format!(
                "the voltages scatter {times:.1} times their stated noise; the sigmas follow the scatter"
            );
            audit.find(Cause::Misfit, Vec::new(), message, "state the real noise with `--voltage-noise`");
        }
    }
    let unsteady = size > 0.0 && !has_head;
    let left = if unsteady { Unexplained::apart(terms, series, fit, options) } else { left };
    let across = |(load, own): (usize, &super::Load)| {
        own.blur / (1.0 - own.blur) * mean(fit.x.col(terms.base() + 2 * load).iter().copied())
    };
    let lost: Vec<f64> = terms.loads.iter().enumerate().map(across).collect();
    let attenuated = |k: usize| {
        lost.iter().enumerate().map(|(load, lost)| terms.gain(coefficients, k, load).im * lost).sum::<f64>()
    };
    let doubt = |k: usize| {
        (from_powers[k]
            + attenuated(k).powi(2)
            + left.second_order[k].powi(2)
            + turned(terms, fit, k)
            + (ANGLE_PER_VOLT * left.lasting[k].max(0.3 * left.size())).powi(2))
        .sqrt()
    };
    let widening = if unsteady { ((1.0 + MEMORY) / (1.0 - MEMORY)).sqrt() } else { 1.0 };
    Doubts { angles: (0..from_powers.len()).map(doubt).collect(), widening }
}

/// A load lowers its own voltage. The angles do not mind a meter that says otherwise, but its currents do.
pub(super) fn find_reversed(terms: &mut Terms, fit: &Fit, readings: &CleanReadings, audit: &mut Audit) {
    let base = terms.base();
    for (k, load) in terms.loads.iter_mut().enumerate() {
        let (Some(&own), row) = (load.voltmeters.first(), base + 2 * k) else { continue };
        let exports =
            readings.meters().iter().any(|meter| meter.name == load.name && meter.export_share() > 0.9);

        let rise = fit.coefficients[(row, own)];
        if rise > 0.0 {
            let mut unit =
                Mat::from_fn(fit.x.ncols(), 1, |i, _| if i == row { fit.normal.scales[row] } else { 0.0 });
            fit.normal.lower.solve_lower_triangular_in_place(&mut unit);
            load.reversed = load.axis.abs() < 0.9
                && rise / (fit.spreads[own] * unit.norm_l2()) > if exports { 2.0 } else { 6.0 };
        }
    }
    let names: Vec<String> =
        terms.loads.iter().filter(|load| load.reversed).map(|load| load.name.clone()).collect();
    if !names.is_empty() {
        let message = format!(
            "{} read backwards, since their voltage rises with their load; their currents are turned",
            some_of(&names)
        );
        audit.find(Cause::Reversed, names, message, "give `sign` -1 in the map");
    }
}

pub(super) fn count_outliers(terms: &Terms, series: &Series, audit: &mut Audit) {
    let counts = terms.voltmeters.iter().map(|meter| meter.name.as_str()).zip(series.outliers(terms));
    audit.outliers(counts.collect(), series.rows());
}
