//! Retrieval with no model, and with a network that was learned before.

use std::borrow::Cow;
use std::ops::Range;

use faer::Mat;

use super::learned_witness::learn;
use super::learning::{Connections, Learning, record_outliers, take_samples};
use super::{Angles, MeterFit};
use crate::bad_data::screen::{outliers, screen};
use crate::diagnosis::model_free::{lost_in_noise, network_change, outlives_its_readings};
use crate::error::Result;
use crate::estimation::regression::{Connection, LearnedNetwork, Samples};
use crate::estimation::{PortEstimate, RetrieveOptions};
use crate::faults::channels::{self, LastingFault};
use crate::faults::{ModelFinding, warn_of};
use crate::linalg::{finite, rms};
use crate::meters::{Audit, CleanReadings, Finding, Readings, TapSeries};

/// A network as learned from readings: it retrieves angles from new ones, and gives the Jacobian.
#[derive(Clone, Debug)]
pub struct Learned {
    pub(crate) network: LearnedNetwork,
    /// Why the impedances are not determined one by one, if they are not.
    pub(super) refusal: Option<String>,
    pub(super) connections: Vec<Connection>,
    /// The factors that its meters' channels need.
    pub(super) channels: Vec<LastingFault>,
    pub(super) audit: Audit,
}

/// Readings on a learned network.
pub(crate) struct Fitted<'a> {
    pub learned: Cow<'a, Learned>,
    pub readings: CleanReadings,
    pub samples: Samples,
    pub residuals: Mat<f64>,
    pub audit: Audit,
    pub findings: Vec<ModelFinding>,
    /// What a change of the network adds to every sigma, in radians, and the steps at which it does.
    pub systematic: f64,
    changed: Range<usize>,
}

impl Fitted<'_> {
    fn estimates(&self) -> Vec<PortEstimate> {
        let mut estimates = self.learned.network.estimates(&self.samples, self.readings.steps());
        let count = self.learned.meters().len();
        let changed = &mut estimates[count * self.changed.start..count * self.changed.end];
        changed.iter_mut().for_each(|estimate| estimate.widen(self.systematic.to_degrees()));
        estimates
    }

    fn angles(self, estimates: Vec<PortEstimate>, taps: Vec<TapSeries>) -> Result<Angles> {
        let mut angles = Angles::new(&self.readings, self.learned.names(), estimates, taps, self.audit)?;
        (angles.fits, angles.findings) =
            (self.learned.meter_fits(&self.samples, &self.residuals), self.findings);
        Ok(angles)
    }
}

impl Learned {
    /// Learns from readings. [`RetrieveOptions::head`] should name the head meters, whose kW and kvar then stand in
    /// for any load that has no meter.
    ///
    /// # Errors
    /// [`Error::Undetermined`](crate::Error::Undetermined) if there are only some ten time steps, if
    /// noise hides what the loads do, or if the iteration does not settle; and [`Error::Input`](crate::Error::Input) for an unknown head.
    pub fn fit(readings: &Readings, options: &RetrieveOptions) -> Result<Self> {
        readings.clone().learn(options)
    }

    /// Which meters share a phase, and which a transformer or a lateral: one for each meter away from the head that
    /// reads a voltage. Empty for a network from a file of format 1.
    pub fn connections(&self) -> &[Connection] {
        &self.connections
    }

    /// What was done to the readings that it was learned from, and what was wrong with them.
    pub fn audit(&self) -> &Audit {
        &self.audit
    }

    /// The meters that it gives angles for.
    pub fn meters(&self) -> impl ExactSizeIterator<Item = &str> {
        self.network.regressors.voltmeters.iter().map(|meter| meter.name.as_str())
    }

    /// Retrieves the angles of new readings, down to a single time step. Of the options it uses the tap log.
    /// The audit says if the readings no longer fit, and repeats what was wrong when it was learned.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) if the readings are of other meters.
    pub fn retrieve(&self, readings: &Readings, options: &RetrieveOptions) -> Result<Angles> {
        let fitted = self.fit_to(readings, options)?;
        let estimates = fitted.estimates();
        fitted.angles(estimates, Vec::new())
    }

    pub(crate) fn fit_to(&self, readings: &Readings, options: &RetrieveOptions) -> Result<Fitted<'_>> {
        let (readings, mut audit, findings) = self.mended(readings);
        let mut samples =
            take_samples(&self.network.regressors, &readings, &options.taps, &mut audit)?.started();
        audit.findings.extend(self.lasting_findings());

