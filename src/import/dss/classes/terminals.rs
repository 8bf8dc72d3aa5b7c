//! How shunt elements, loads and generators connect to their buses.

use super::loadshape::LoadShape;
use super::shapes::Shapes;
use crate::base::linalg::{C, SQRT3, Square};
use crate::grid::circuit::{BranchModel, Coupling, Device, Law, LoadModel, Port, Position, ScheduledPower};
use crate::import::dss::build::Builder;
use crate::import::dss::condition::Shown;
use crate::import::dss::report::Outcome;
use crate::import::dss::store::BusSpec;
use crate::import::dss::value::Value;

/// Volts across one phase of a wye element rated `kv`, which is line to line for two or three phases.
pub(super) fn wye_volts(kv: f64, phases: usize) -> f64 {
    kv * 1e3 / if matches!(phases, 2 | 3) { SQRT3 } else { 1.0 }
}

/// An element between two terminals, the second of which is ground unless `bus2` says otherwise.
#[derive(Clone, Debug)]
pub(super) struct Shunt {
    pub phases: usize,
    pub delta: bool,
    pub in_series: bool,
    /// OpenDSS updates these two only at certain moments, so they may not fit the connection.
    terminals: usize,
    conductors: usize,
}

impl Shunt {
    pub fn new(phases: usize) -> Self {
        Self { phases, delta: false, in_series: false, terminals: 2, conductors: phases }
    }

    fn usual_conductors(&self) -> usize {
        self.phases + usize::from(self.delta && self.phases < 3)
    }

    pub fn after_like(&mut self, own: &Self) {
        let conductors = if self.phases == own.phases { own.conductors } else { self.phases };
        *self = Self { in_series: own.in_series, terminals: own.terminals, conductors, ..*self };
    }

    /// Handles `bus1`, `bus2`, `phases` and `conn`.
    pub fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "bus1" => {
                let bus = v.bus()?;
                if !self.in_series {
                    let grounded =
                        BusSpec { name: bus.name.clone(), nodes: smallvec::smallvec![0; self.phases] };
                    v.own().connect(1, grounded);
                }
                v.own().connect(0, bus);
            }
            "bus2" => {
                let bus = v.bus()?;
                self.in_series |=
                    v.own().buses.first().and_then(Option::as_ref).is_none_or(|first| first.name != bus.name);
                v.own().connect(1, bus);
            }
            "phases" => {
                let phases = v.conductors()?;
                let again = std::mem::replace(&mut self.phases, phases) == phases;
                self.conductors = if again && self.delta { phases + 1 } else { self.usual_conductors() };
            }
            "conn" => {
                self.delta = v.delta()?;
                (self.terminals, self.conductors) = (if self.delta { 1 } else { 2 }, self.usual_conductors());
            }
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }

    pub fn order(&self) -> usize {
        self.terminals * self.conductors
    }

    pub fn add(&self, b: &mut Builder<'_>, model: BranchModel, position: Position) -> Outcome {
        if self.conductors != self.usual_conductors() {
            b.warn("`like`, or `phases` after `conn=delta`, has left it with the wrong number of conductors, as in OpenDSS; write `conn` last");
        }
        b.branch(self.terminals, self.conductors, self.phases, model, position)
    }

    pub fn phase_volts(&self, kv: f64) -> f64 {
        if self.delta { kv * 1e3 } else { wye_volts(kv, self.phases) }
    }

    /// The primitive admittance with `y` in each phase.
    pub fn primitive(&self, y: C) -> Square {
        let mut primitive = Square::zeros(self.order());
        for k in 0..self.phases {
            primitive.connect(
                k,
                if self.delta { (k + 1) % self.conductors } else { (k + self.phases) % self.order() },
                y,
            );
        }
        primitive
    }

    /// The primitive admittance with this matrix between the terminals.
    pub fn coupled(&self, y: Option<Square>) -> Outcome<Square> {
        match y {
            _ if self.order() != 2 * self.phases || self.delta => {
                Err("a delta connection cannot take a matrix or sequence values".into())
            }
            Some(y) if y.order() == self.phases => Ok(y.in_series()),
            _ => Err("its matrix is missing, singular, or was given for another number of phases".into()),
        }
    }
}

/// What loads, generators and inverters have in common.
#[derive(Clone, Debug)]
pub(super) struct Connection {
    pub phases: usize,
    pub delta: bool,
    conductors: usize,
    pub kv: f64,
    /// Rated volts, as OpenDSS last worked them out.
    pub volts: f64,
    pub min: f64,
    pub max: f64,
    pub shapes: Shapes,
}

impl Connection {
    pub fn new(min: f64, max: f64) -> Self {
        Self {
            phases: 3,
            delta: false,
            conductors: 4,
            kv: 12.47,
            volts: 7200.0,
            min,
            max,
            shapes: Shapes::default(),
        }
    }

    pub fn in_delta() -> Self {
        Self { delta: true, conductors: 3, ..Self::new(0.0, f64::INFINITY) }
    }

    fn usual_conductors(&self) -> usize {
        self.phases + usize::from(!self.delta || self.phases < 3)
    }

    /// `like` keeps the conductors of `own` unless the phases change, and then only a load gets its neutral.
    pub fn after_like(&mut self, own: &Self, is_load: bool) {
        self.conductors = match self.phases == own.phases {
            true => own.conductors,
            false if is_load => self.usual_conductors(),
            false => self.phases,
        };
    }

