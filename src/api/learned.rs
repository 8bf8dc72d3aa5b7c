//! Retrieval with no model, and with a network that was learned before.

use std::borrow::Cow;
use std::ops::Range;

use faer::Mat;

use super::learning::{Connections, Learning, record_outliers, take_samples};
use super::states::{
    InState, Networks, Switched, add_audit, drop_scant_channels, learn_networks, steps_on, stretches_apart,
};
use super::{Angles, MeterFit};
use crate::base::error::Result;
use crate::base::linalg::{finite, rms};
use crate::estimation::diagnosis::Diagnosis;
use crate::estimation::{PortEstimate, RetrieveOptions};
use crate::exports::{Audit, Finding, Readings, TapSeries};
use crate::model_free::diagnosis::{lost_in_noise, network_change, outlives_its_readings};
use crate::model_free::regression::{Connection, LearnedNetwork, Samples};
use crate::model_free::screen::{outliers, screen};
use crate::readings::CleanReadings;
use crate::readings::faults::channels::{self, LastingFault};
use crate::readings::faults::{ModelFinding, warn_of};

/// The start of a warning that is repeated from learning.
pub(super) const WHEN_LEARNED: &str = "when it was learned: ";

/// A network as learned from readings: it retrieves angles from new ones, and gives the Jacobian.
#[derive(Clone, Debug)]
pub struct Learned {
    pub(crate) network: LearnedNetwork,
    /// Why the impedances are not determined one by one, if they are not.
    pub(super) refusal: Option<String>,
    pub(super) connections: Vec<Connection>,
    /// The factors that its meters' channels need.
    pub(super) channels: Vec<LastingFault>,
    /// The networks of the other states that its switches were in. This one is that of the last time step.
    pub(super) other_states: Vec<Learned>,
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
    /// The regulators that were recovered, at each time step.
    pub(super) taps: Vec<TapSeries>,
}

impl Fitted<'_> {
    /// Of the readings that were learned from.
    pub(super) fn of_learning(
        learning: Learning,
        readings: CleanReadings,
        findings: Vec<ModelFinding>,
    ) -> Fitted<'static> {
        let Learning { learned, mut samples, taps, .. } = learning;
        let residuals = learned.network.predict(&mut samples, None);
        let taps = taps.into_iter().map(|tap| at_every_step(tap, &samples.steps, readings.steps())).collect();
        let (audit, learned) = (learned.audit.clone(), Cow::Owned(learned));
        Fitted {
            learned,
            readings,
            samples,
            residuals,
            audit,
            findings,
            systematic: 0.0,
            changed: 0..0,
            taps,
        }
    }

    pub(super) fn estimates(&self) -> Vec<PortEstimate> {
        let mut estimates = self.learned.network.estimates(&self.samples, self.readings.steps());
        let count = self.learned.meters().len();
        let changed = &mut estimates[count * self.changed.start..count * self.changed.end];
        changed.iter_mut().for_each(|estimate| estimate.widen(self.systematic.to_degrees()));
        estimates
    }

    fn angles(self, estimates: Vec<PortEstimate>) -> Result<Angles> {
        let mut angles = Angles::new(&self.readings, self.learned.names(), estimates, self.taps, self.audit)?;
        (angles.fits, angles.findings) =
            (self.learned.meter_fits(&self.samples, &self.residuals), self.findings);
        angles.unplaced = self.learned.unplaced();
        Ok(angles)
    }
}

