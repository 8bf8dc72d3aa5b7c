//! The network learned from its meters alone.
//!
//! Voltages are per unit of each meter's usual one, and each angle counts from the meter's own no-load phasor.
//! With currents `I = conj(s / (v e^{jθ}))`, the head's per-unit voltage `h`, and unknown `W` and `G = -Z`:
//!
//! ```text
//! v cos θ = W h + Re(G I)        a regression, with one design matrix for all meters
//! v sin θ =       Im(G I)        gives the angles for the next round
//! ```

mod apply;
mod causes;
mod file;
mod fit;
mod prior;
mod recover;
mod screen;
mod series;
mod shrink;
mod terms;

use faer::Mat;

use super::port_model::{Uncertainty, mean_point};
use super::{Angles, PortModel, RetrieveOptions};
use crate::error::{Error, Result};
use crate::linalg::C;
use crate::meters::{Audit, Readings};
use series::Series;
use terms::{Load, Terms};

/// A network as learned from readings: it retrieves angles from new ones, and gives the Jacobian.
#[derive(Clone, Debug)]
pub struct Learned {
    terms: Terms,
    /// A column for each voltmeter.
    coefficients: Mat<f64>,
    /// Lower triangular. A prediction at the design row `x` has the variance `spread^2 |whitening x|^2`.
    whitening: Mat<f64>,
    /// Why the impedances are not determined one by one, if they are not.
    refusal: Option<String>,
    audit: Audit,
}

impl Learned {
    /// Learns from readings of all loads. [`RetrieveOptions::head`] should name the head meters.
    ///
    /// # Errors
    /// [`Error::Undetermined`] if there are fewer time steps than twice the meters or the iteration does not
    /// settle, and [`Error::Input`] for an unknown head.
    pub fn fit(readings: &Readings, options: &RetrieveOptions) -> Result<Self> {
        let (clean, audit) = readings.clean();
        Ok(fit::learn(&clean, audit, options)?.0)
    }

    /// What was done to the readings that it was learned from, and what was wrong with them.
    pub fn audit(&self) -> &Audit {
        &self.audit
    }

    /// The meters that it gives angles for.
    pub fn meters(&self) -> impl ExactSizeIterator<Item = &str> {
        self.terms.voltmeters.iter().map(|meter| meter.name.as_str())
    }

    /// Retrieves the angles of new readings, down to a single time step. Of the options it uses the tap log.
    /// The audit says if the readings no longer fit, and repeats what was wrong when it was learned.
    ///
    /// # Errors
    /// [`Error::Input`] if the readings are of other meters.
    pub fn retrieve(&self, readings: &Readings, options: &RetrieveOptions) -> Result<Angles> {
        let (clean, mut audit) = readings.clean();
        let series = Series::new(&self.terms, &clean, &options.taps, &mut audit)?;
        let lasting =
            self.audit.findings.iter().filter(|finding| causes::outlives_its_readings(finding.cause));
        audit.findings.extend(lasting.map(|finding| crate::Finding {
            message: format!("when it was learned: {}", finding.message),
            ..finding.clone()
        }));
        apply::to_new(self, &clean, series, audit)
    }

    /// The impedances between the meters that read both voltage and power: at the mean of `readings`, or else
    /// at that of the readings that it was learned from.
    ///
    /// # Errors
    /// [`Error::Input`] if the readings lack one of those meters.
    pub fn port_model(&self, readings: Option<&Readings>) -> Result<PortModel> {
        let Terms { voltmeters, loads, .. } = &self.terms;
        let own = |(index, load): (usize, &Load)| {
            Some((index, *load.voltmeters.iter().find(|&&k| voltmeters[k].name == load.name)?))
        };
        let ports: Vec<(usize, usize)> = loads.iter().enumerate().filter_map(own).collect();
        let sign = |load: usize| if loads[load].reversed { -1.0 } else { 1.0 };
        let point = |&(load, voltmeter): &(usize, usize)| match readings {
            None => {
                Ok((voltmeters[voltmeter].volts, C::new(loads[load].kw, loads[load].kvar) * 1e3 * sign(load)))
            }
            Some(readings) => match readings
                .meters
                .iter()
                .find(|meter| meter.name.eq_ignore_ascii_case(&loads[load].name))
                .map(mean_point)
            {
                Some((volts, power)) => Ok((volts, power * sign(load))),
                None => Err(Error::input(format!("the readings lack meter `{}`", loads[load].name))),
            },
        };
        // From amperes to the design's kVA per unit along a load's axis.
        let turn = |k: usize| {
            C::from_polar(voltmeters[ports[k].1].volts / 1e3 * sign(ports[k].0), -loads[ports[k].0].axis)
        };
        let column = |i: usize, k: usize| {
            let (first, unit) =
                (self.terms.base() + 2 * ports[k / 2].0, turn(k / 2) * [1.0.into(), C::i()][k % 2]);
            self.whitening[(i, first)] * unit.re + self.whitening[(i, first + 1)] * unit.im
        };
        let (order, volts) = (ports.len(), |k: usize| voltmeters[ports[k].1].volts);
        let model = PortModel {
            labels: ports.iter().map(|&(load, _)| loads[load].name.clone()).collect(),
            heads: voltmeters.iter().filter(|meter| meter.head).map(|meter| meter.name.clone()).collect(),
            w: (0..order).map(|k| (self.coefficients[(0, ports[k].1)] * volts(k)).into()).collect(),
            z: Mat::from_fn(order, order, |i, k| {
                -self.terms.gain(&self.coefficients, ports[i].1, ports[k].0) * turn(k) * volts(i)
            }),
            u: Vec::new(),
            s: Vec::new(),
            frame: None,
            uncertainty: Some(Uncertainty {
                rows: (0..order).map(|k| voltmeters[ports[k].1].residual * volts(k)).collect(),
                columns: Mat::from_fn(self.terms.width(), 2 * order, column),
            }),
            refusal: self.refusal.clone().or((order < loads.len())
                .then(|| "some meters read a power with no voltage of the same port".into())),
        };
        model.at(&ports.iter().map(point).collect::<Result<Vec<_>>>()?)
    }
}

impl Readings {
    /// Retrieves each meter's angle shift with no model, by learning the network from these readings.
    ///
    /// # Errors
    /// As [`Learned::fit`].
    pub fn retrieve(&self, options: &RetrieveOptions) -> Result<Angles> {
        let (clean, audit) = self.clean();
        let (learned, series, taps) = fit::learn(&clean, audit, options)?;
        apply::to_own(&learned, &clean, series, taps)
    }
}
