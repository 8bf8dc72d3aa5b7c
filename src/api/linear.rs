//! Retrieval by the paper's linear program, and the port models that give it ds/dv.

use super::{Angles, Learned};
use crate::api::Solution;
use crate::base::error::Result;
use crate::base::linalg::factor_on_one_thread;
use crate::base::matrix::{Matrix, MatrixKind};
use crate::estimation::RetrieveOptions;
use crate::estimation::diagnosis::{Diagnosis, count_outliers, record_if_any};
use crate::exports::{Audit, Readings, Tally};
use crate::paper::linear::{LinearRows, Sensitivities};
use crate::paper::mean_readings;
use crate::paper::ports::{MeanReading, PortModel};
use crate::readings::CleanReadings;
use crate::readings::faults::channels::{self, LastingFault};
use crate::readings::faults::warn_of;
use crate::with_feeder::calibration::{FeederWitness, Records};
use crate::with_feeder::placement::Placements;

/// Clean readings, with these channels mended, and each meter's mean; and the audit of making both.
fn clean_with_means(
    readings: &Readings,
    faults: &[LastingFault],
) -> (CleanReadings, Vec<MeanReading>, Audit) {
    let (mut readings, mut audit) = readings.clean();
    LastingFault::mend_all(faults, &mut readings);
    let means = mean_readings(&readings);

    let outliers = readings
        .meters()
        .iter()
        .zip(&means)
        .map(|(meter, mean)| (meter.name.as_str(), &mean.gross_steps[..]));
    count_outliers(outliers, readings.steps(), &mut audit);
    (readings, means, audit)
}

impl Solution {
    /// The feeder reduced to those meters of `readings` that read both voltage and power, at their means.
    /// Loads with no meter keep the currents of this solution. The readings are cleaned first, and a wrong unit or
    /// sign is corrected; [`PortModel::audit`] tells of that.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) for a meter that is not on one port of the feeder, and
    /// [`Error::Undetermined`](crate::Error::Undetermined) if the mean readings fit no state.
    pub fn port_model(&self, readings: &Readings) -> Result<PortModel> {
        let mut of_network = Audit::default();
        let faults = self.lasting_faults(readings, &mut of_network)?;
        let (readings, means, of_readings) = clean_with_means(readings, &faults);

        let placements = Placements::new(&self.state, readings.meters(), &mut of_network)?;
        of_network.count(Tally::UnmeteredDevices, placements.unmetered.len());
        let model = PortModel::from_feeder(&self.state, &readings, &means, &placements)?;
        Ok(model.with_audits(of_readings, of_network, faults))
    }

    /// The factors that channels need at all times, with their warnings. One operating point has no use for dates.
    fn lasting_faults(&self, readings: &Readings, audit: &mut Audit) -> Result<Vec<LastingFault>> {
        let (readings, options) = (readings.clean().0, RetrieveOptions::default());
        let mut witness =
            FeederWitness::new(Records { carried: None, ..self.records() }, &readings, &options)?;

        let (mut lasting, mut findings) = (Vec::new(), Vec::new());
        for fault in channels::mend(&readings, &mut witness).faults {
            if fault.lasting(&readings).next().is_some() {
                lasting.extend(fault.lasting(&readings));
                findings.extend(fault.findings(&readings));
            }
        }
        warn_of(&findings, audit);
        Ok(lasting)
    }
}

impl Learned {
    /// The impedances between the meters that read both voltage and power: at the mean of `readings` once they are
    /// cleaned, or else at that of the readings that it was learned from.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) if the readings lack one of those meters.
    pub fn port_model(&self, readings: Option<&Readings>) -> Result<PortModel> {
        factor_on_one_thread();
        let cleaned = readings.map(|readings| clean_with_means(readings, &self.channels));
        let at = cleaned.as_ref().map(|(readings, means, _)| (readings, &means[..]));
        let model = PortModel::from_learned(&self.network, self.refusal.clone(), at)?;

        let of_readings = cleaned.map(|(.., audit)| audit).unwrap_or_default();
        Ok(model.with_audits(
            of_readings,
            Audit { counts: Default::default(), ..self.audit.clone() },
            self.channels.clone(),
        ))
    }
}

impl Sensitivities {
    fn faults(&self) -> &[LastingFault] {
        self.model().map_or(&[], PortModel::faults)
    }

    /// dp/dθ and dq/dθ by the lemma, at the mean of the readings once they are cleaned.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) if the readings lack one of the meters.
    pub fn angle_blocks(&self, readings: &Readings) -> Result<[Matrix; 2]> {
        let (readings, means, _) = clean_with_means(readings, self.faults());
        let ds_dtheta = self.ds_dtheta_at(&readings, &means)?;
        let block = |kind| Matrix::dense(kind, self.labels().to_vec(), |i, k| ds_dtheta[(i, k)]);
        Ok([MatrixKind::DpDtheta, MatrixKind::DqDtheta].map(block))
    }

    /// Retrieves the angle steps of the meters that it covers, and the angles where it comes from a model.
    /// The source is taken as steady unless the model or [`RetrieveOptions::head`] names its meters. A meter that
    /// the model has found to be reversed, or in another unit, is corrected here too.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) if the readings lack one of the meters or come with a tap log, and
    /// [`Error::Undetermined`](crate::Error::Undetermined) if the chosen rows are singular.
    pub fn retrieve(
        &self,
        readings: &Readings,
        rows: LinearRows,
        options: &RetrieveOptions,
    ) -> Result<Angles> {
        let (readings, means, mut audit) = clean_with_means(readings, self.faults());
        options.check(readings.meters())?;
        if let Some(model) = self.model() {
            audit.merge_alike(model.network_audit().clone());
        }

        let found = self.estimate(&readings, &means, rows, options)?;
        record_if_any(Diagnosis::NotCovered, found.uncovered, &mut audit);
        audit.count(Tally::Filled, found.filled);
        if let Some(departure) = found.misfit {
            Diagnosis::DepartsFromSensitivities { departure }.record(&mut audit);
        }

        let mut angles = Angles::new(&readings, self.labels().to_vec(), found.estimates, Vec::new(), audit)?;
        (angles.is_linear, angles.only_steps) = (true, self.model().is_none());
        Ok(angles)
    }
}
