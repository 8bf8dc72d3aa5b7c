//! The X/R and the power factor to assume where the meters do not show them.
//!
//! The head's kvar swings apart from its kW, even if no customer's kvar is read. From step to step, the customers' mean
//! voltage then gives the network's usual R and X:
//!
//! ```text
//! Δv = a Δh - R ΔP - X ΔQ
//! ```
//!
//! A few customers' kvar does the same, less well. With neither, only the voltage level is left to go by.

use faer::Mat;

use super::algebra::solve_damped;
use super::{Regressors, Samples};
use crate::base::linalg::{C, abs, finite, mean, median, product, quantile, rms};
use crate::estimation::RetrieveOptions;
use crate::estimation::diagnosis::{AssumedRatio, Grounds};

struct Settings {
    /// Meters over this many volts are on the primary.
    highest_service_volts: f64,
    /// The usual X/R there lies between a cable's 0.7 and an overhead line's 2.5.
    primary_ratio: f64,
    /// At low voltage it is 0.2 for cables, and 2 behind small transformers. One that is too small only loses a part of
    /// the angles, while one that is too large invents them.
    service_ratio: f64,
    /// The spread of a network's impedance angle about either, in radians: 20 degrees.
    level_spread: f64,
    /// The swings of kW and of kvar come from other places, which leaves this spread however many steps there are: 4 degrees.
    head_spread: f64,
    /// The same for a few customers' kvar: 10 degrees.
    customers_spread: f64,
    /// A change is a gross error, or a capacitor, if it is this many times one that a tenth of the steps reach.
    widest_change: f64,
    /// If more of the variance of the kvar's own changes is noise, they say nothing.
    most_noise_share: f64,
    /// Nor do they if they are under this share of those of the kW. They are then the losses.
    least_swing: f64,
    /// With fewer changes their spreads are not known.
    least_changes: usize,
    /// No load's kvar per kW leaves this range for long: a power factor of 0.8.
    most_kvar_per_kw: f64,
}

const SETTINGS: Settings = Settings {
    highest_service_volts: 1000.0,
    primary_ratio: 1.5,
    service_ratio: 0.5,
    level_spread: 0.35,
    head_spread: 0.07,
    customers_spread: 0.17,
    widest_change: 4.0,
    most_noise_share: 0.7,
    least_swing: 0.05,
    least_changes: 48,
    most_kvar_per_kw: 0.75,
};

/// The kW and kvar of some meters together, at each row.
struct Flow {
    powers: Vec<C>,
    /// The kW of the loads that are not among them.
    others: Vec<f64>,
    /// The variance of the noise in a kW or a kvar.
    noise: f64,
    grounds: Grounds,
}

impl Flow {
    fn of_head(samples: &Samples, options: &RetrieveOptions) -> Option<Self> {
        let supplied = &samples.supplied;
        let powers: Vec<C> = supplied.row_iter().map(|row| row.iter().sum()).collect();
        let squares = mean(supplied.row_iter().map(|row| row.iter().map(C::norm_sqr).sum()));

        // Its noise is no more than what parts its kW from the meters'.
        let remainder = |row: usize| powers[row].re - samples.powers.row(row).iter().sum::<C>().re;
        let shown = rms((1..powers.len()).map(|row| remainder(row) - remainder(row - 1))).powi(2) / 2.0;
        let noise = (options.power_noise.powi(2) * squares).min(shown);
        let others = vec![0.0; powers.len()];
        (squares > 0.0).then_some(Self { powers, others, noise, grounds: Grounds::HeadKvar })
    }

    fn of_customers(regressors: &Regressors, samples: &Samples, options: &RetrieveOptions) -> Option<Self> {
        let of_row = |row: usize, fixed: bool| {
            let all = regressors.loads.iter().zip(samples.powers.row(row).iter());
            all.filter(move |(load, _)| load.fixed == fixed).map(|(_, power)| *power)
        };
        let rows = || 0..samples.rows();
        let squares = mean(rows().map(|row| of_row(row, false).map(|power| power.norm_sqr()).sum()));
        (squares > 0.0).then(|| Self {
            powers: rows().map(|row| of_row(row, false).sum()).collect(),
            others: rows().map(|row| of_row(row, true).sum::<C>().re).collect(),
            noise: options.power_noise.powi(2) * squares,
            grounds: Grounds::CustomersKvar,
        })
    }

    /// The slope of its kvar on its kW, which capacitors leave alone.
    fn kvar_per_kw(&self) -> Option<f64> {
        let read = || self.powers.iter().filter(|power| !power.is_nan());
        let centre = C::new(mean(read().map(|power| power.re)), mean(read().map(|power| power.im)));
        let moment =
            |part: fn(C) -> f64| mean(read().map(|power| (power - centre).re * part(power - centre)));
        finite(moment(|swing| swing.im) / moment(|swing| swing.re))
            .filter(|slope| (0.0..SETTINGS.most_kvar_per_kw).contains(slope))
    }

