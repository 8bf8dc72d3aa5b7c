//! The meters of a learned network, and the columns that they give the design matrix.
//!
//! The columns are the head's voltage, two for its unbalance if it has one, that voltage times each regulator's tap, and then two for each load: its current
//! along its usual angle, and across that. Two for each supply follow. These structs are stored in the learned file as they stand.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::hosts::Homeless;
use super::hosts::Host;
use super::unbalance::{self, Unbalance};
use crate::base::linalg::{C, abs, mean, median, quantile, rms};
use crate::estimation::RetrieveOptions;
use crate::estimation::diagnosis::AssumedRatio;
use crate::exports::{Meter, Phase, whole_meters};
use crate::readings::{CleanReadings, USUAL_KVAR_PER_KW};

/// When a load's power factor counts as fixed. Spreads are of its current across its usual angle, relative to its size.
struct Settings {
    /// The readings that are looked at, which give a spread to 2 %.
    sampled_steps: usize,
    /// A spread is taken from this quantile of magnitudes, which gross errors do not move.
    spread_quantile: f64,
    /// That quantile of the magnitude of a standard normal variable.
    normal_at_quantile: f64,
    /// Under this many times the stated noise, √2, more than half of the variance is noise.
    noise_margin: f64,
    /// A wider spread may still be noise, up to twice the worst accuracy class in use for vars.
    widest_noise: f64,
    /// It is, if changes from step to step spread this many times as wide: √2 for white noise, less a margin.
    white_changes: f64,
    /// That margin needs this many readings.
    least_steps_for_whiteness: usize,
    /// The most of a load's variance that is put down to noise where it does not count as fixed.
    most_noise_share: f64,
}

const SETTINGS: Settings = Settings {
    sampled_steps: 4096,
    spread_quantile: 0.8,
    normal_at_quantile: 1.28,
    noise_margin: 1.4,
    widest_noise: 0.04,
    white_changes: 1.33,
    least_steps_for_whiteness: 200,
    most_noise_share: 0.5,
};

/// A meter that reads a voltage. Spreads are per unit, which for an angle is radians.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Voltmeter {
    pub name: String,
    /// One per unit.
    pub volts: f64,
    pub head: bool,
    /// The spread of its residuals.
    pub residual: f64,
    /// The spread that sizes the errors of its coefficients, where those are dense.
    pub spread: f64,
    /// The systematic uncertainty of its angle: all that the regression's variance does not cover.
    pub systematic: f64,
}

/// A meter that reads power.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Load {
    pub name: String,
    /// The voltmeters whose mean is its voltage; the head's stands in if there are none.
    pub voltmeters: Vec<usize>,
    /// If there are none, the one whose angle it takes, where its place can be told.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Host>,
    /// Or else why it cannot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub no_host: Option<Homeless>,
    /// If it reads an even share of a total, the voltmeters of all shares. Their mean gives its current, since
    /// currents that differed only by their voltmeters' noise would seem to cause that noise.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub of_total: Vec<usize>,
    /// The usual angle of its current in radians. Its two columns are the parts along and across that.
    pub axis: f64,
    /// Whether its power factor is fixed, so that the part across varies no more than its noise.
    pub fixed: bool,
    /// If it reads no kvar, the kvar per kW that it is given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kvar_per_kw: Option<f64>,
    /// The share of that part's variance that is noise, by which its coefficients come out too small.
    #[serde(default)]
    pub noise_share: f64,
    /// The root of the sum of squares, over the steps, of what the other loads do not give of its two columns.
    #[serde(default)]
    pub own_swings: [f64; 2],
    /// Files up to version 2 mark a reversed meter so, and hold its powers as read. Later ones list it with the channels.
    pub reversed: bool,
    /// Mean kW and kvar, and the spread of kW about its mean.
    pub kw: f64,
    pub kvar: f64,
    pub spread: f64,
}

