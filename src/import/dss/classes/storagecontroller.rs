//! `storagecontroller`.

use super::members::Members;
use super::regcontrol::phase_choice;
use super::shapes::Shapes;
use super::storage::Storage;
use crate::base::linalg::SQRT3;
use crate::grid::circuit::{BatteryState, Dispatch};
use crate::grid::flow::controls::PhaseChoice;
use crate::grid::flow::controls::fleet::{ChargeRule, DischargeRule, FleetControl, Member, Target};
use crate::import::dss::build::Builder;
use crate::import::dss::limits;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::{Object, Store};
use crate::import::dss::value::Value;

/// A target that follows the flow is at least this share of the written one.
const LEAST_TARGET_SHARE: f64 = 0.75;

#[derive(Clone)]
pub(super) struct StorageController {
    members: Members,
    weights: Vec<f64>,
    element: Option<usize>,
    /// The bands of the peak and of the valley, as shares of their targets.
    band_shares: [f64; 2],
    reserve: f64,
    shapes: Shapes,
    has_seasons: bool,
    /// A target of current is in kA until the control is built.
    control: FleetControl,
}

impl Default for StorageController {
    fn default() -> Self {
        let control = FleetControl {
            name: "".into(),
            members: Vec::new(),
            watched: (0, 0),
            phase: PhaseChoice::Max,
            discharge_rule: DischargeRule::PeakShave,
            charge_rule: ChargeRule::Time,
            peak: Target { value: 8000.0, half_band: 80.0, is_current: false },
            valley: Target { value: 4000.0, half_band: 40.0, is_current: false },
            least_target: 6000.0,
            band_share: Some(0.02),
            discharge_hour: -1.0,
            charge_hour: 2.0,
            discharge_rate: 0.2,
            charge_rate: 0.2,
            shape: None,
            ramp_hours: [0.25, 2.0, 0.25],
            inhibit_hours: 5.0,
            damping: 1.0,
            reset_level: 0.8,
            memory: Default::default(),
        };
        Self {
            members: Members::of(&["storage"]),
            weights: Vec::new(),
            element: None,
            band_shares: [0.02; 2],
            reserve: 0.25,
            shapes: Shapes::default(),
            has_seasons: false,
            control,
        }
    }
}

/// What turns a written target into kW or amps.
fn unit(target: &Target) -> f64 {
    if target.is_current { 1e3 } else { 1.0 }
}

impl StorageController {
    /// A band is worked out as it is written, in the unit of the mode at that time.
    fn set_target(&mut self, v: &mut Value<'_>) -> Outcome {
        let is_valley = v.property.ends_with("low");
        let target = if is_valley { &mut self.control.valley } else { &mut self.control.peak };
        let share = &mut self.band_shares[usize::from(is_valley)];
        match v.property.trim_end_matches("low") {
            "kwtarget" => target.value = v.number()?,
            "%kwband" => *share = v.percent()?,
            _ => *share = v.number()? / target.value,
        }
        target.half_band = unit(target)
            * if v.property.starts_with("kwband") { v.number()? } else { *share * target.value }
            / 2.0;

        match v.property {
            "kwtarget" => self.control.least_target = LEAST_TARGET_SHARE * self.control.peak.value,
            "%kwband" => self.control.band_share = Some(*share),
            "kwband" => self.control.band_share = None,
            _ => {}
        }
        Ok(())
    }

    fn for_each(&self, store: &mut Store, change: impl Fn(&mut Storage)) {
        self.members
            .entries
            .iter()
            .for_each(|&index| store.get_mut::<Storage>(index).into_iter().for_each(&change));
    }
}

