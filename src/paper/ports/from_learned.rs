//! A learned network's coefficients as impedances in ohms: `Z = -G`, out of per unit and off each load's axis.

use faer::Mat;
use rustc_hash::FxHashMap;

use super::{MAX_PORTS, MeanReading, OperatingPoint, PortModel, Uncertainty};
use crate::base::linalg::{C, J, ONE};
use crate::estimation::EstimationError;
use crate::exports::Audit;
use crate::model_free::regression::power_factor::fixed_axis;
use crate::model_free::regression::{LearnedNetwork, Load, Regressors};
use crate::readings::CleanReadings;

/// A meter that reads both power and voltage.
struct LearnedPort<'a> {
    index: usize,
    load: &'a Load,
    voltmeter: usize,
    /// One per unit.
    volts: f64,
}

impl LearnedPort<'_> {
    fn sign(&self) -> f64 {
        if self.load.reversed { -1.0 } else { 1.0 }
    }

    /// What one ampere is in the design: kVA per unit along the load's axis, as its meter reads that.
    fn per_ampere(&self) -> C {
        C::from_polar(self.volts / 1e3 * self.sign(), -self.load.axis)
    }
}

fn ports(regressors: &Regressors) -> Vec<LearnedPort<'_>> {
    let port = |(index, load)| {
        let Load { voltmeters, name, .. }: &Load = load;
        let voltmeter = *voltmeters.iter().find(|&&k| regressors.voltmeters[k].name == *name)?;
        Some(LearnedPort { index, load, voltmeter, volts: regressors.voltmeters[voltmeter].volts })
    };
    regressors.loads.iter().enumerate().filter_map(port).collect()
}

/// The mean of some readings, or else of those that were learned from.
fn operating_points(
    ports: &[LearnedPort<'_>],
    at: Option<(&CleanReadings, &[MeanReading])>,
) -> Result<Vec<OperatingPoint>, EstimationError> {
    let by_name: Option<FxHashMap<String, &MeanReading>> = at.map(|(readings, means)| {
        readings.meters().iter().map(|meter| meter.name.to_lowercase()).zip(means).collect()
    });
    let point = |port: &LearnedPort<'_>| {
        let as_read = match by_name.as_ref().map(|by_name| by_name.get(&port.load.name.to_lowercase())) {
            None => OperatingPoint { volts: port.volts, power: C::new(port.load.kw, port.load.kvar) * 1e3 },
            Some(Some(mean)) => mean.point,
            Some(None) => return Err(EstimationError::MissingMeter(port.load.name.clone())),
        };
        Ok(as_read.signed(port.sign()))
    };
    ports.iter().map(point).collect()
}

/// A structure's entries are taken as no surer than each load's own swings would make them with no structure. Only
/// those tell neighbours apart, and the Jacobian rests on that.
fn uncertainty(network: &LearnedNetwork, ports: &[LearnedPort<'_>], entries: Mat<C>) -> Uncertainty {
    let regressors = &network.regressors;
    let whitening = |i: usize, load: usize, part: usize| {
        let (column, own) = (regressors.column_of(load) + part, &regressors.loads[load]);
        match &network.dense {
            Some(dense) => dense.whitening[(i, column)],
            None if i != column || (own.fixed && part == 1) => 0.0,
            None => own.own_swings[part].max(f64::EPSILON).recip(),
        }
    };
    let column = |i: usize, k: usize| {
        let (port, current) = (&ports[k / 2], ports[k / 2].per_ampere() * [ONE, J][k % 2]);
        whitening(i, port.index, 0) * current.re + whitening(i, port.index, 1) * current.im
    };

    let of_structure = network.structure.usual_angle_variances();
    let systematic = |port: &LearnedPort<'_>| {
        let of_terms = of_structure.get(port.voltmeter).map_or(0.0, |variance| variance.sqrt());
        regressors.voltmeters[port.voltmeter].systematic.hypot(of_terms)
    };
    let voltmeters = || ports.iter().map(|port| &regressors.voltmeters[port.voltmeter]);
    Uncertainty {
        angle_spreads: voltmeters().map(|meter| meter.spread).collect(),
        systematic: ports.iter().map(systematic).collect(),
        rows: voltmeters().map(|meter| meter.residual * meter.volts).collect(),
        columns: Mat::from_fn(regressors.columns(), 2 * ports.len(), column),
        entries,
        entries_are_bounded: fixed_axis(regressors).is_none()
            && network.structure.possible_errors().next().is_some(),
    }
}

/// `Z`, and the standard deviations of its resistances and reactances.
fn impedances(network: &LearnedNetwork, ports: &[LearnedPort<'_>]) -> [Mat<C>; 2] {
    let loads: Vec<usize> = ports.iter().map(|port| port.index).collect();
    let [mut ohms, mut of_ohms] = [(); 2].map(|()| Mat::zeros(ports.len(), ports.len()));
    for (k, (_, rises, sigmas)) in network.rises_per_kva(&loads).enumerate() {
        for (i, to) in ports.iter().enumerate() {
            let scale = ports[k].volts / 1e3 * to.volts;
            (ohms[(i, k)], of_ohms[(i, k)]) = (-rises[to.voltmeter] * scale, sigmas[to.voltmeter] * scale);
        }
    }
    [ohms, of_ohms]
}

impl PortModel {
    /// `refusal` says why the impedances are not determined one by one, if they are not.
    pub(crate) fn from_learned(
        network: &LearnedNetwork,
        refusal: Option<String>,
        at: Option<(&CleanReadings, &[MeanReading])>,
    ) -> Result<Self, EstimationError> {
        let LearnedNetwork { regressors, no_load, .. } = network;
        let ports = ports(regressors);
        if ports.len() > MAX_PORTS {
            return Err(EstimationError::PortCount { count: ports.len(), most: MAX_PORTS });
        }

        // Load with no meter is held at its mean.
        let unmetered = network.unmetered_rises();
        let lacks_voltages = ports.len() < regressors.loads.len();

        let [ohms, sigmas] = impedances(network, &ports);
        let model = Self {
            labels: ports.iter().map(|port| port.load.name.clone()).collect(),
            heads: regressors
                .voltmeters
                .iter()
                .filter(|meter| meter.head)
                .map(|meter| meter.name.clone())
                .collect(),
            no_load_voltages: ports
                .iter()
                .map(|port| (no_load[(0, port.voltmeter)] + unmetered[port.voltmeter]) * port.volts)
                .collect(),
            impedances: ohms.into(),
            voltages: Vec::new(),
            powers: Vec::new(),
            feeder: None,
            signs: ports.iter().map(LearnedPort::sign).collect(),
            faults: Vec::new(),
            audit: Audit::default(),
            network_audit: Audit::default(),
            uncertainty: Some(uncertainty(network, &ports, sigmas)),
            refusal: refusal
                .or(lacks_voltages
                    .then(|| "some meters read a power with no voltage of the same port".into())),
        };
        model.at(&operating_points(&ports, at)?)
    }
}