    pub fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "bus1" => v.connect(0)?,
            "phases" => self.phases = v.conductors()?,
            "conn" => self.delta = v.delta()?,
            "kv" => self.kv = v.positive()?,
            "vminpu" => self.min = v.not_negative()?,
            "vmaxpu" => self.max = v.positive()?,
            "yearly" | "daily" | "duty" => drop(self.set_shape(v)?),
            _ => return Err(v.unhandled()),
        }
        if matches!(v.property, "phases" | "conn") {
            self.conductors = self.usual_conductors();
        }
        if matches!(v.property, "kv" | "conn") {
            self.volts = wye_volts(self.kv, self.phases);
        }
        Ok(())
    }

    pub fn shown(&self, property: &str) -> Option<Shown> {
        Some(match property {
            "phases" => Shown::Count(self.phases),
            "conn" => Shown::connection(self.delta),
            "kv" => Shown::Number(self.kv),
            "vminpu" => Shown::Number(self.min),
            "vmaxpu" => Shown::Number(self.max),
            _ => return None,
        })
    }

    /// Sets a shape. If it holds actual kW, gives the peak, which becomes the device's rating.
    pub fn set_shape(&mut self, v: &mut Value<'_>) -> Outcome<Option<C>> {
        self.shapes.set(v, "loadshape")?.map_or(Ok(None), |shape| LoadShape::actual_peak(v.script, shape))
    }

    /// The device that was added last, with no shape yet. `sign` is 1 if it consumes its kW, and -1 if it gives them.
    pub fn scheduled(&self, b: &Builder<'_>, sign: f64) -> ScheduledPower {
        let (device, watts_per_kw) = (b.circuit.devices.len() - 1, sign * 1e3 / self.phases as f64);
        let rated = b.circuit.devices[device].power;
        ScheduledPower {
            device,
            shape: None,
            rated,
            watts_per_kw,
            kvar_per_kw: 0.0,
            keeps_vars: false,
            standby: None,
        }
    }

    /// Adds a device that consumes `kva` in all, with ports rated `volts`.
    pub fn add<'a>(
        &self,
        b: &'a mut Builder<'_>,
        kva: C,
        volts: f64,
        mut law: Law,
    ) -> Outcome<Option<&'a mut Device>> {
        let (n, conductors, power) = (self.phases, self.conductors, kva * 1e3 / self.phases as f64);
        if conductors != self.usual_conductors() {
            b.warn("`like` has left it with the wrong number of conductors, as in OpenDSS; write `conn` or `phases` again");
        }
        if b.script.settings.loads_as_admittances {
            law.model = LoadModel::Impedance;
        }

        let nodes = b.nodes(1, conductors, n)?;
        match b.open(1, conductors, n)?.len() {
            0 => {}
            open if open >= n => return Ok(None),
            _ => return b.unsupported("only some of its phases open").map(|()| None),
        }
        if !(power.conj() / (volts * volts)).is_finite() {
            return Err("its power or admittance is not a finite number".into());
        }

        let ports = (0..n).map(|k| Port {
            plus: nodes[k],
            minus: nodes[if self.delta { (k + 1) % conductors } else { conductors - 1 }],
        });
        let ports: smallvec::SmallVec<_> = ports.filter(|port| port.plus != port.minus).collect();
        if ports.len() < n {
            b.warn("a phase has both ends on one node, and draws nothing");
        }
        if ports.is_empty() {
            return Ok(None);
        }

        let (name, shape) =
            (b.entry().full_name(), if b.series.is_some() { None } else { self.shapes.get(b)? });
        b.add_device(Device {
            name,
            generates: false,
            ports,
            power,
            volts,
            law,
            coupling: None,
            hold: None,
            shape,
        });
        Ok(b.circuit.devices.last_mut())
    }

    /// Adds a generator or an inverter that puts out `kva`.
    pub fn add_generator<'a>(
        &self,
        b: &'a mut Builder<'_>,
        kva: C,
        model: LoadModel,
        balanced: bool,
    ) -> Outcome<Option<&'a mut Device>> {
        if (self.volts / wye_volts(self.kv, self.phases) - 1.0).abs() > 1e-3 {
            b.warn("`phases` after `kv` leaves its voltage limits on the base of the earlier phase count");
        }
        // OpenDSS takes every delta for three-phase, so a single-phase one gets a third of its admittance.
        let three_wire = self.delta && matches!(self.phases, 2 | 3);
        let impedance_scale = if self.delta && !three_wire { 1.0 / 3.0 } else { 1.0 };
        let law = Law { model, low: 0.0, min: self.min, max: self.max, impedance_scale };
        let mut device = self.add(b, -kva, self.volts * if three_wire { SQRT3 } else { 1.0 }, law)?;
        if let Some(device) = &mut device {
            let is_balanced = balanced && self.phases == 3 && device.ports.len() == 3;
            (device.generates, device.coupling) = (true, is_balanced.then_some(Coupling::Balanced));
        }
        Ok(device)
    }
}

/// The power factor of `kw` and `kvar`, if they are not both zero.
pub(super) fn power_factor(kw: f64, kvar: f64) -> Option<f64> {
    let sign = if kw * kvar < 0.0 { -1.0 } else { 1.0 };
    Some(kw.hypot(kvar)).filter(|&kva| kva > 0.0).map(|kva| sign * kw / kva)
}
