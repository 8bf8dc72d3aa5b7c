//! The lasting faults that a meter or a model can have, and how each is corrected.

use crate::circuit::Port;
use crate::estimation::wls::{Assumptions, Inputs};
use crate::placement::{Directory, TapChanger};

/// A factor this near to one only refines an earlier one. It is also the least that is blamed on a meter, since
/// the smallest mistake with a current transformer's ratio is a quarter.
pub(super) const SMALLEST_MULTIPLIER_ERROR: f64 = 0.25;

/// The factor that corrects a meter whose watts were read as kilowatts.
pub(super) const KW_PER_WATT: f64 = 1e-3;

/// The factors that a wrong sign, decimal mark or unit puts on a power.
const USUAL_POWER_FACTORS: [f64; 5] = [1.0, 10.0, 100.0, 1e3, 1e6];

/// A fitted factor within this share of a usual one is taken as that. The voltages give it no better.
const USUAL_POWER_REACH: f64 = 0.3;

pub(super) enum Fault {
    /// A meter's powers need this factor.
    PowerScale {
        meter: usize,
        factor: f64,
    },
    VoltageScale {
        meter: usize,
        factor: f64,
    },
    /// A meter's voltage follows the phase of this number.
    Phase {
        meter: usize,
        number: u32,
    },
    /// Two meters on one bus have each other's phase.
    Swap(usize, usize),
    /// The three voltages of the meter whose parts start at `first` are those of its ports in this order.
    PhaseOrder {
        first: usize,
        order: [usize; 3],
    },
    Tap(TapChanger),
    UnbalancedSource,
}

/// The usual factor, or its inverse, that lies within `reach` of this one; or else itself.
pub(super) fn nearest_usual(factor: f64, reach: f64, usual: &[f64]) -> f64 {
    let mut both_ways = usual.iter().flat_map(|&size| [size, size.recip()]).map(|size| size.copysign(factor));
    both_ways.find(|usual| (factor / usual - 1.0).abs() < reach).unwrap_or(factor)
}

impl Fault {
    pub fn apply(&self, inputs: Inputs<'_>, assumptions: &mut Assumptions) {
        let placements = &mut assumptions.placements.meters;
        match *self {
            Self::PowerScale { meter, factor } => {
                scale_power(&mut assumptions.corrections[meter].power_scale, factor)
            }
            Self::VoltageScale { meter, factor } => assumptions.corrections[meter].voltage_scale *= factor,
            Self::Phase { meter, number } => move_to_phase(inputs, assumptions, meter, number),
            Self::Swap(a, b) => {
                placements.swap(a, b);
                for meter in [a, b] {
                    let node = inputs.state.topology().nodes[placements[meter].ports[0].plus];
                    assumptions.corrections[meter].follows_phase = Some(node.number);
                }
            }
            Self::PhaseOrder { first, order } => {
                let reordered = order.map(|phase| placements[first + phase].clone());
                placements[first..first + 3].clone_from_slice(&reordered);
                assumptions.corrections[first].reordered = true;
            }
            Self::Tap(ref tap) => {
                assumptions.taps.retain(|other| !other.is_on_same_winding(tap));
                assumptions.taps.push(tap.clone());
            }
            Self::UnbalancedSource => assumptions.unbalanced_source = true,
        }
    }
}

pub(super) fn scale_power(scale: &mut f64, factor: f64) {
    let wanted = if (factor - 1.0).abs() < SMALLEST_MULTIPLIER_ERROR {
        *scale * factor
    } else {
        nearest_usual(*scale * factor, USUAL_POWER_REACH, &USUAL_POWER_FACTORS)
    };
    if wanted.is_normal() {
        *scale = wanted;
    }
}

/// Moves a meter to another phase of its bus. Where the bus has no such phase, its voltage is left out.
fn move_to_phase(inputs: Inputs<'_>, assumptions: &mut Assumptions, meter: usize, number: u32) {
    let topology = inputs.state.topology();
    let placement = &mut assumptions.placements.meters[meter];
    assumptions.corrections[meter].follows_phase = Some(number);

    let bus = topology.nodes[placement.ports[0].plus].bus;
    let Some(plus) = topology.find_node(bus, number).filter(|&node| inputs.state.network.live[node]) else {
        placement.voltage_unused = true;
        return;
    };

    let directory = Directory::new(inputs.state);
    placement.ports[0].plus = plus;
    for injection in &mut placement.injections {
        *injection = directory.on_port(Port { plus, ..injection.sense }).0;
    }
    // Its own load is what it reads, wherever the script has that.
    assumptions.placements.unmetered.retain(|unmetered| unmetered.ports[..] != placement.ports[..]);
}
