//! A network as its meters see it: `U = W - Z I`, with the head's positive-sequence voltage held.
//!
//! `U` are the ports' voltages, `W` those at no load, `s` the powers drawn and `I = conj(s / U)`. Each port's angle
//! counts from its own no-load phasor, so a model that was learned and one that was reduced from a feeder have the
//! same entries.

mod feeder_ports;
mod from_feeder;
mod from_learned;
mod jacobian;
mod operating_point;
mod rank;

use std::sync::{Arc, OnceLock};

use faer::{Col, Mat};
pub(crate) use feeder_ports::FeederPorts;
pub(crate) use operating_point::{MeanReading, OperatingPoint};
use rustc_hash::FxHashSet;
use serde::Serialize;
use serde::ser::SerializeStruct;

use crate::base::error::{Result, did_you_mean};
use crate::base::linalg::{C, J};
use crate::estimation::EstimationError;
use crate::exports::Audit;
use crate::readings::faults::channels::LastingFault;

/// Dense matrices between so many ports take 2 GB.
const MAX_PORTS: usize = 4000;

/// How uncertain a learned `Z` is: its row `i` times a vector `x` has the variance `rows[i]² |columns x|²`, with
/// the real and imaginary parts of `x` interleaved.
#[derive(Clone, Debug)]
pub(crate) struct Uncertainty {
    pub rows: Vec<f64>,
    pub columns: Mat<f64>,
    /// For each port's angle, in radians: its spread for each unit of `|columns x|`, and its systematic uncertainty.
    pub angle_spreads: Vec<f64>,
    pub systematic: Vec<f64>,
    /// The standard deviations of each entry's resistance and reactance.
    pub entries: Mat<C>,
    /// Whether those hold even for loads that the readings do not tell apart, since a prior then bounds them.
    pub entries_are_bounded: bool,
}

impl Uncertainty {
    /// The variance that it gives each angle, for the currents in each column. `Im(Z I)` is `Re(Z (-j I))`.
    pub fn angle_variances(&self, currents: &Mat<C>) -> Mat<f64> {
        let turned = Mat::from_fn(2 * currents.nrows(), currents.ncols(), |i, t| {
            interleaved(-J * currents[(i / 2, t)], i)
        });
        let leverages: Vec<f64> =
            (&self.columns * turned).col_iter().map(|column| column.squared_norm_l2()).collect();
        Mat::from_fn(currents.nrows(), currents.ncols(), |k, t| {
            self.angle_spreads[k].powi(2) * leverages[t] + self.systematic[k].powi(2)
        })
    }
}

/// The impedances between the meters that read both voltage and power, at one operating point.
///
/// It serializes as `meters`, `no_load_volts`, `volts`, `drawn_va`, and the rows of `ohms`, or a `refusal` if the
/// readings do not determine those. Each phasor counts from its own port's no-load angle.
#[derive(Clone, Debug)]
pub struct PortModel {
    pub(crate) labels: Vec<String>,
    /// The meters at the head.
    pub(crate) heads: Vec<String>,
    /// `W`
    pub(crate) no_load_voltages: Vec<C>,
    /// `Z`, in ohms. That of a feeder is worked out only when it is asked for.
    impedances: OnceLock<Mat<C>>,
    /// `U` and `s` at the operating point, in volts and VA.
    pub(crate) voltages: Vec<C>,
    pub(crate) powers: Vec<C>,
    pub(crate) feeder: Option<Arc<FeederPorts>>,
    pub(crate) uncertainty: Option<Uncertainty>,
    /// Why `Z` is not determined, if it is not.
    pub(crate) refusal: Option<String>,
    /// Each port's sign, which is negative where a learned network holds a reversed meter's powers as read.
    pub(crate) signs: Vec<f64>,
    /// The factors that the channels of any readings need.
    faults: Vec<LastingFault>,
    audit: Audit,
    /// The part of the audit that bears on any readings of these meters.
    network_audit: Audit,
}

impl PortModel {
    /// The meters, in the order of the matrices' rows.
    pub fn meters(&self) -> &[String] {
        &self.labels
    }

    /// What was done to the readings that set its operating point, and what is wrong with them or with the network.
    pub fn audit(&self) -> &Audit {
        &self.audit
    }

    pub(crate) fn network_audit(&self) -> &Audit {
        &self.network_audit
    }

    pub(crate) fn faults(&self) -> &[LastingFault] {
        &self.faults
    }

    pub(crate) fn with_audits(
        self,
        mut of_readings: Audit,
        of_network: Audit,
        faults: Vec<LastingFault>,
    ) -> Self {
        of_readings.merge_alike(of_network.clone());
        Self { audit: of_readings, network_audit: of_network, faults, ..self }
    }

