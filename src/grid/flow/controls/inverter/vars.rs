//! The functions that set an inverter's vars. Their curves are per unit of the vars that it has room for.

use super::smoothing::Limited;
use super::{InverterSettings, Member};
use crate::grid::circuit::{Curve, Moment, Plant, Resource, Supply, kvar_per_kw};

/// The kvar that OpenDSS takes an inverter to have had before the first solution.
const FIRST_KVAR: f64 = -1.0;

/// The time steps since midnight from which the voltage has a trend.
const STEPS_FOR_TREND: f64 = 3.0;

/// Vars against the voltage's departure from its rolling mean, while it is outside a band.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DynamicCurrent {
    pub band: [f64; 2],
    /// Under the band, and over it.
    pub slopes: [f64; 2],
}

#[derive(Clone, Debug)]
pub(crate) enum VarFunction {
    /// Volt-var, dynamic reactive current, or their sum.
    ByVoltage {
        curve: Option<Curve>,
        dynamic: Option<DynamicCurrent>,
    },
    WattPf(Curve),
    WattVar(Curve),
}

#[derive(Clone, Debug)]
pub(crate) struct VarSettings {
    pub function: VarFunction,
    /// Whether one per unit is the inverter's limit on vars, and not what its kW leave.
    pub per_limit: bool,
    /// The volt-var curve for a falling voltage lies this far to the right.
    pub hysteresis: f64,
    /// The share of a change that is made between two solutions; none to adapt it.
    pub damping: Option<f64>,
    /// Whether the order lags its aim as a first-order filter does, one solution late.
    pub is_exponential: bool,
    /// It rests once its vars are this near to their aim, per unit.
    pub tolerance: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Memory {
    from_curves: Limited,
    /// Per unit: its aim, and what it then put out.
    aim: f64,
    reached: f64,
    /// The same in kvar.
    kvar: Option<f64>,
    /// The last input and output of the exponential filter.
    filter: [f64; 2],
    /// The voltage at the end of the last time step, and its change in that step.
    last_volts: f64,
    trend: f64,
    is_on_falling_curve: bool,
    /// It holds its vars while it goes from one curve to the other.
    is_changing_curve: bool,
}

/// What an inverter is told.
pub(super) struct Order {
    kvar: f64,
    /// The kvar that are one per unit.
    base: f64,
    /// For solar panels only.
    pf: Option<f64>,
    kw_limit: Option<f64>,
}

impl Order {
    pub fn give(&self, Resource { inverter, supply, .. }: &mut Resource) {
        inverter.kvar = Some(self.kvar);
        if matches!(supply, Supply::Panels(_)) {
            (inverter.held_pf, inverter.kw_limit) = (self.pf, self.kw_limit.or(inverter.kw_limit));
        }
    }
}

impl Memory {
    pub fn miss(&self) -> f64 {
        (self.reached.abs() - self.aim.abs()).abs()
    }

    pub fn note_output(&mut self, order: &Order, kvar: f64) {
        (self.reached, self.kvar) = (per_unit(kvar, order.base), Some(kvar));
    }

    pub fn end_step(&mut self, volts: f64) {
        self.from_curves.end_step();
        self.trend = volts - std::mem::replace(&mut self.last_volts, volts);
    }
}

/// An inverter whose limit is zero has no vars.
fn per_unit(kvar: f64, base: f64) -> f64 {
    if base == 0.0 { 0.0 } else { kvar / base }
}

/// The kvar that its rating leaves beside its kW.
///
/// OpenDSS reads the kW back from the watts of one phase. At full kVA the last digit of that decides whether there is
/// a trace of room, so that the vars rest at nothing, or none, so that their limit takes its place.
fn room_for_vars(resource: &Resource) -> f64 {
    let (kw, phases) = (resource.inverter.output.re, resource.phases as f64);
    let watts = 1e3 * kw;
    // Exactly what rounding the share of one phase has added; OpenDSS works the rest out with more digits.
    let added = (watts / phases).mul_add(phases, -watts) - kw.mul_add(1e3, -watts);
    resource.inverter.room_beside(kw + added / 1e3)
}

/// The kW that the panels offer and may put out. To these functions a battery offers none.
fn offered_kw(resource: &Resource) -> f64 {
    match &resource.supply {
        Supply::Panels(panels) => panels.available_kw * panels.curtailed_to,
        Supply::Battery(_) => 0.0,
    }
}

impl DynamicCurrent {
    fn wanted(&self, member: &Member, moment: &Moment) -> f64 {
        let volts = member.volts.per_rated;
        let slope = match self.band {
            // OpenDSS takes the first second of any hour for the start of a run.
            _ if moment.seconds.rem_euclid(3600.0) == 1.0 => 0.0,
            [low, _] if volts < low => self.slopes[0],
            [_, high] if volts > high => self.slopes[1],
            _ => 0.0,
        };
        member.means[1].value().map_or(0.0, |mean| slope * (mean - volts))
    }
}

impl VarSettings {
    fn is_per_limit(&self) -> bool {
        self.per_limit || matches!(self.function, VarFunction::WattPf(_))
    }

    /// The kvar that are one per unit, for vars of this sign.
    fn base(&self, resource: &Resource, sign: f64) -> f64 {
        let (inverter, room) = (&resource.inverter, room_for_vars(resource));
        if self.is_per_limit() || room == 0.0 { inverter.var_limits[usize::from(sign < 0.0)] } else { room }
    }