/// A meter that reads what the head supplies, in one phase or in all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Supply {
    pub name: String,
    /// Those whose mean is its voltage, as for a load.
    pub voltmeters: Vec<usize>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Regressors {
    pub voltmeters: Vec<Voltmeter>,
    pub loads: Vec<Load>,
    pub regulators: Vec<String>,
    #[serde(default)]
    pub supplies: Vec<Supply>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unbalance: Option<Unbalance>,
    /// Whether the volts seem to be samples, beside powers that are means.
    #[serde(default)]
    pub volts_are_samples: bool,
    /// Where the loads hide X/R. Only learning needs this.
    #[serde(skip)]
    pub assumed_ratio: Option<AssumedRatio>,
}

fn spread_about_zero(values: impl Iterator<Item = f64>) -> f64 {
    quantile(values.map(f64::abs), SETTINGS.spread_quantile) / SETTINGS.normal_at_quantile
}

impl Load {
    /// Its usual kVA. The spread counts, since solar panels can bring the mean of a large load to zero.
    pub fn size(&self) -> f64 {
        abs(C::new(self.kw, self.kvar)).hypot(self.spread)
    }

    /// Gives it this power factor, if it reads no kvar.
    pub fn assume(&mut self, kvar_per_kw: f64) {
        if self.kvar_per_kw.is_some() {
            (self.kvar_per_kw, self.axis, self.kvar) =
                (Some(kvar_per_kw), -kvar_per_kw.atan(), kvar_per_kw * self.kw);
        }
    }

    fn new(meter: &Meter, voltmeters: Vec<usize>, noise: f64) -> Self {
        let powers = || (0..meter.kw.len()).map(|t| meter.power(t)).filter(|s| !s.is_nan() && abs(*s) > 0.0);
        // Doubling the angles makes import and export lie on one axis.
        let axis = if meter.kvar.is_empty() {
            -USUAL_KVAR_PER_KW.atan()
        } else {
            -0.5 * powers().map(|s| s * s / s.norm_sqr()).sum::<C>().arg()
        };

        let across: Vec<f64> =
            powers().take(SETTINGS.sampled_steps).map(|s| (s * C::cis(axis)).im / abs(s)).collect();
        let centre = median(across.iter().copied());
        let spread = spread_about_zero(across.iter().map(|x| x - centre));
        let change = spread_about_zero(across.windows(2).map(|pair| pair[1] - pair[0]));
        let is_white =
            across.len() > SETTINGS.least_steps_for_whiteness && change > SETTINGS.white_changes * spread;
        let only_noise =
            spread < SETTINGS.noise_margin * noise || (spread < SETTINGS.widest_noise && is_white);

        let kw = mean(meter.kw.iter().copied());
        let kvar = mean(meter.kvar.iter().copied());
        Self {
            name: meter.name.clone(),
            voltmeters,
            host: None,
            no_host: None,
            of_total: Vec::new(),
            axis,
            fixed: meter.kvar.is_empty() || only_noise,
            kvar_per_kw: meter.kvar.is_empty().then_some(USUAL_KVAR_PER_KW),
            noise_share: (noise.min(change) / spread).powi(2).min(SETTINGS.most_noise_share),
            own_swings: [0.0; 2],
            reversed: false,
            kw,
            kvar: if kvar.is_nan() { USUAL_KVAR_PER_KW * kw } else { kvar },
            spread: rms(meter.kw.iter().map(|x| x - kw)),
        }
    }
}

/// Whether a meter's place says that its power flows on to other meters.
pub(crate) fn reads_flow(meter: &Meter) -> bool {
    let place = meter.place().to_lowercase();
    place == "supply" || place.starts_with("line.") || place.starts_with("transformer.")
}