impl Learned {
    /// Learns from readings. [`RetrieveOptions::head`] should name the head meters, whose kW and kvar then stand in
    /// for any load that has no meter. Only the latest 12,000 time steps are used.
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
        self.network.regressors.outputs().into_iter()
    }

    /// Retrieves the angles of new readings, down to a single time step. Of the options it uses the tap log.
    /// If it was learned in several states of the switches, each step is retrieved on the state that fits it.
    /// The audit says if the readings no longer fit, and repeats what was wrong when it was learned.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) if the readings are of other meters.
    pub fn retrieve(&self, readings: &Readings, options: &RetrieveOptions) -> Result<Angles> {
        readings.angles_by_season(|season| self.retrieve_season(season, options))
    }

    fn retrieve_season(&self, readings: &Readings, options: &RetrieveOptions) -> Result<Angles> {
        if !self.other_states.is_empty() {
            return self.fit_each_state(readings, options)?.angles();
        }
        let fitted = self.fit_to(readings, options)?;
        let estimates = fitted.estimates();
        fitted.angles(estimates)
    }

    fn fit_each_state(&self, readings: &Readings, options: &RetrieveOptions) -> Result<Switched<Fitted<'_>>> {
        let (readings, mut audit) = readings.clean();
        let networks = Vec::from_iter([self].into_iter().chain(&self.other_states));
        let mut states = Vec::from_iter(
            steps_on(&networks, &readings, options)
                .into_iter()
                .zip(networks)
                .map(|(steps, own)| InState { steps, own }),
        );
        if states[0].steps.len() < readings.steps() {
            Diagnosis::InOtherState(stretches_apart(&readings, &states)).record(&mut audit);
        }
        states.retain(|state| !state.steps.is_empty());

        let (mut fitted, mut findings) = (Vec::new(), Vec::new());
        for InState { steps, own } in states {
            let own = own.fit_to_clean((readings.excerpt(&steps), Audit::default()), options)?;
            add_audit(&mut audit, &own.audit, &steps);
            findings.extend(own.findings.iter().cloned());
            fitted.push(InState { steps, own });
        }
        Ok(Switched { readings, audit, findings, states: fitted })
    }

    pub(crate) fn fit_to(&self, readings: &Readings, options: &RetrieveOptions) -> Result<Fitted<'_>> {
        self.fit_to_clean(readings.clean(), options)
    }

    fn fit_to_clean(&self, clean: (CleanReadings, Audit), options: &RetrieveOptions) -> Result<Fitted<'_>> {
        let (readings, mut audit, findings) = self.mended(clean);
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
            taps: Vec::new(),
        })
    }

    pub(super) fn with_lasting_factors(&self, mut readings: CleanReadings) -> CleanReadings {
        LastingFault::mend_all(&self.channels, &mut readings);
        readings
    }

    /// Clean readings with their channels mended as they were for learning, and what else is plainly wrong with them.
    fn mended(
        &self,
        (readings, mut audit): (CleanReadings, Audit),
    ) -> (CleanReadings, Audit, Vec<ModelFinding>) {
        let mut readings = self.with_lasting_factors(readings);

        let heads = Vec::from_iter(self.network.regressors.voltmeters.iter().filter(|own| own.head));
        let is_head = |name: &String| heads.iter().any(|head| head.name.eq_ignore_ascii_case(name));
        let are_heads = Vec::from_iter(readings.meters().iter().map(|meter| is_head(&meter.name)));
        let findings = channels::screen(&mut readings, &mut audit, |meter| are_heads[meter]);
        warn_of(&findings, &mut audit);
        (readings, audit, findings)
    }

    /// The meters whose place could not be told, each with the reason.
    pub(super) fn unplaced(&self) -> Vec<(String, String)> {
        let loads = self.network.regressors.loads.iter();
        loads.filter_map(|load| Some((load.name.clone(), load.no_host?.to_string()))).collect()
    }

    fn names(&self) -> Vec<String> {
        self.meters().map(String::from).collect()
    }

    /// What was wrong when it was learned, and still bears on new readings.
    fn lasting_findings(&self) -> impl Iterator<Item = Finding> {
        let lasting = self.audit.findings.iter().filter(|finding| outlives_its_readings(finding.cause));
        lasting.map(|finding| Finding {
            message: format!("{WHEN_LEARNED}{}", finding.message),
            ..finding.clone()
        })
    }

    pub(super) fn meter_fits(&self, samples: &Samples, residuals: &Mat<f64>) -> Vec<MeterFit> {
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
    /// One season of longer readings may lack a channel, or even its head meter, and is then learned without that.
    fn into_networks(mut self, options: &RetrieveOptions, wanted: Connections) -> Result<Networks> {
        let mut options = Cow::Borrowed(options);
        if self.is_part {
            drop_scant_channels(&mut self.meters);
            let heads = Vec::from_iter(self.meters.iter().filter(|meter| options.is_head(meter)));
            if !heads.is_empty() && heads.iter().all(|head| head.volts.is_empty()) {
                options.to_mut().head = None;
            }
        }
        Ok(learn_networks(self.into_clean(), &options, wanted)?)
    }

    /// As [`Learned::fit`], in less memory: the readings are not copied.
    ///
    /// # Errors
    /// As [`Learned::fit`].
    pub fn learn(self, options: &RetrieveOptions) -> Result<Learned> {
        let Switched { audit, states, .. } =
            match self.latest_season().into_networks(options, Connections::Wanted)? {
                Networks::One(learning, ..) => return Ok(learning.learned),
                Networks::Several(switched) => *switched,
            };
        let mut other_states = Vec::from_iter(states.into_iter().map(|state| state.own.learning.learned));
        let latest = other_states.remove(0);
        Ok(Learned { other_states, audit, ..latest })
    }

    /// Retrieves each meter's angle shift with no model, by learning the network from these readings. Over 12,000 time steps
    /// are cut into equal seasons, and each is learned by itself.
    ///
    /// # Errors
    /// As [`Learned::fit`].
    pub fn retrieve(&self, options: &RetrieveOptions) -> Result<Angles> {
        self.angles_by_season(|season| season.retrieve_season(options))
    }

    fn retrieve_season(&self, options: &RetrieveOptions) -> Result<Angles> {
        let mut fitted = match self.clone().into_networks(options, Connections::NotWanted)? {
            Networks::One(learning, readings, findings) => Fitted::of_learning(*learning, readings, findings),
            Networks::Several(switched) => return switched.fitted().angles(),
        };
        let estimates = fitted.estimates();
        if let Some(diagnosis) = lost_in_noise(&estimates, &fitted.audit) {
            diagnosis.record(&mut fitted.audit);
        }
        fitted.angles(estimates)
    }

    /// If the feeder was switched, only the readings in its latest state.
    pub(crate) fn fit_network(&self, options: &RetrieveOptions) -> Result<Fitted<'static>> {
        Ok(match learn_networks(self.clean(), options, Connections::NotWanted)? {
            Networks::One(learning, readings, findings) => Fitted::of_learning(*learning, readings, findings),
            Networks::Several(switched) => {
                let Switched { audit, findings, mut states, .. } = switched.fitted();
                let latest = states.swap_remove(0).own;
                Fitted { audit: Audit { left_out: latest.audit.left_out, ..audit }, findings, ..latest }
            }
        })
    }
}

/// From a tap at some of so many steps. It is in its usual position at the others.
pub(super) fn at_every_step(tap: TapSeries, known: &[usize], count: usize) -> TapSeries {
    let mut steps = vec![0.0; count];
    known.iter().zip(&tap.steps).for_each(|(&t, &position)| steps[t] = position);
    TapSeries { steps, ..tap }
}