    fn order(&self) -> usize {
        self.labels.len()
    }

    /// Refuses more ports than dense matrices can be made for. It comes before every use of [`Self::impedances`].
    pub(crate) fn check_size(&self) -> Result<(), EstimationError> {
        let count = self.order();
        if count > MAX_PORTS { Err(EstimationError::PortCount { count, most: MAX_PORTS }) } else { Ok(()) }
    }

    pub(crate) fn impedances(&self) -> &Mat<C> {
        self.impedances.get_or_init(|| self.feeder.as_deref().map_or(Mat::new(), FeederPorts::impedances))
    }

    /// `Z I`
    fn drops(&self, currents: &Col<C>) -> Col<C> {
        match &self.feeder {
            Some(feeder) => Col::from_iter(feeder.drops(currents.iter().copied())),
            None => self.impedances() * currents,
        }
    }

    fn current(&self, port: usize) -> C {
        (self.powers[port] / self.voltages[port]).conj()
    }

    /// The same without some meters, whose currents are then held.
    ///
    /// # Errors
    /// [`Error::Input`](crate::Error::Input) for a name that it lacks, and for more meters than dense matrices allow.
    pub fn without(&self, names: &[impl AsRef<str>]) -> Result<Self> {
        self.check_size()?;
        let known: FxHashSet<String> = self.labels.iter().map(|label| label.to_ascii_lowercase()).collect();
        if let Some(name) =
            names.iter().map(AsRef::as_ref).find(|name| !known.contains(&name.to_ascii_lowercase()))
        {
            let nearest = did_you_mean(name, self.labels.iter().map(String::as_str));
            return Err(EstimationError::UnknownPort { name: name.into(), nearest }.into());
        }

        let unwanted: FxHashSet<String> =
            names.iter().map(|name| name.as_ref().to_ascii_lowercase()).collect();
        let (gone, kept): (Vec<usize>, Vec<usize>) =
            (0..self.order()).partition(|&k| unwanted.contains(&self.labels[k].to_ascii_lowercase()));
        let with_held_currents = |&i: &usize| {
            self.no_load_voltages[i]
                - gone.iter().map(|&k| self.impedances()[(i, k)] * self.current(k)).sum::<C>()
        };

        Ok(Self {
            labels: pick(&self.labels, &kept),
            heads: self.heads.clone(),
            no_load_voltages: kept.iter().map(with_held_currents).collect(),
            impedances: Mat::from_fn(kept.len(), kept.len(), |i, k| self.impedances()[(kept[i], kept[k])])
                .into(),
            voltages: pick(&self.voltages, &kept),
            powers: pick(&self.powers, &kept),
            feeder: None,
            uncertainty: self.uncertainty.as_ref().map(|all| Uncertainty {
                rows: pick(&all.rows, &kept),
                angle_spreads: pick(&all.angle_spreads, &kept),
                systematic: pick(&all.systematic, &kept),
                entries: Mat::from_fn(kept.len(), kept.len(), |i, k| all.entries[(kept[i], kept[k])]),
                entries_are_bounded: all.entries_are_bounded,
                columns: Mat::from_fn(all.columns.nrows(), 2 * kept.len(), |i, k| {
                    all.columns[(i, 2 * kept[k / 2] + k % 2)]
                }),
            }),
            refusal: self.refusal.clone(),
            signs: pick(&self.signs, &kept),
            faults: self.faults.clone(),
            audit: self.audit.clone(),
            network_audit: self.network_audit.clone(),
        })
    }
}

fn pick<T: Clone>(all: &[T], kept: &[usize]) -> Vec<T> {
    kept.iter().map(|&k| all[k].clone()).collect()
}

/// The real part in an even row of a real matrix, and the imaginary part in an odd one.
fn interleaved(z: C, row: usize) -> f64 {
    if row.is_multiple_of(2) { z.re } else { z.im }
}

impl Serialize for PortModel {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.check_size().map_err(serde::ser::Error::custom)?;
        let ohms: Vec<Vec<C>> =
            self.impedances().row_iter().map(|row| row.iter().copied().collect()).collect();
        let mut fields = serializer.serialize_struct("PortModel", 6)?;
        fields.serialize_field("meters", &self.labels)?;
        fields.serialize_field("no_load_volts", &self.no_load_voltages)?;
        fields.serialize_field("volts", &self.voltages)?;
        fields.serialize_field("drawn_va", &self.powers)?;
        fields.serialize_field("ohms", &self.refusal.is_none().then_some(ohms))?;
        fields.serialize_field("refusal", &self.refusal)?;
        fields.end()
    }
}