        let residuals = self.network.predict(&mut samples, Some(screen));
        let (mut systematic, mut changed) = (0.0, 0..0);
        if let Some(change) = network_change(&self.network, &samples, &residuals, readings.times()) {
            change.diagnosis.record(&mut audit);
            (systematic, changed) = (change.systematic, change.steps);
        }
        record_outliers(&self.network.regressors, &samples, &mut audit);
        Ok(Fitted {
            learned: Cow::Borrowed(self),
            readings,
            samples,
            residuals,
            audit,
            findings,
            systematic,
            changed,
        })
    }

    /// Clean readings with their channels mended as they were for learning, and what else is plainly wrong with them.
    fn mended(&self, readings: &Readings) -> (CleanReadings, Audit, Vec<ModelFinding>) {
        let (mut readings, mut audit) = readings.clean();
        LastingFault::mend_all(&self.channels, &mut readings);

        let heads = Vec::from_iter(self.network.regressors.voltmeters.iter().filter(|own| own.head));
        let is_head = |name: &String| heads.iter().any(|head| head.name.eq_ignore_ascii_case(name));
        let are_heads = Vec::from_iter(readings.meters().iter().map(|meter| is_head(&meter.name)));
        let findings = channels::screen(&mut readings, &mut audit, |meter| are_heads[meter]);
        warn_of(&findings, &mut audit);
        (readings, audit, findings)
    }

    fn names(&self) -> Vec<String> {
        self.meters().map(String::from).collect()
    }

    /// What was wrong when it was learned, and still bears on new readings.
    fn lasting_findings(&self) -> impl Iterator<Item = Finding> {
        let lasting = self.audit.findings.iter().filter(|finding| outlives_its_readings(finding.cause));
        lasting.map(|finding| Finding {
            message: format!("when it was learned: {}", finding.message),
            ..finding.clone()
        })
    }

    fn meter_fits(&self, samples: &Samples, residuals: &Mat<f64>) -> Vec<MeterFit> {
        let regressors = &self.network.regressors;
        let residual = |k: usize| finite(rms(samples.kept_residuals(residuals, k)));
        let fit = |(k, (name, outliers)): (usize, (&str, Vec<usize>))| MeterFit {
            meter: name.into(),
            voltage_residual: Some(k).filter(|&k| k < regressors.voltmeters.len()).and_then(residual),
            outliers: outliers.len(),
            ..MeterFit::default()
        };
        outliers(regressors, samples).into_iter().enumerate().map(fit).collect()
    }
}

impl Readings {
    /// As [`Learned::fit`], in less memory: the readings are not copied.
    ///
    /// # Errors
    /// As [`Learned::fit`].
    pub fn learn(self, options: &RetrieveOptions) -> Result<Learned> {
        Ok(learn(self.into_clean(), options, Connections::Wanted)?.0.learned)
    }

    /// Retrieves each meter's angle shift with no model, by learning the network from these readings.
    ///
    /// # Errors
    /// As [`Learned::fit`].
    pub fn retrieve(&self, options: &RetrieveOptions) -> Result<Angles> {
        let (mut fitted, taps) = self.fit_with_taps(options)?;
        let estimates = fitted.estimates();
        if let Some(diagnosis) = lost_in_noise(&estimates, &fitted.audit) {
            diagnosis.record(&mut fitted.audit);
        }
        fitted.angles(estimates, taps)
    }

    pub(crate) fn fit_network(&self, options: &RetrieveOptions) -> Result<Fitted<'static>> {
        Ok(self.fit_with_taps(options)?.0)
    }

    fn fit_with_taps(&self, options: &RetrieveOptions) -> Result<(Fitted<'static>, Vec<TapSeries>)> {
        let (Learning { learned, mut samples, taps, .. }, readings, findings) =
            learn(self.clean(), options, Connections::NotWanted)?;

        let residuals = learned.network.predict(&mut samples, None);
        let taps = taps.into_iter().map(|tap| at_every_step(tap, &samples, readings.steps())).collect();
        let (audit, learned) = (learned.audit.clone(), Cow::Owned(learned));
        Ok((
            Fitted { learned, readings, samples, residuals, audit, findings, systematic: 0.0, changed: 0..0 },
            taps,
        ))
    }
}

/// From a tap at each row of the samples. A step with no row has no result either.
fn at_every_step(tap: TapSeries, samples: &Samples, count: usize) -> TapSeries {
    let mut steps = vec![0.0; count];
    samples.steps.iter().zip(&tap.steps).for_each(|(&t, &position)| steps[t] = position);
    TapSeries { steps, ..tap }
}
