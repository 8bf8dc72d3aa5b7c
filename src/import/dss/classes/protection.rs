//! `fuse`, `recloser`, `relay` and their `tcc_curve`. They stay in the state that the script gives them, and
//! each adds the [`Pickup`]s at which OpenDSS would open it, so that a solution beyond one can be warned of.

use super::switch::{Poles, states};
use super::terminals::wye_volts;
use crate::grid::circuit::{Measure, Pickup, Watched};
use crate::import::dss::build::Builder;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::{Object, Store, class_named};
use crate::import::dss::value::Value;
use crate::import::dss::{limits, rpn};

/// Of a time-current curve, only where it starts and ends matters, in multiples of a setting.
#[derive(Clone, Default)]
pub(super) struct TripCurve {
    count: usize,
    ends: Option<[f64; 2]>,
}

impl TripCurve {
    /// The curves that every circuit starts with.
    pub fn built_in() -> [(&'static str, Self); 10] {
        let curves = [
            ("a", [1.0, 14.0]),
            ("d", [1.0, 14.0]),
            ("tlink", [2.0, 50.0]),
            ("klink", [2.0, 30.0]),
            ("uv1547", [0.5, 0.9]),
            ("ov1547", [1.1, 1.2]),
            ("mod_inv", [1.1, 100.0]),
            ("very_inv", [1.1, 100.0]),
            ("ext_inv", [1.1, 100.0]),
            ("definite", [1.0, 100.0]),
        ];
        curves.map(|(name, ends)| (name, Self { count: 2, ends: Some(ends) }))
    }
}

impl Object for TripCurve {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "npts" => self.count = v.whole(0..=limits::ARRAY)?,
            "c_array" => {
                let multiples = v.numbers(self.count)?;
                self.ends = multiples.first().zip(multiples.last()).map(|(&first, &last)| [first, last]);
            }
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }
}

/// What it opens on. All but the first two are types of relay.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Fuse,
    Recloser,
    Current,
    Voltage,
    ReversePower,
    NegativeSequenceCurrent,
    NegativeSequenceVoltage,
    /// Generic, distance and directional relays, whose settings are not looked at.
    Other,
}

const RELAY_TYPES: [(&str, Kind); 11] = [
    ("current", Kind::Current),
    ("voltage", Kind::Voltage),
    ("reversepower", Kind::ReversePower),
    ("46", Kind::NegativeSequenceCurrent),
    ("f46", Kind::NegativeSequenceCurrent),
    ("47", Kind::NegativeSequenceVoltage),
    ("f47", Kind::NegativeSequenceVoltage),
    ("generic", Kind::Other),
    ("distance", Kind::Other),
    ("td21", Kind::Other),
    ("doc", Kind::Other),
];

/// The name of a curve, which may be one that every circuit starts with.
type CurveName = Option<compact_str::CompactString>;

/// The settings for the phase currents, or for their sum.
#[derive(Clone)]
struct Overcurrent {
    curve: CurveName,
    /// The amperes that are one on the curve.
    amps: f64,
    /// The same two for a recloser's delayed operations.
    slow_curve: CurveName,
    slow_amps: Option<f64>,
    /// Amperes at which it opens at once; zero for none. For reverse power, the kW.
    instant: f64,
}

impl Overcurrent {
    fn on(curve: Option<&str>, slow_curve: Option<&str>) -> Self {
        Self {
            curve: curve.map(Into::into),
            amps: 1.0,
            slow_curve: slow_curve.map(Into::into),
            slow_amps: None,
            instant: 0.0,
        }
    }
}

#[derive(Clone)]
pub(super) struct Protection {
    kind: Kind,
    /// Each is an object and a terminal.
    monitored: (Option<usize>, usize),
    switched: (Option<usize>, usize),
    present: Poles,
    /// What a reset returns it to: the first state that it is given, unless the script says otherwise.
    normal: Option<Poles>,
    locked: bool,
    phase: Overcurrent,
    ground: Overcurrent,
    /// OpenDSS 10 scales a fuse's curve by this, and no longer by its rated current.
    curve_multiplier: Option<f64>,
    starts_fast: bool,
    has_definite_time: bool,
    over_voltage: CurveName,
    under_voltage: CurveName,
    kv: f64,
    base_amps: f64,
    /// The shares of the base amperes and volts at which a negative sequence opens it.
    negative_amps: f64,
    negative_volts: f64,
}