impl Object for StorageController {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let control = &mut self.control;
        match v.property {
            "element" => self.element = Some(v.element()?),
            "terminal" => control.watched.1 = v.index(limits::PARTS)?,
            "monphase" => control.phase = phase_choice(v)?,
            "kwtarget" | "kwtargetlow" | "%kwband" | "%kwbandlow" | "kwband" | "kwbandlow" => {
                self.set_target(v)?
            }
            "elementlist" => {
                self.members.list(v)?;
                self.weights.clear();
            }
            "weights" => self.weights = v.exactly(self.members.entries.len())?,
            "modedischarge" => {
                (control.discharge_rule, control.peak.is_current) = v.choice(&[
                    ("peakshave", (DischargeRule::PeakShave, false)),
                    ("i-peakshave", (DischargeRule::PeakShave, true)),
                    ("follow", (DischargeRule::Follow, false)),
                    ("support", (DischargeRule::Support, false)),
                    ("loadshape", (DischargeRule::Shape, false)),
                    ("time", (DischargeRule::Time, false)),
                    ("schedule", (DischargeRule::Schedule, false)),
                ])?;
                if control.discharge_rule == DischargeRule::Follow {
                    control.discharge_hour = 12.0;
                }
            }
            "modecharge" => {
                (control.charge_rule, control.valley.is_current) = v.choice(&[
                    ("loadshape", (ChargeRule::Shape, false)),
                    ("time", (ChargeRule::Time, false)),
                    ("peakshavelow", (ChargeRule::FillValley, false)),
                    ("i-peakshavelow", (ChargeRule::FillValley, true)),
                ])?
            }
            "timedischargetrigger" => control.discharge_hour = v.number()?,
            "timechargetrigger" => control.charge_hour = v.number()?,
            "%ratekw" => control.discharge_rate = v.percent()?,
            "%ratecharge" => control.charge_rate = v.percent()?,
            "%reserve" => {
                self.reserve = v.percent()?;
                v.warn("in OpenDSS a controller's `%reserve` leaves the reserve of its batteries as it is; set theirs");
            }
            "yearly" | "daily" | "duty" => drop(self.shapes.set(v, "loadshape")?),
            "inhibittime" => control.inhibit_hours = v.number()?.round().max(1.0),
            "tup" => control.ramp_hours[0] = v.not_negative()?,
            "tflat" => control.ramp_hours[1] = v.not_negative()?,
            "tdn" => control.ramp_hours[2] = v.not_negative()?,
            "kwthreshold" => control.least_target = v.number()?,
            "dispfactor" => {
                control.damping = v.number_that("above 0 and at most 1", |x| x > 0.0 && x <= 1.0)?
            }
            "resetlevel" => control.reset_level = v.number()?,
            "seasons" => self.has_seasons = v.number()? > 1.0,
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }

    /// It takes over the dispatch of its batteries, and gives them its rates.
    fn finish(&mut self, script: &mut Script, _: usize) -> Outcome {
        let is_free = |store: &Store, index| {
            store.get::<Storage>(index).is_ok_and(|own| own.battery.dispatch != Dispatch::External)
        };
        self.members.gather(script, is_free)?;
        self.for_each(&mut script.store, |Storage { battery, reserve, .. }| {
            (battery.charge_rate, battery.discharge_rate) =
                (self.control.charge_rate, self.control.discharge_rate);
            (battery.dispatch, *reserve) = (Dispatch::External, self.reserve);
        });
        Ok(())
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        self.members = before.downcast_ref::<Self>()?.members.clone();
        self.weights.clear();
        None
    }

    fn reset(&mut self, store: &mut Store) {
        self.for_each(store, |storage| storage.battery.state = BatteryState::Idling);
    }

    fn heap_size(&self) -> usize {
        2 * self.members.heap_size()
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        if self.members.entries.is_empty() {
            return Err("it has no battery; define one before it that no other controller has".into());
        } else if self.has_seasons && b.script.settings.seasonal_ratings {
            return b.unsupported("seasonal targets");
        }
        let mut control =
            FleetControl { name: b.entry().name.clone(), shape: self.shapes.get(b)?, ..self.control.clone() };
        let Some(branch) = b.watched_branch(self.element, control.watched.1)? else { return Ok(()) };
        control.watched.0 = branch;
        for target in [&mut control.peak, &mut control.valley] {
            target.value *= unit(target);
        }
        control.band_share = control.band_share.map(|_| self.band_shares[0]);

        let weight = |k: usize| self.weights.get(k).copied().unwrap_or(1.0);
        let total: f64 = (0..self.members.entries.len()).map(weight).sum();
        if total <= 0.0 {
            return Err("its `weights` must add up to more than zero".into());
        }
        for (k, resource) in self.members.resources(b)? {
            let connection = &b.script.store.get::<Storage>(self.members.entries[k])?.properties.connection;
            let kw_per_amp = connection.kv * if connection.phases == 1 { 1.0 } else { SQRT3 };
            control.members.push(Member { resource, share: weight(k) / total, kw_per_amp });
        }
        b.add_control(control);
        Ok(())
    }
}
