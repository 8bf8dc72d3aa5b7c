//! Time steps one after another, since each starts from the taps, steps and stored energy that the last one left.

use std::sync::Arc;

use super::{Demand, Solver, State, controls};
use crate::base::error::Result;
use crate::base::linalg::C;
use crate::grid::circuit::{BranchModel, Circuit, Follower, LoadModel, Moment, Shape, Supply};

impl State {
    /// Gives each resource's output to its device, once it has been worked out `anew` if need be.
    pub(super) fn take_up_resources(&mut self, anew: bool) {
        let controls = &mut self.network.control_state;
        for resource in &mut controls.resources {
            if anew {
                resource.update(&controls.moment);
            }
            self.powers[resource.device] = resource.port_power();
        }
    }

    /// Moves the clock on by one step, and the signals with it.
    fn advance_clock(&mut self) -> Moment {
        let (schedule, moment) = (&self.network.circuit.schedule, &mut self.network.control_state.moment);
        (moment.seconds, moment.follows_shapes) = (moment.seconds + moment.step, true);

        let now = |shape: &Option<Arc<Shape>>| shape.as_ref().map(|shape| shape.at(moment.hour()).re);
        (moment.load_level, moment.price) = (
            now(&schedule.level).map(|level| schedule.level_factor * level).or(moment.load_level),
            now(&schedule.price).or(moment.price),
        );
        *moment
    }

    /// Sets all that follows a shape, but for the resources.
    fn follow_schedule(&mut self, moment: &Moment) {
        for scheduled in &self.network.circuit.schedule.powers {
            self.powers[scheduled.device] = scheduled.at(moment, self.powers[scheduled.device]);
        }
        if self.circuit().schedule.others.is_empty() {
            return;
        }

        let Circuit { schedule, branches, devices, current_sources, .. } =
            Arc::make_mut(&mut self.network.circuit);
        for (shape, follower) in &schedule.others {
            let value = shape.at(moment.hour());
            match follower {
                Follower::Source { branch, emf: per_unit } => {
                    if let BranchModel::Source { emf, .. } = &mut branches[*branch].model {
                        *emf = per_unit.iter().map(|phasor| phasor * value.re).collect();
                    }
                }
                Follower::Current { index, amps } => current_sources[*index].1 = amps * value.re,
                Follower::Exponents { device } => {
                    devices[*device].law.model = LoadModel::Exponential(value.re, value.im)
                }
                Follower::Wind { device, power } => self.powers[*device] = power.at(value.re),
            }
        }
    }

    /// Ends a time step of so many seconds on the present solution.
    pub fn end_step(&mut self, seconds: f64) {
        self.store_energy(seconds);
        controls::end_step(self);
    }

    /// Charges and discharges the batteries, at the power that their terminals carry.
    fn store_energy(&mut self, seconds: f64) {
        let controls = &mut self.network.control_state;
        for resource in &mut controls.resources {
            let Supply::Battery(battery) = &mut resource.supply else { continue };
            let (device, power) =
                (&self.network.circuit.devices[resource.device], self.powers[resource.device]);
            let of_port = |k: usize| {
                device.ports[k].across(&self.voltages) * device.current(k, power, &self.voltages).conj()
            };
            let watts = (0..device.ports.len()).map(of_port).sum::<C>().re;
            battery.run_for(seconds / 3600.0, &resource.inverter, watts.abs() / 1e3);
        }
    }
}

impl Solver {
    fn solve_step(&mut self, tolerance: f64) -> Result<()> {
        self.state.take_up_resources(true);
        self.settle(tolerance)?;
        self.state.end_step(self.state.network.control_state.moment.step);
        Ok(())
    }

    /// Solves the next step of the circuit's [schedule](crate::grid::circuit::Schedule).
    pub fn step(&mut self, tolerance: f64) -> Result<()> {
        let moment = self.state.advance_clock();
        self.state.follow_schedule(&moment);
        if !self.state.circuit().schedule.others.is_empty() {
            self.injections = self.state.network.injections();
        }
        self.solve_step(tolerance)
    }

    /// Solves the next step with these loads. Batteries keep to their own dispatch, and panels without a shape get
    /// the sunshine that takes their `rated` power to the demanded one. Leaves in `demand` what all have settled on.
    pub fn step_with(&mut self, demand: &mut Demand, rated: &[C], tolerance: f64) -> Result<()> {
        self.state.advance_clock();
        self.set_demand(demand);
        for resource in &mut self.state.network.control_state.resources {
            if let Supply::Panels(panels) = &mut resource.supply {
                let share = demand.powers[resource.device].re / rated[resource.device].re;
                panels.sunshine = if share.is_finite() { share } else { 1.0 };
            }
        }

        self.solve_step(tolerance)?;
        demand.powers.clone_from(&self.state.powers);
        Ok(())
    }
}
