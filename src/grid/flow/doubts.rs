//! Warnings about a solution that is correct for its circuit, but that no working feeder would show.

use std::ops::RangeInclusive;

use super::State;
use crate::base::error::{Diagnostic, some_of};
use crate::base::linalg::{C, ZERO, abs};
use crate::grid::circuit::{Device, Pickup, Watched};

/// Per unit. Motors stall and inverters trip well inside this range.
const USABLE_VOLTS: RangeInclusive<f64> = 0.7..=1.3;

impl State {
    pub fn doubts(&self) -> Vec<Diagnostic> {
        self.unusable_voltage().into_iter().chain(self.openings()).collect()
    }

    /// Names the loads and generators that are far from their rated voltage, the worst one first.
    /// A device whose node is near its base is left out: there the rating is wrong, and not the solution.
    pub fn unusable_voltage(&self) -> Option<Diagnostic> {
        let (circuit, mut outside) = (self.circuit(), Vec::<(&Device, usize, f64)>::new());
        for device in &circuit.devices {
            let served =
                device.ports.iter().filter(|port| port.ends().all(|(node, _)| self.network.live[node]));
            let mut levels = served.map(|port| (port, abs(port.across(&self.voltages)) / device.volts));
            let found = levels.find(|(port, per_unit)| {
                !USABLE_VOLTS.contains(per_unit) && !self.is_near_base(port.unsigned().plus)
            });
            outside.extend(found.map(|(port, per_unit)| (device, port.unsigned().plus, per_unit)));
        }
        outside.sort_by(|a, b| (b.2 - 1.0).abs().total_cmp(&(a.2 - 1.0).abs()));

        let &(worst, node, per_unit) = outside.first()?;
        let others = match some_of(outside[1..].iter().map(|(device, ..)| &device.name)) {
            names if names.is_empty() => names,
            names => format!("; the same goes for {names}"),
        };
        let warning = Diagnostic::warning(format!(
            "{} is at {per_unit:.2} of its rated voltage, far outside any usable range{others}",
            worst.name
        ));
        let warning = match circuit.origins.get(node) {
            Some(&origin) => warning.within(&circuit.sources, origin),
            None => warning,
        };
        Some(warning.advise("look for a wrong `kv` or connection, a length or a power in the wrong unit, an open phase or a fault"))
    }

    fn is_near_base(&self, node: usize) -> bool {
        let base = self.topology().bus_of(node).base();
        base.is_some_and(|base| USABLE_VOLTS.contains(&(abs(self.voltages[node]) / base)))
    }

    /// Names the protection that OpenDSS would open, if there is any.
    pub fn openings(&self) -> Option<Diagnostic> {
        let circuit = self.circuit();
        let mut passed = circuit.pickups.iter().filter_map(|pickup| {
            let value = pickup.measure.of(&self.phases_at(pickup.watched));
            pickup.is_passed_by(value).then_some((pickup, value))
        });

        let (Pickup { name, span, measure, limit, .. }, value) = passed.next()?;
        let mut others: Vec<_> =
            passed.map(|(pickup, _)| &pickup.name).filter(|&other| other != name).collect();
        others.dedup();
        let others = if others.is_empty() {
            String::new()
        } else {
            format!("; the same goes for {}", some_of(others.into_iter()))
        };

        let (unit, place) = measure.words();
        let warning = Diagnostic::warning(format!(
            "{name} would open in OpenDSS, and stays closed here: it sees {value:.1} {unit} {place}, \
             and opens at {limit:.1} {unit}{others}"
        ));
        Some(
            warning
                .within(&circuit.sources, *span)
                .advise("correct its setting or the load, or write `action=open`"),
        )
    }

    /// The voltage and the inward current of each phase.
    fn phases_at(&self, watched: Watched) -> Vec<(C, C)> {
        match watched {
            Watched::Terminal(index, terminal) => {
                let branch = self.network.branch(index);
                let voltage = |&node: &usize| self.voltages.get(node).copied().unwrap_or(ZERO);
                let currents = branch
                    .currents(&self.voltages)
                    .into_iter()
                    .skip(terminal * branch.connection.conductors());
                let voltages = branch.connection.terminal(terminal).iter().map(voltage);
                voltages.zip(currents).take(branch.connection.phases).collect()
            }
            Watched::Device(index) => {
                let (device, power) = (&self.circuit().devices[index], self.powers[index]);
                let ports = device.ports.iter().enumerate();
                ports
                    .map(|(k, port)| (port.across(&self.voltages), device.current(k, power, &self.voltages)))
                    .collect()
            }
        }
    }
}
