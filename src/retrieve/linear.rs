//! Retrieval by the paper's linear program, and the port model of a feeder, which gives it ds/dv.

use super::Angles;
use crate::Solution;
use crate::diagnosis::{Diagnosis, record_if_any};
use crate::error::Result;
use crate::estimation::RetrieveOptions;
use crate::estimation::linear::{LinearRows, Sensitivities};
use crate::estimation::ports::PortModel;
use crate::matrix::{Matrix, MatrixKind};
use crate::meters::{Audit, Readings, Tally};
use crate::placement::Placements;

impl Solution {
    /// The feeder reduced to those meters of `readings` that read both voltage and power, at their means.
    /// Loads with no meter keep the currents of this solution.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) for a meter that is not on one port of the feeder, and
    /// [`Error::Undetermined`](crate::Error::Undetermined) if the mean readings fit no state.
    pub fn port_model(&self, readings: &Readings) -> Result<PortModel> {
        let placements = Placements::new(&self.state, &readings.meters, &mut Audit::default())?;
        Ok(PortModel::from_feeder(&self.state, &readings.meters, &placements)?)
    }
}

impl Sensitivities {
    /// dp/dθ and dq/dθ by the lemma, at the mean of the readings.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) if the readings lack one of the meters.
    pub fn angle_blocks(&self, readings: &Readings) -> Result<[Matrix; 2]> {
        let ds_dtheta = self.ds_dtheta_at(&readings.meters)?;
        let block = |kind| Matrix::dense(kind, self.labels().to_vec(), |i, k| ds_dtheta[(i, k)]);
        Ok([MatrixKind::DpDtheta, MatrixKind::DqDtheta].map(block))
    }

    /// Retrieves the angle steps of the meters that it covers, and the angles where it comes from a model.
    /// The source is taken as steady unless the model or [`RetrieveOptions::head`] names its meters.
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
        let (readings, mut audit) = readings.clean();
        options.check(readings.meters())?;

        let found = self.estimate(&readings, rows, options)?;
        record_if_any(Diagnosis::NotCovered, found.uncovered, &mut audit);
        audit.count(Tally::Filled, found.filled);
        if let Some(departure) = found.misfit {
            Diagnosis::DepartsFromSensitivities { departure }.record(&mut audit);
        }

        let mut angles = Angles::new(&readings, self.labels().to_vec(), found.estimates, Vec::new(), audit)?;
        angles.only_steps = !self.has_model();
        Ok(angles)
    }
}