fn curve_named(v: &mut Value<'_>) -> CurveName {
    match v.optional("tcc_curve") {
        Ok(found) => found.map(|_| v.text.into()),
        Err(problem) => {
            v.warn(&problem.message);
            None
        }
    }
}

fn curve_ends(name: &CurveName, store: &Store) -> Option<[f64; 2]> {
    let index = store.find(class_named("tcc_curve").ok()?, name.as_ref()?)?;
    store.get::<TripCurve>(index).ok()?.ends
}

impl Protection {
    pub fn fuse() -> Self {
        Self { kind: Kind::Fuse, phase: Overcurrent::on(Some("tlink"), None), ..Self::relay() }
    }

    pub fn recloser() -> Self {
        Self { kind: Kind::Recloser, phase: Overcurrent::on(Some("a"), Some("d")), ..Self::relay() }
    }

    pub fn relay() -> Self {
        Self {
            kind: Kind::Current,
            monitored: (None, 0),
            switched: (None, 0),
            present: Poles::default(),
            normal: None,
            locked: false,
            phase: Overcurrent::on(None, None),
            ground: Overcurrent::on(None, None),
            curve_multiplier: None,
            starts_fast: true,
            has_definite_time: false,
            over_voltage: None,
            under_voltage: None,
            kv: 0.0,
            base_amps: 100.0,
            negative_amps: 0.2,
            negative_volts: 0.02,
        }
    }

    /// `action`, `normal` or `state`. A fuse takes the last two pole by pole, even if only one is given.
    fn set_state(&mut self, v: &mut Value<'_>) -> Outcome {
        let states = states(v)?;
        let poles =
            if v.property == "normal" { self.normal.get_or_insert_default() } else { &mut self.present };
        if self.kind == Kind::Fuse && v.property != "action" {
            poles.set_first(&states);
        } else {
            poles.set(&states);
        }
        self.normal.get_or_insert_with(|| self.present.clone());
        Ok(())
    }

    fn set_pickup(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "fusecurve" | "phasefast" | "phasecurve" => self.phase.curve = curve_named(v),
            "groundfast" | "groundcurve" => self.ground.curve = curve_named(v),
            "phasedelayed" => self.phase.slow_curve = curve_named(v),
            "grounddelayed" => self.ground.slow_curve = curve_named(v),
            "ratedcurrent" | "phasetrip" => self.phase.amps = v.number()?,
            "groundtrip" => self.ground.amps = v.number()?,
            "phslowpickup" => self.phase.slow_amps = Some(v.number()?),
            "gndslowpickup" => self.ground.slow_amps = Some(v.number()?),
            "phaseinst" => self.phase.instant = v.number()?,
            "groundinst" => self.ground.instant = v.number()?,
            "curvemultiplier" => self.curve_multiplier = Some(v.number()?),
            "numfast" => self.starts_fast = v.number()? >= 1.0,
            "type" => (self.kind, self.has_definite_time) = (v.choice(&RELAY_TYPES)?, false),
            "delay" => self.has_definite_time = v.number()? > 0.0,
            "overvoltcurve" => self.over_voltage = curve_named(v),
            "undervoltcurve" => self.under_voltage = curve_named(v),
            "kvbase" => self.kv = v.number()?,
            "46baseamps" => self.base_amps = v.number()?,
            "46%pickup" => self.negative_amps = v.percent()?,
            "47%pickup" => self.negative_volts = v.percent()?,
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }

    /// The least current that opens it on its first operation. With no curve and no definite time, none does.
    fn least_amps(&self, own: &Overcurrent, store: &Store) -> Option<f64> {
        let (curve, amps) = match self.starts_fast {
            true => (&own.curve, self.curve_multiplier.unwrap_or(own.amps)),
            false => (&own.slow_curve, own.slow_amps.unwrap_or(own.amps)),
        };
        let multiple = if self.has_definite_time { 1.0 } else { curve_ends(curve, store)?[0] };
        let delayed = Some(multiple * amps).filter(|&amps| amps > 0.0)?;
        Some(if own.instant > 0.0 { delayed.min(own.instant) } else { delayed })
    }