    /// The most per unit that its limits on vars allow.
    fn most(&self, resource: &Resource, sign: f64) -> f64 {
        per_unit(resource.inverter.present_var_limits[usize::from(sign < 0.0)], self.base(resource, sign))
            .min(1.0)
    }

    fn within_limits(&self, resource: &Resource, wanted: f64) -> f64 {
        let beside_watts = per_unit(room_for_vars(resource), self.base(resource, wanted));
        let most = if resource.inverter.watts_first && self.is_per_limit() { beside_watts } else { 1.0 };
        wanted.abs().min(self.most(resource, wanted)).min(most).copysign(wanted)
    }

    /// Where the voltage turns, the vars are held for a solution or two, and then follow the other curve.
    fn on_curve(
        &self,
        curve: &Curve,
        settings: &InverterSettings,
        member: &mut Member,
        plant: &Plant<'_>,
    ) -> f64 {
        let (volts, memory) = (member.volts.for_curves, &mut member.vars);
        let has_trend = self.hysteresis != 0.0 && plant.moment.seconds >= STEPS_FOR_TREND * plant.moment.step;
        let trend = if has_trend { memory.trend } else { 0.0 };

        let resource = &plant.resources[member.resource];
        let kvar = resource.inverter.output.im;
        let present = per_unit(kvar, self.base(resource, kvar));
        if trend != 0.0 && (trend < 0.0) != memory.is_on_falling_curve {
            (memory.is_on_falling_curve, memory.is_changing_curve) = (trend < 0.0, true);
            return present;
        }

        let shift = if memory.is_on_falling_curve { self.hysteresis } else { 0.0 };
        let has_arrived =
            || (volts - curve.inverse(present) + shift).abs() < settings.voltage_tolerance / 2.0;
        let holds = memory.is_changing_curve && (trend == 0.0 || !has_arrived());
        memory.is_changing_curve &= trend == 0.0;
        if holds { present } else { curve.at(volts - shift) }
    }

    /// The kvar that are ordered on the way to an aim.
    fn damped(&self, member: &mut Member, aim: f64) -> f64 {
        if self.is_exponential {
            let ([input, output], kept) = (member.vars.filter, (-self.damping.unwrap_or(1.0).abs()).exp());
            member.vars.filter = [aim, input + kept * (output - input)];
            return member.vars.filter[1];
        }
        let (from, voltage_move) = (member.vars.kvar.unwrap_or(FIRST_KVAR), member.voltage_change());
        from + self.damping.unwrap_or_else(|| member.damping.for_vars(voltage_move)) * (aim - from)
    }

    /// The vars per unit, and the kW that go with them: less than all, if a limit stops it on the curve.
    fn on_watt_var_curve(&self, curve: &Curve, resource: &Resource) -> (f64, f64) {
        let (inverter, offered) = (&resource.inverter, offered_kw(resource));
        let rated = inverter.kva.min(resource.rating().0);
        let wanted = curve.at(offered / rated);
        let (base, most) = (self.base(resource, wanted), self.most(resource, wanted));

        let aim = wanted.abs().min(most).copysign(wanted);
        let share = if wanted != 0.0 && wanted.abs() >= most { curve.inverse(aim) } else { 1.0 };
        if (offered * share).hypot(aim * base) <= inverter.kva {
            return (aim, share * rated);
        }

        // Where the curve's line `q = a p + b` meets the circle `p² + q² = kVA²`.
        let (slope, intercept) = curve.line_at(offered / rated);
        let (a, b) = (slope * base / rated, intercept * base);
        let kw = (((1.0 + a * a) * inverter.kva.powi(2) - b * b).max(0.0).sqrt() - a * b) / (1.0 + a * a);
        (curve.at(kw / rated), kw)
    }

    pub(super) fn order(&self, settings: &InverterSettings, member: &mut Member, plant: &Plant<'_>) -> Order {
        let resource = &plant.resources[member.resource];
        let (inverter, mut pf, mut kw_limit) = (&resource.inverter, None, None);

        let aim = match &self.function {
            VarFunction::ByVoltage { curve, dynamic } => {
                let wanted =
                    curve.as_ref().map_or(0.0, |curve| self.on_curve(curve, settings, member, plant))
                        + dynamic.map_or(0.0, |dynamic| dynamic.wanted(member, &plant.moment));
                let wanted = member.vars.from_curves.towards(wanted, settings.rate_limit, plant.moment.step);
                self.within_limits(resource, wanted)
            }
            VarFunction::WattPf(curve) => {
                let offered = offered_kw(resource);
                let kw = if inverter.watts_first || inverter.pf_first { inverter.output.re } else { offered };
                let factor = *pf.insert(curve.at(offered / resource.rating().0).clamp(-1.0, 1.0));
                let kvar = if kw == 0.0 { 0.0 } else { kw * kvar_per_kw(factor) };
                self.within_limits(resource, per_unit(kvar, self.base(resource, kvar)))
            }
            VarFunction::WattVar(curve) => {
                let (aim, kw) = self.on_watt_var_curve(curve, resource);
                kw_limit = Some(kw);
                aim
            }
        };

        member.vars.aim = aim;
        let kvar = match self.function {
            VarFunction::ByVoltage { dynamic: None, .. } if member.vars.is_changing_curve => {
                inverter.output.im
            }
            VarFunction::ByVoltage { .. } => self.damped(member, aim * self.base(resource, aim)),
            _ => aim * self.base(resource, aim),
        };
        Order { kvar, base: self.base(resource, kvar), pf, kw_limit }
    }
}
