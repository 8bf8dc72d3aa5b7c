//! A feeder with what an earlier calibration knows of its meters.

use rustc_hash::FxHashMap;

use super::doubt::Doubt;
use super::model::Model;
use super::phases;
use super::search::Search;
use super::switching::SwitchLog;
use crate::base::error::Result;
use crate::base::error::Undetermined;
use crate::estimation::Volts;
use crate::exports::Audit;
use crate::grid::flow::State;
use crate::readings::faults::channels::LastingFault;
use crate::with_feeder::wls::{Assumptions, Inputs, Sampling, Trim};

/// What was found for one meter.
#[derive(Clone, Debug)]
pub(crate) struct CalibratedMeter {
    pub trim: Trim,
    /// Whether its factors are known to be its own. Otherwise they only keep an unknown cause out of the angles.
    pub owns_factors: bool,
    /// The phases by which it has moved, and its port then.
    pub turn: usize,
    pub port: Option<String>,
    /// Relative; none if its voltage is not used.
    pub voltage_noise: Option<f64>,
}

/// What a calibrated feeder knows beyond its circuit. Meters go by name, so that it serves later readings too.
#[derive(Clone, Debug, Default)]
pub(crate) struct Carried {
    pub meters: FxHashMap<String, CalibratedMeter>,
    pub channels: Vec<LastingFault>,
    pub(super) unbalanced_source: bool,
    pub(super) sampling: Option<Sampling>,
    pub(super) kvar_per_kw: Option<f64>,
    pub(super) switches: Vec<SwitchLog>,
    /// None if the records are taken as right.
    pub doubt: Option<Doubt>,
}

/// What is believed of a feeder before some readings are held against it.
#[derive(Clone, Copy)]
pub(crate) struct Records<'a> {
    pub state: &'a State,
    pub carried: Option<&'a Carried>,
}

impl Records<'_> {
    /// As the user stated them, with what is carried. `inputs` are of this feeder.
    pub fn assumptions(self, inputs: Inputs<'_>, audit: &mut Audit) -> Result<Assumptions> {
        let mut assumptions = Assumptions::stated(inputs, audit)?;
        if assumptions.placements.meters.iter().all(|placement| placement.ports.is_empty()) {
            return Err(Undetermined::NoReadings.into());
        }
        let Some(carried) = self.carried else { return Ok(assumptions) };

        assumptions.unbalanced_source |= carried.unbalanced_source;
        assumptions.sampling = carried.sampling.filter(|_| inputs.options.volts != Some(Volts::Mean));
        assumptions.kvar_per_kw = carried.kvar_per_kw.unwrap_or(assumptions.kvar_per_kw);
        assumptions.switches =
            carried.switches.iter().map(|log| log.over(inputs.readings.timeline())).collect();
        for (index, meter) in inputs.meters().iter().enumerate() {
            let Some(known) = carried.meters.get(&meter.name) else { continue };
            assumptions.trims[index] = known.trim;
            phases::turn_meter(self.state, &mut assumptions.placements.meters[index], known.turn);
        }
        Ok(assumptions)
    }

    /// A MATPOWER case has neither phases nor lines of a code, and no script to edit.
    pub fn can_be_corrected(self) -> bool {
        self.state.circuit().held.is_empty()
    }
}

impl Carried {
    /// What a search has found, on top of what it started from.
    pub(super) fn new(
        search: &Search<'_>,
        model: &Model,
        earlier: Option<&Self>,
        doubt: Option<Doubt>,
    ) -> Self {
        let mut turns = vec![0; search.inputs.meters().len()];
        for phasing in &search.phasings {
            phasing.customer().into_iter().for_each(|meter| turns[meter] = phasing.turn);
        }

        let calibrated =
            search.inputs.meters().iter().zip(turns).enumerate().map(|(index, (meter, turn))| {
                let turn = (turn
                    + earlier.and_then(|own| own.meters.get(&meter.name)).map_or(0, |own| own.turn))
                    % 3;
                let (placement, trim) =
                    (&model.assumptions.placements.meters[index], model.assumptions.trims[index]);
                let port = placement
                    .single_port()
                    .filter(|_| turn != 0)
                    .map(|port| model.state.topology().port_name(port));

                let stated_noise = search.inputs.options.voltage_noise_of(meter, placement.on_source_bus);
                let voltage_noise =
                    (!search.meters.error(index).is_nan()).then_some(stated_noise * trim.voltage_noise);
                let owns_factors = search.misfit.is_clear_of([index]);
                (meter.name.clone(), CalibratedMeter { trim, owns_factors, turn, port, voltage_noise })
            });
        Self {
            meters: calibrated.collect(),
            channels: Vec::new(),
            unbalanced_source: search.base.unbalanced_source,
            sampling: search.base.sampling,
            kvar_per_kw: Some(search.base.kvar_per_kw),
            switches: earlier.map(|own| own.switches.clone()).unwrap_or_default(),
            doubt,
        }
    }
}
