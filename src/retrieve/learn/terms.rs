//! The meters of a learned network, and the columns that they give the regression.

use faer::Mat;
use serde::{Deserialize, Serialize};

use crate::linalg::{C, abs, mean, median, quantile, rms};
use crate::meters::{Audit, CleanReadings, Meter, Phase};
use crate::retrieve::RetrieveOptions;

/// A meter that reads a voltage. Spreads are per unit, which for an angle is radians.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Voltmeter {
    pub name: String,
    /// One per unit.
    pub volts: f64,
    pub head: bool,
    /// The spread of its residuals.
    pub residual: f64,
    /// The part of that which the coefficients' errors still have after shrinking.
    pub spread: f64,
    /// The spread of its angle from all that the regression's variance does not cover.
    pub systematic: f64,
}

/// A meter that reads power.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Load {
    pub name: String,
    /// The voltmeters whose mean is its voltage; the head's stands in if there are none.
    pub voltmeters: Vec<usize>,
    /// The usual angle of its current in radians. Its two columns are the parts along and across that.
    pub axis: f64,
    /// Whether the part across varies no more than its noise.
    pub fixed: bool,
    /// The share of that part's variance that is noise, by which its coefficients come out too small.
    #[serde(skip)]
    pub blur: f64,
    pub reversed: bool,
    /// Mean kW and kvar, and the spread of kVA about them.
    pub kw: f64,
    pub kvar: f64,
    pub spread: f64,
}

/// What the columns of the design are: the head, the head times each tap, then two for each load.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Terms {
    pub voltmeters: Vec<Voltmeter>,
    pub loads: Vec<Load>,
    pub regulators: Vec<String>,
}

fn load(meter: &Meter, voltmeters: Vec<usize>, noise: f64) -> Load {
    let powers = || (0..meter.kw.len()).map(|t| meter.power(t)).filter(|s| !s.is_nan() && abs(*s) > 0.0);
    let axis = if meter.kvar.is_empty() {
        -0.3f64.atan()
    } else {
        -0.5 * powers().map(|s| s * s / s.norm_sqr()).sum::<C>().arg()
    };
    let across: Vec<f64> = powers().take(4096).map(|s| (s * C::cis(axis)).im / abs(s)).collect();
    let centre = median(across.iter().copied());
    let scatter = |values: &mut dyn Iterator<Item = f64>| quantile(values.map(f64::abs), 0.8) / 1.28;
    let (spread, change) = (
        scatter(&mut across.iter().map(|x| x - centre)),
        scatter(&mut across.windows(2).map(|pair| pair[1] - pair[0])),
    );
    // Noise larger than stated is known by having no memory.
    let only_noise = spread < 1.4 * noise || (spread < 0.04 && across.len() > 200 && change > 1.33 * spread);
    let (fixed, blur) = (meter.kvar.is_empty() || only_noise, (noise.min(change) / spread).powi(2).min(0.5));
    let (kw, kvar) = (mean(meter.kw.iter().copied()), mean(meter.kvar.iter().copied()));
    let spread = rms(meter.kw.iter().map(|x| x - kw));
    Load {
        name: meter.name.clone(),
        voltmeters,
        axis,
        fixed,
        blur,
        reversed: false,
        kw,
        kvar: if kvar.is_nan() { 0.3 * kw } else { kvar },
        spread,
    }
}

impl Terms {
    pub fn new(readings: &CleanReadings, options: &RetrieveOptions, audit: &mut Audit) -> Self {
        let mut terms = Self { regulators: options.taps.series.keys().cloned().collect(), ..Self::default() };
        for parts in readings.meters().chunk_by(|a, b| a.id == b.id) {
            let (first, gauged) =
                (terms.voltmeters.len(), || parts.iter().filter(|part| !part.volts.is_empty()));
            let voltmeter = |part: &Meter| Voltmeter {
                name: part.name.clone(),
                volts: median(part.volts.iter().copied()),
                head: options.is_head(part),
                ..Voltmeter::default()
            };
            terms.voltmeters.extend(gauged().map(voltmeter));
            let by_phase = parts.iter().any(|part| part.phase != Phase::Whole && !part.kw.is_empty());
            for part in parts.iter().filter(|part| {
                part.kw.iter().any(|kw| kw.abs() > 0.0) && !(by_phase && part.phase == Phase::Whole)
            }) {
                let place = part.place().to_lowercase();
                if options.is_head(part)
                    || place == "supply"
                    || ["line.", "transformer."].iter().any(|class| place.starts_with(class))
                {
                    audit.note(format!(
                        "the power of {} flows on to other meters, so it is not a load",
                        part.name
                    ));
                    continue;
                }
                let own = gauged().enumerate().filter(|(_, other)| {
                    part.phase == Phase::Whole || other.phase.index() == part.phase.index()
                });
                terms.loads.push(load(
                    part,
                    own.map(|(k, _)| first + k).collect(),
                    options.power_noise_of(part),
                ));
            }
        }
        terms
    }

    /// The first column of the currents.
    pub fn base(&self) -> usize {
        1 + self.regulators.len()
    }

    pub fn width(&self) -> usize {
        self.base() + 2 * self.loads.len()
    }

    /// For each voltmeter, the load whose voltage it reads.
    pub fn load_of_each_voltmeter(&self) -> Vec<Option<usize>> {
        let mut load_of = vec![None; self.voltmeters.len()];
        for (k, load) in self.loads.iter().enumerate() {
            load.voltmeters.iter().for_each(|&voltmeter| load_of[voltmeter] = Some(k));
        }
        load_of
    }

    /// `G` from a load's current, along its axis, to a voltmeter.
    pub fn gain(&self, coefficients: &Mat<f64>, voltmeter: usize, load: usize) -> C {
        let row = self.base() + 2 * load;
        C::new(coefficients[(row, voltmeter)], -coefficients[(row + 1, voltmeter)])
    }
}

/// Coefficients that give `Im(G I)` from the design that gives `Re(G I)`.
pub(super) fn rotated(terms: &Terms, rows: faer::MatRef<'_, f64>) -> Mat<f64> {
    Mat::from_fn(rows.nrows(), rows.ncols(), |i, k| match i.checked_sub(terms.base()) {
        None => 0.0,
        Some(at) if at % 2 == 0 => -rows[(i + 1, k)],
        Some(_) => rows[(i - 1, k)],
    })
}