    fn limits(&self, phases: usize, store: &Store) -> Vec<(Measure, Option<f64>)> {
        let volts = if self.kv > 0.0 { wye_volts(self.kv, phases.min(3)) } else { 1.0 };
        match self.kind {
            Kind::Fuse | Kind::Recloser | Kind::Current => vec![
                (Measure::PhaseAmps, self.least_amps(&self.phase, store)),
                (Measure::GroundAmps, self.least_amps(&self.ground, store)),
            ],
            Kind::Voltage => vec![
                (
                    Measure::HighestVolts,
                    curve_ends(&self.over_voltage, store).map(|[first, _]| first * volts),
                ),
                (Measure::LowestVolts, curve_ends(&self.under_voltage, store).map(|[_, last]| last * volts)),
            ],
            Kind::ReversePower => vec![(Measure::ReverseKilowatts, Some(self.phase.instant))],
            Kind::NegativeSequenceCurrent => {
                vec![(Measure::NegativeAmps, Some(self.negative_amps * self.base_amps))]
            }
            Kind::NegativeSequenceVoltage => {
                vec![(Measure::NegativeVolts, Some(self.negative_volts * volts))]
            }
            Kind::Other => Vec::new(),
        }
    }

    fn impose(&self, store: &mut Store) {
        if let (Some(element), terminal) = self.switched {
            self.present.impose(&mut store.entries[element], terminal);
        }
    }
}

impl Object for Protection {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let property = v.property;
        match property {
            "monitoredobj" => {
                self.monitored.0 = Some(v.element()?);
                self.switched.0 = self.monitored.0;
            }
            "monitoredterm" => {
                self.monitored.1 = v.index(limits::PARTS)?;
                self.switched.1 = self.monitored.1;
            }
            "switchedobj" => self.switched.0 = Some(v.element()?),
            "switchedterm" => self.switched.1 = v.index(limits::PARTS)?,
            "lock" => self.locked = v.flag()?,
            "action" | "state" if self.locked => {
                v.warn(&format!("it is locked, so `{property}` has no effect"))
            }
            "action" | "state" | "normal" => self.set_state(v)?,
            // It was a time before OpenDSS 10 made it an order.
            "reset" if v.quoted || rpn::number(v.text).is_some() => v.number().map(drop)?,
            "reset" if v.flag()? => {
                (self.locked, self.present) = (false, self.normal.clone().unwrap_or_default())
            }
            "reset" => {}
            _ => self.set_pickup(v)?,
        }
        Ok(())
    }

    /// Even a disabled one sets its switch.
    fn finish(&mut self, script: &mut Script, _: usize) -> Outcome {
        self.impose(&mut script.store);
        Ok(())
    }

    fn sampled(&mut self, store: &mut Store) {
        if let (Some(element), terminal) = self.switched {
            self.present = Poles::of(&store.entries[element], terminal);
        }
    }

    fn reset(&mut self, store: &mut Store) {
        if !self.locked {
            self.present = self.normal.clone().unwrap_or_default();
            self.impose(store);
        }
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let ((Some(monitored), terminal), (Some(switched), switched_terminal)) =
            (self.monitored, self.switched)
        else {
            return Ok(());
        };
        let (watched, phases) = match (b.branch_of(monitored), b.device_of(monitored)) {
            (Some((_, branch)), _) if terminal >= branch.connection.terminals => {
                return Err(format!("{} has no such terminal", branch.name).into());
            }
            (Some((index, branch)), _) => (Watched::Terminal(index, terminal), branch.connection.phases),
            (_, Some(index)) => (Watched::Device(index), b.circuit.devices[index].ports.len()),
            _ => return Ok(()),
        };
        let poles = Poles::of(&b.script.store.entries[switched], switched_terminal);
        if !b.circuit.controls_act || (0..phases).all(|pole| poles.is_open(pole)) {
            return Ok(());
        }

        if self.kind == Kind::Other {
            b.warn("a relay of this type stays closed, with no check of whether OpenDSS would open it");
        }
        let (name, span) = (b.entry().full_name(), b.entry().span);
        for (measure, limit) in self.limits(phases, &b.script.store) {
            b.circuit.pickups.extend(limit.map(|limit| Pickup {
                name: name.clone(),
                span,
                watched,
                measure,
                limit,
            }));
        }
        Ok(())
    }
}
