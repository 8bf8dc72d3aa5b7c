//! `invcontrol`.

use super::curve::XyCurve;
use super::members::{Members, inverter_of};
use super::regcontrol::phase_choice;
use super::terminals::wye_volts;
use crate::grid::circuit::{Curve, Port};
use crate::grid::flow::controls::PhaseChoice;
use crate::grid::flow::controls::inverter::{
    CurveVolts, DynamicCurrent, InverterControl, InverterSettings, Member, RateLimit, VarFunction,
    VarSettings, WattBase, WattSettings,
};
use crate::import::dss::build::Builder;
use crate::import::dss::limits;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::{BusSpec, Object};
use crate::import::dss::value::Value;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    VoltVar,
    VoltWatt,
    Dynamic,
    WattPf,
    WattVar,
    VoltVarAndWatt,
    VoltVarAndDynamic,
    /// Holding a voltage, and forming the grid.
    Unsupported,
}

/// The curves, each with the range of its values.
const CURVES: [(&str, f64, f64); 5] = [
    ("vvc_curve1", f64::MIN, f64::MAX),
    ("voltwatt_curve", 0.0, 1.0),
    ("voltwattch_curve", 0.0, 1.0),
    ("wattpf_curve", -1.0, 1.0),
    ("wattvar_curve", -1.0, 1.0),
];

#[derive(Clone)]
pub(super) struct InvControl {
    members: Members,
    mode: Option<Mode>,
    combined: Option<Mode>,
    curves: [Option<usize>; 5],
    dynamic: DynamicCurrent,
    /// Which of the two limits on the rate applies, with the value of each.
    rate: Option<usize>,
    rates: [f64; 2],
    /// The buses that it watches in place of each inverter's own, and their base volts.
    buses: Vec<BusSpec>,
    bases: Vec<f64>,
    /// What depends on the mode and the circuit is filled in when it is built.
    settings: InverterSettings,
    vars: VarSettings,
    watts: WattSettings,
}

impl Default for InvControl {
    fn default() -> Self {
        Self {
            members: Members::of(&["pvsystem", "storage"]),
            mode: None,
            combined: None,
            curves: [None; 5],
            dynamic: DynamicCurrent { band: [0.95, 1.05], slopes: [0.1; 2] },
            rate: None,
            rates: [0.001; 2],
            buses: Vec::new(),
            bases: Vec::new(),
            settings: InverterSettings {
                name: "".into(),
                vars: None,
                watts: None,
                phase: PhaseChoice::Mean,
                curve_volts: CurveVolts::PerRated,
                windows: [1.0; 2],
                rate_limit: RateLimit::None,
                voltage_tolerance: 1e-4,
            },
            vars: VarSettings {
                function: VarFunction::ByVoltage { curve: None, dynamic: None },
                per_limit: false,
                hysteresis: 0.0,
                damping: None,
                is_exponential: false,
                tolerance: 0.025,
            },
            watts: WattSettings {
                curve: None,
                charging_curve: None,
                base: WattBase::Rated,
                damping: None,
                tolerance: 0.01,
            },
        }
    }
}

/// A factor of -1 leaves the share to the control.
fn damping(v: &mut Value<'_>) -> Outcome<Option<f64>> {
    Ok(Some(v.number()?).filter(|&share| share != -1.0))
}

impl InvControl {
    fn curve(&self, b: &Builder<'_>, which: usize) -> Outcome<Option<Curve>> {
        let ((name, least, most), curve) =
            (CURVES[which], XyCurve::get(&b.script.store, self.curves[which])?);
        if curve.iter().flat_map(Curve::values).any(|value| value < least || value > most) {
            return Err(format!("the values of its `{name}` must be from {least} to {most}").into());
        }
        Ok(curve)
    }

    fn needed_curve(&self, b: &Builder<'_>, which: usize) -> Outcome<Curve> {
        Ok(self.curve(b, which)?.ok_or_else(|| format!("its mode needs a `{}`", CURVES[which].0))?)
    }

    fn var_function(&self, b: &Builder<'_>, mode: Mode) -> Outcome<Option<VarFunction>> {
        let dynamic = matches!(mode, Mode::Dynamic | Mode::VoltVarAndDynamic).then_some(self.dynamic);
        Ok(Some(match mode {
            Mode::VoltWatt => return Ok(None),
            Mode::Dynamic => VarFunction::ByVoltage { curve: None, dynamic },
            Mode::WattPf => VarFunction::WattPf(self.needed_curve(b, 3)?),
            Mode::WattVar => VarFunction::WattVar(self.needed_curve(b, 4)?),
            _ => VarFunction::ByVoltage { curve: Some(self.needed_curve(b, 0)?), dynamic },
        }))
    }

