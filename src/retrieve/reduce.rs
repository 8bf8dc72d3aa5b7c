//! A feeder reduced to the ports of its meters.

use faer::Mat;

use super::Seats;
use super::port_model::{PortModel, mean_point};
use crate::circuit::Port;
use crate::error::{Error, Result};
use crate::linalg::{C, ZERO, abs};
use crate::meters::{Audit, Readings};
use crate::network::{NoLoad, Reduced};
use crate::solution::Solution;

/// Its matrices are dense.
const MAX_PORTS: usize = 4000;

impl Solution {
    /// The feeder reduced to those meters of `readings` that read both voltage and power, at their means.
    /// Loads with no meter keep the currents of this solution.
    ///
    /// # Errors
    /// [`Error::Input`] for a meter that is not on one port of the feeder, and [`Error::Undetermined`] if the
    /// mean readings fit no state.
    pub fn port_model(&self, readings: &Readings) -> Result<PortModel> {
        let (state, circuit) = (&self.state, self.state.circuit());
        let seats = Seats::new(state, &readings.meters, &mut Audit::default())?;
        let chosen: Vec<_> =
            seats.seats.iter().zip(&readings.meters).filter(|(seat, _)| !seat.outlets.is_empty()).collect();
        if let Some((_, meter)) = chosen
            .iter()
            .find(|(seat, meter)| meter.volts.is_empty() || seat.ports[..] != [seat.outlets[0].sense])
        {
            return Err(Error::input(format!(
                "meter `{}` does not read the voltage and the power of one port, which this needs",
                meter.name
            )));
        }
        if !(1..=MAX_PORTS).contains(&chosen.len()) {
            return Err(Error::input(format!(
                "{} meters read both voltage and power; this needs 1 to {MAX_PORTS}",
                chosen.len()
            )));
        }
        let outlets: Vec<_> = chosen.iter().map(|(seat, _)| seat.outlets[0]).collect();
        let reduced = Reduced::new(
            &state.network,
            outlets.iter().flat_map(|o| [o.sense.plus, o.sense.minus, o.path.minus]),
        );
        let idle = NoLoad::new(&state.network, &reduced)?;
        let w: Vec<C> =
            outlets.iter().map(|outlet| reduced.port(outlet.sense).across(&idle.voltages)).collect();

        // The drops at the ports for some drawn currents, in their own frames, less what the head drops.
        let drops = |drawn: &[(Port, C)]| {
            let mut x = vec![ZERO; reduced.nodes.len()];
            drawn.iter().for_each(|&(port, current)| {
                reduced.port(port).ends().for_each(|(node, sign)| x[node] += sign * current)
            });
            idle.factors.solve(&mut x);
            let head = idle.head_ratio(|(_, node)| x[node]);
            (
                outlets
                    .iter()
                    .zip(&w)
                    .map(|(o, &w)| (reduced.port(o.sense).across(&x) / w - head) * abs(w))
                    .collect::<Vec<C>>(),
                head,
            )
        };
        let (columns, head): (Vec<Vec<C>>, Vec<C>) =
            outlets.iter().zip(&w).map(|(outlet, &w)| drops(&[(outlet.path, w / abs(w))])).unzip();
        let mut fixed: Vec<(Port, C)> =
            circuit.current_sources.iter().map(|&(port, current)| (port, -current)).collect();
        for (index, ports) in &seats.unmetered {
            let own =
                circuit.devices[*index].ports.iter().enumerate().filter(|(_, port)| ports.contains(port));
            fixed.extend(own.map(|(k, &port)| {
                (port, circuit.devices[*index].current(k, state.powers[*index], &state.voltages))
            }));
        }
        let model = PortModel {
            labels: chosen.iter().map(|(_, meter)| meter.name.clone()).collect(),
            heads: seats
                .seats
                .iter()
                .zip(&readings.meters)
                .filter(|(seat, _)| seat.on_source_bus)
                .map(|(_, meter)| meter.name.clone())
                .collect(),
            w: w.iter().zip(drops(&fixed).0).map(|(&w, drop)| abs(w) - drop).collect(),
            z: Mat::from_fn(w.len(), w.len(), |i, k| columns[k][i]),
            u: outlets.iter().zip(&w).map(|(outlet, w)| outlet.sense.across(&state.voltages) / w).collect(),
            s: Vec::new(),
            frame: Some((w.iter().map(|w| w.arg()).collect(), head)),
            uncertainty: None,
            refusal: None,
        };
        model.at(&chosen.iter().map(|(_, meter)| mean_point(meter)).collect::<Vec<_>>())
    }
}