    /// A row for each sound change from one step to the next: of the kW, the kvar, the other loads' kW, the sources,
    /// and last of the customers' mean voltage.
    fn changes(&self, regressors: &Regressors, samples: &Samples) -> Mat<f64> {
        let sources = regressors.first_current();
        let customers =
            Vec::from_iter((0..regressors.voltmeters.len()).filter(|&k| !regressors.voltmeters[k].head));
        let change = |row: usize, column: usize| match column {
            0 => (self.powers[row] - self.powers[row - 1]).re,
            1 => (self.powers[row] - self.powers[row - 1]).im,
            2 => self.others[row] - self.others[row - 1],
            _ if column < 3 + sources => {
                samples.source(row, column - 3) - samples.source(row - 1, column - 3)
            }
            _ => mean(customers.iter().map(|&k| samples.read(row, k) - samples.read(row - 1, k))),
        };
        let rows = Vec::from_iter((1..samples.rows()).filter(|&row| samples.linked[row]));
        let all = Mat::from_fn(rows.len(), 4 + sources, |k, column| change(rows[k], column));

        let limits = [0, 1, 3 + sources].map(|column| {
            (column, SETTINGS.widest_change * quantile(all.col(column).iter().map(|own| own.abs()), 0.9))
        });
        let is_sound = |k: &usize| limits.iter().all(|&(column, limit)| all[(*k, column)].abs() <= limit);
        let sound = Vec::from_iter((0..rows.len()).filter(is_sound));
        Mat::from_fn(sound.len(), all.ncols(), |k, column| all[(sound[k], column)])
    }

    /// The angle of `R + jX` in radians, with its variance. None if the kvar hardly swings apart from the rest.
    fn impedance_angle(&self, regressors: &Regressors, samples: &Samples) -> Option<(f64, f64)> {
        let changes = self.changes(regressors, samples);
        let (count, unknowns) = (changes.nrows() as f64, changes.ncols() - 1);
        if changes.nrows() < SETTINGS.least_changes {
            return None;
        }
        let products = product(changes.transpose(), &changes);
        let mut gram = products.submatrix(0, 0, unknowns, unknowns).to_owned();
        let inverse_of =
            |gram: &Mat<f64>| solve_damped(gram.as_ref(), Mat::identity(unknowns, unknowns).as_ref(), 0.0);

        let (own_kvar, noise) = (inverse_of(&gram)[(1, 1)].recip(), 2.0 * count * self.noise);
        let swings_apart = gram[(1, 1)] > 0.0
            && noise < SETTINGS.most_noise_share * own_kvar
            && own_kvar > SETTINGS.least_swing.powi(2) * gram[(0, 0)];

        // Noise in the powers would make R and X come out too small.
        (0..2).for_each(|part| gram[(part, part)] -= noise);
        let inverse = inverse_of(&gram);
        let gains = &inverse * products.col(unknowns).subrows(0, unknowns);
        let residuals = changes.col(unknowns) - changes.subcols(0, unknowns) * &gains;

        let impedance = -C::new(gains[0], gains[1]);
        let across = C::I * impedance / impedance.norm_sqr();
        let leverage = across.re.powi(2) * inverse[(0, 0)]
            + 2.0 * across.re * across.im * inverse[(0, 1)]
            + across.im.powi(2) * inverse[(1, 1)];
        let variance = leverage * residuals.squared_norm_l2() / count * own_kvar / (own_kvar - noise);

        let least =
            if self.grounds == Grounds::HeadKvar { SETTINGS.head_spread } else { SETTINGS.customers_spread };
        let is_impedance = impedance.re > 0.0 && impedance.im > 0.0 && abs(impedance).is_finite();
        (swings_apart && is_impedance && variance >= 0.0).then(|| (impedance.arg(), variance + least * least))
    }
}

fn by_voltage_level(regressors: &Regressors) -> AssumedRatio {
    let volts = median(regressors.voltmeters.iter().filter(|meter| !meter.head).map(|meter| meter.volts));
    let is_primary = volts > SETTINGS.highest_service_volts;
    AssumedRatio {
        x_over_r: if is_primary { SETTINGS.primary_ratio } else { SETTINGS.service_ratio },
        spread: SETTINGS.level_spread,
        grounds: Grounds::VoltageLevel,
    }
}

/// The stated X/R, or else the best that the readings allow.
pub(crate) fn assumed_ratio(
    regressors: &Regressors,
    samples: &Samples,
    options: &RetrieveOptions,
) -> AssumedRatio {
    if let Some(x_over_r) = options.x_over_r {
        return AssumedRatio { x_over_r, spread: 0.0, grounds: Grounds::Stated };
    }

    let usual = by_voltage_level(regressors);
    let with_usual = |flow: Flow| {
        let (angle, variance) = flow.impedance_angle(regressors, samples)?;
        let weight = usual.spread.powi(2) / (usual.spread.powi(2) + variance);
        let angle = weight * angle + (1.0 - weight) * usual.x_over_r.atan();
        Some(AssumedRatio {
            x_over_r: angle.tan(),
            spread: (weight * variance).sqrt(),
            grounds: flow.grounds,
        })
    };
    let flows = [Flow::of_head(samples, options), Flow::of_customers(regressors, samples, options)];
    flows
        .into_iter()
        .flatten()
        .filter_map(with_usual)
        .min_by(|a, b| a.spread.total_cmp(&b.spread))
        .unwrap_or(usual)
}

/// The kvar per kW of the loads that read none: that of the head, or else of the customers that do read it.
pub(crate) fn kvar_per_kw(
    regressors: &Regressors,
    samples: &Samples,
    options: &RetrieveOptions,
) -> Option<f64> {
    let of_head = Flow::of_head(samples, options).and_then(|flow| flow.kvar_per_kw());
    of_head.or_else(|| Flow::of_customers(regressors, samples, options)?.kvar_per_kw())
}