    fn watt_settings(&self, b: &Builder<'_>) -> Outcome<WattSettings> {
        let charging_curve = self.curve(b, 2)?;
        let curve = if charging_curve.is_some() { self.curve(b, 1)? } else { Some(self.needed_curve(b, 1)?) };
        Ok(WattSettings { curve, charging_curve, ..self.watts.clone() })
    }

    /// OpenDSS counts the nodes of a watched bus in the order of their first use.
    fn remote_sensors(&self, b: &Builder<'_>) -> Outcome<Vec<(Port, f64)>> {
        let topology = &b.circuit.topology;
        let sensor = |(k, spec): (usize, &BusSpec)| {
            let nodes = topology.bus_index.get(&spec.name).map_or(&[][..], |&bus| &topology.buses[bus].nodes);
            let node = |at: usize| nodes.get((*spec.nodes.get(at)? as usize).checked_sub(1)?).copied();
            let plus = node(0)
                .ok_or_else(|| format!("its `monbus` `{}` needs a node that is in the circuit", spec.name))?;
            let port = node(1)
                .filter(|_| spec.nodes.len() == 2)
                .map_or(Port::to_ground(plus), |minus| Port { plus, minus });
            Ok((port, *self.bases.get(k).ok_or("it needs a `monbusesvbase` for each `monbus`")?))
        };
        self.buses.iter().enumerate().map(sensor).collect()
    }
}

/// Each phase of a resource to ground, on the base of a wye.
fn own_sensors(b: &Builder<'_>, resource: usize) -> Vec<(Port, f64)> {
    let resource = &b.circuit.initial_state.resources[resource];
    let device = &b.circuit.devices[resource.device];
    let is_delta = device.ports.len() > 1 && device.ports[0].minus == device.ports[1].plus;
    let base = if is_delta { wye_volts(device.volts / 1e3, resource.phases) } else { device.volts };
    device.ports.iter().map(|port| (Port::to_ground(port.plus), base)).collect()
}