impl Regressors {
    /// The regressors of these readings, and the names of the meters whose power is a flow away from the head.
    pub fn new(readings: &CleanReadings, options: &RetrieveOptions) -> (Self, Vec<String>) {
        let mut regressors =
            Self { regulators: options.taps.series.keys().cloned().collect(), ..Self::default() };
        let (mut voltmeters, mut loads, mut flows) = (Vec::new(), Vec::new(), Vec::new());

        for meter in whole_meters(readings.meters()) {
            let with_voltage = || meter.parts.iter().filter(|part| !part.volts.is_empty());
            let first_voltmeter = voltmeters.len();
            voltmeters.extend(with_voltage());

            let draws =
                |part: &&Meter| part.kw.iter().any(|kw| kw.abs() > 0.0) && !meter.is_redundant_total(part);
            for part in meter.parts.iter().filter(draws) {
                let is_own =
                    |other: &Meter| part.phase == Phase::Whole || other.phase.index() == part.phase.index();
                let own = with_voltage().zip(first_voltmeter..).filter(|(other, _)| is_own(other));
                let own: Vec<usize> = own.map(|(_, k)| k).collect();

                if options.is_head(part) {
                    regressors.supplies.push(Supply { name: part.name.clone(), voltmeters: own });
                } else if reads_flow(part) {
                    flows.push(part.name.clone());
                } else {
                    loads.push((part, own));
                }
            }
        }

        regressors.voltmeters.par_extend(voltmeters.into_par_iter().map(|part| Voltmeter {
            name: part.name.clone(),
            volts: median(part.volts.iter().copied()),
            head: options.is_head(part),
            ..Voltmeter::default()
        }));
        let load = |(part, own): (&Meter, _)| Load::new(part, own, options.power_noise_of(part));
        regressors.loads = loads.into_par_iter().map(load).collect();
        regressors.find_split_totals();
        (regressors, flows)
    }

    /// Two or three loads with the same powers throughout are one total, split evenly over its phases.
    fn find_split_totals(&mut self) {
        let key = |load: &Load| [load.kw, load.kvar, load.spread].map(f64::to_bits);
        let mut varying: Vec<&mut Load> = self.loads.iter_mut().filter(|load| load.spread > 0.0).collect();
        varying.sort_by_key(|load| key(load));

        for alike in
            varying.chunk_by_mut(|a, b| key(a) == key(b)).filter(|alike| matches!(alike.len(), 2 | 3))
        {
            let voltmeters: Vec<usize> = alike.iter().flat_map(|load| load.voltmeters.clone()).collect();
            alike.iter_mut().for_each(|load| load.of_total.clone_from(&voltmeters));
        }
    }

    /// The columns of the taps. Column 0 is the head's.
    pub fn tap_columns(&self) -> std::ops::Range<usize> {
        self.first_current() - self.regulators.len()..self.first_current()
    }

    pub fn first_current(&self) -> usize {
        1 + self.unbalance.as_ref().map_or(0, |_| unbalance::COLUMNS.len()) + self.regulators.len()
    }

    /// The column of a load's current along its axis. The one across comes next.
    pub fn column_of(&self, load: usize) -> usize {
        self.first_current() + 2 * load
    }

    /// Without those of the supplies.
    pub fn columns(&self) -> usize {
        self.column_of(self.loads.len())
    }

    pub fn has_head(&self) -> bool {
        self.voltmeters.iter().any(|meter| meter.head)
    }

    /// Whether some meter looks like the head's: it reads a voltage and no power, or, among many, as much power as one of
    /// three phases would.
    pub fn may_have_unnamed_head(&self) -> bool {
        let total: f64 = self.loads.iter().map(Load::size).sum();
        let largest = self.loads.iter().map(Load::size).fold(0.0, f64::max);
        self.load_of_each_voltmeter().contains(&None) || (self.loads.len() > 12 && 7.0 * largest > total)
    }

    /// The names of the loads whose power factor is fixed.
    pub fn fixed_load_names(&self) -> Vec<String> {
        self.loads.iter().filter(|load| load.fixed).map(|load| load.name.clone()).collect()
    }

    /// The loads that take another meter's angle.
    pub fn guests(&self) -> impl Iterator<Item = (usize, Host)> {
        self.loads.iter().enumerate().filter_map(|(index, load)| Some((index, load.host?)))
    }

    /// The meters that get an angle: the voltmeters, and then those loads.
    pub fn outputs(&self) -> Vec<&str> {
        let guests = self.guests().map(|(load, _)| self.loads[load].name.as_str());
        self.voltmeters.iter().map(|meter| meter.name.as_str()).chain(guests).collect()
    }

    /// For each voltmeter, the load whose voltage it reads.
    pub fn load_of_each_voltmeter(&self) -> Vec<Option<usize>> {
        let mut load_of = vec![None; self.voltmeters.len()];
        for (index, load) in self.loads.iter().enumerate() {
            load.voltmeters.iter().for_each(|&voltmeter| load_of[voltmeter] = Some(index));
        }
        load_of
    }
}