impl Object for InvControl {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let settings = &mut self.settings;
        match v.property {
            "derlist" | "pvsystemlist" => self.members.list(v)?,
            "mode" => {
                let modes = [
                    ("voltvar", Mode::VoltVar),
                    ("voltwatt", Mode::VoltWatt),
                    ("dynamicreaccurr", Mode::Dynamic),
                    ("wattpf", Mode::WattPf),
                    ("wattvar", Mode::WattVar),
                    ("avr", Mode::Unsupported),
                    ("gfm", Mode::Unsupported),
                ];
                (self.mode, self.combined) = (Some(v.choice(&modes)?), None);
            }
            "combimode" => {
                self.combined =
                    Some(v.choice(&[("vv_vw", Mode::VoltVarAndWatt), ("vv_drc", Mode::VoltVarAndDynamic)])?)
            }
            "hysteresis_offset" => self.vars.hysteresis = v.number()?,
            "voltage_curvex_ref" => {
                settings.curve_volts = v.choice(&[
                    ("rated", CurveVolts::PerRated),
                    ("avg", CurveVolts::PerRollingMean),
                    ("ravg", CurveVolts::RollingMeanPerRated),
                ])?
            }
            "avgwindowlen" => settings.windows[0] = v.seconds()?,
            "dynreacavgwindowlen" => settings.windows[1] = v.seconds()?,
            "dbvmin" => self.dynamic.band[0] = v.number()?,
            "dbvmax" => self.dynamic.band[1] = v.number()?,
            "argralowv" => self.dynamic.slopes[0] = v.number()?,
            "argrahiv" => self.dynamic.slopes[1] = v.number()?,
            "deltaq_factor" => self.vars.damping = damping(v)?,
            "deltap_factor" => self.watts.damping = damping(v)?,
            "voltagechangetolerance" => settings.voltage_tolerance = v.not_negative()?,
            "varchangetolerance" => self.vars.tolerance = v.not_negative()?,
            "activepchangetolerance" => self.watts.tolerance = v.not_negative()?,
            "voltwattyaxis" => {
                self.watts.base = v.choice(&[
                    ("pavailablepu", WattBase::Available),
                    ("pmpppu", WattBase::Rated),
                    ("pctpmpppu", WattBase::Allowed),
                    ("kvaratingpu", WattBase::Kva),
                ])?
            }
            "rateofchangemode" => {
                self.rate = v.choice(&[("inactive", None), ("lpf", Some(0)), ("risefall", Some(1))])?
            }
            "lpftau" | "risefalllimit" => {
                let value = v.number()?;
                self.rates[usize::from(v.property != "lpftau")] = value;
                self.rate = self.rate.filter(|_| value > 0.0);
            }
            "refreactivepower" => {
                let choices = [
                    ("varaval", false),
                    ("varaval_watts", false),
                    ("varmax", true),
                    ("varmax_vars", true),
                    ("varmax_watts", true),
                ];
                self.vars.per_limit = v.choice(&choices)?
            }
            "vv_refreactivepower" => v.warn("`vv_refreactivepower` has no effect; use `refreactivepower`"),
            "monvoltagecalc" => settings.phase = phase_choice(v)?,
            "monbus" => self.buses = v.each(limits::CONDUCTORS, |item| item.bus())?,
            "monbusesvbase" => self.bases = v.each(limits::CONDUCTORS, |item| item.positive())?,
            "controlmodel" => {
                self.vars.is_exponential =
                    v.choice(&[("linear", false), ("exponential", true), ("0", false), ("1", true)])?
            }
            curve => {
                let which = CURVES.iter().position(|own| own.0 == curve).ok_or_else(|| v.unhandled())?;
                self.curves[which] = v.optional("xycurve")?;
            }
        }
        Ok(())
    }

    fn finish(&mut self, script: &mut Script, _: usize) -> Outcome {
        self.members.gather(script, |_, _| true)?;
        for &member in
            self.members.entries.iter().filter(|_| !matches!(self.mode, Some(Mode::VoltWatt | Mode::WattPf)))
        {
            inverter_of(&mut script.store, member).into_iter().for_each(|inverter| inverter.pf_first = false);
        }
        Ok(())
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        let own: &Self = before.downcast_ref()?;
        let kept = |control: &Self| (control.vars.per_limit, control.vars.is_exponential);
        let is_lost = kept(self) != kept(own);
        ((self.vars.per_limit, self.vars.is_exponential), self.members) = (kept(own), own.members.clone());
        is_lost.then_some("`refreactivepower` or `controlmodel`")
    }

    fn heap_size(&self) -> usize {
        self.members.heap_size()
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let mode = match (self.mode, self.combined) {
            (Some(Mode::Unsupported), _) => return b.unsupported("`mode=avr` or `mode=gfm`"),
            (Some(_), Some(_)) => {
                return Err("with both `mode` and `combimode`, OpenDSS never acts; give only one".into());
            }
            (Some(mode), _) | (_, Some(mode)) => mode,
            (None, None) => {
                b.warn("it has no `mode`, and does nothing");
                return Ok(());
            }
        };

        let mut settings = InverterSettings { name: b.entry().name.clone(), ..self.settings.clone() };
        settings.vars =
            self.var_function(b, mode)?.map(|function| VarSettings { function, ..self.vars.clone() });
        settings.watts = matches!(mode, Mode::VoltWatt | Mode::VoltVarAndWatt)
            .then(|| self.watt_settings(b))
            .transpose()?;
        settings.rate_limit =
            self.rate.map_or(RateLimit::None, |k| [RateLimit::Lag, RateLimit::Ramp][k](self.rates[k]));

        let remote = self.remote_sensors(b)?;
        if let (PhaseChoice::One(phase), false) = (&mut settings.phase, remote.is_empty()) {
            b.warn("with `monbus`, OpenDSS counts `monvoltagecalc` from 0, so that 1 is the second bus");
            *phase += 1;
        }

        self.members.gather(b.script, |_, _| true)?;
        let resources = self.members.resources(b)?;
        let member = |(k, resource): (usize, usize)| {
            let sensors = if remote.is_empty() { own_sensors(b, resource) } else { remote.clone() };
            Member::new(b.script.store.entries[self.members.entries[k]].full_name(), resource, sensors)
        };
        let members = resources.into_iter().map(member).collect();
        b.add_control(InverterControl { settings, members });
        Ok(())
    }
}
