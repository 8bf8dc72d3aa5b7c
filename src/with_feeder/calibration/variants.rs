//! Other feeders that the readings leave possible. What an answer comes to on them shows how well the model fixes it.

use rustc_hash::{FxHashMap, FxHashSet};

use super::doubt::Draw;
use super::layout::Layout;
use super::model::{scale_impedance, scale_mutuals};
use crate::base::linalg::rms;
use crate::base::random::Random;
use crate::grid::flow::State;
use crate::grid::network::Network;
use crate::with_feeder::wls::{Assumptions, Inputs};

/// They give a sigma to a sixth.
const COUNT: usize = 16;

/// Its changes are logarithms of factors.
#[derive(Clone, Debug, Default)]
pub(crate) struct Variant {
    /// Each branch with the changes of its resistance, its reactance and any mutual terms.
    branches: Vec<(usize, Vec<f64>)>,
    /// Those of the disabled lines' lengths.
    disabled: Vec<f64>,
    /// By a meter's name: those of its volts and of its powers.
    meters: FxHashMap<String, [f64; 2]>,
}

impl Variant {
    /// With only the lines changed that no reading tests, such as those that carry no load. Their lengths have this `spread`.
    pub(super) fn of_untested_lines(state: &State, layout: &Layout, spread: f64) -> Vec<Self> {
        let (circuit, mut random) = (state.circuit(), Random::new(0, "untested lines", 0));
        let tested = FxHashSet::from_iter(layout.sections.iter().flat_map(|section| &section.branches));
        let untested =
            || circuit.line_records.iter().map(|line| line.branch).filter(|own| !tested.contains(own));

        let variant = |_| {
            let mut length = || spread * random.normal();
            let disabled = circuit.disabled_lines.iter().map(|_| length()).collect();
            let branches =
                untested().map(|branch| (branch, length())).map(|(branch, own)| (branch, vec![own, own]));
            Self { branches: branches.collect(), disabled, meters: FxHashMap::default() }
        };
        (0..COUNT).map(variant).collect()
    }

    /// One for each of the first draws. An untested line is as wrong as the others were: by what was `fitted`, if
    /// anything was, and by what is left.
    pub(super) fn of_draws(inputs: Inputs<'_>, layout: &Layout, draws: &[Draw], fitted: &[f64]) -> Vec<Self> {
        let mut firsts = vec![0];
        layout
            .subjects()
            .iter()
            .for_each(|subject| firsts.push(firsts[firsts.len() - 1] + subject.changes()));
        let sections = || layout.sections.iter().zip(&firsts);

        let lines = sections().filter(|(section, _)| !section.is_transformer());
        let errors = lines.flat_map(|(section, &first)| {
            let found = fitted.get(first).copied().unwrap_or(0.0);
            draws.iter().map(move |draw| (found + draw.changes[first]) / section.spread_share)
        });
        let spread = if layout.is_doubted { rms(errors).min(1.0) } else { 0.0 };

        let mut variants = Self::of_untested_lines(inputs.state, layout, spread);
        for (variant, Draw { changes, biases }) in variants.iter_mut().zip(draws) {
            for (section, &first) in sections() {
                let own = &changes[first..][..2 + section.mutuals];
                variant.branches.extend(section.branches.iter().map(|&branch| (branch, own.to_vec())));
            }

            let mut of_meters = vec![[0.0; 2]; inputs.meters().len()];
            of_meters
                .iter_mut()
                .zip(biases)
                .for_each(|(own, &bias)| own[0] = if bias.is_nan() { 0.0 } else { bias });
            for (&(meter, _), &first) in layout.power_meters.iter().zip(&firsts[layout.sections.len()..]) {
                of_meters[meter][1] = changes[first];
            }
            variant.meters = inputs.meters().iter().map(|meter| meter.name.clone()).zip(of_meters).collect();
        }
        variants
    }

    /// The feeder and the meters with its changes. The voltages stay, since they are only a first guess.
    pub fn apply(&self, inputs: Inputs<'_>, assumptions: &Assumptions) -> (State, Assumptions) {
        let mut circuit = inputs.state.frozen();
        for (index, changes) in &self.branches {
            let model = &mut circuit.branches[*index].model;
            scale_impedance(model, changes[0].exp(), changes[1].exp());
            scale_mutuals(model, &changes[2..]);
        }
        for (line, length) in circuit.disabled_lines.iter_mut().zip(&self.disabled) {
            scale_impedance(&mut line.model, length.exp(), length.exp());
        }

        let mut assumptions = assumptions.clone();
        for (trim, meter) in assumptions.trims.iter_mut().zip(inputs.meters()) {
            let [volts, power] = self.meters.get(&meter.name).copied().unwrap_or_default();
            (trim.voltage, trim.power) = (trim.voltage * volts.exp(), trim.power * power.exp());
        }

        let (voltages, powers) = (inputs.state.voltages.clone(), inputs.state.powers.clone());
        (State { network: Network::new(circuit.into()), voltages, powers }, assumptions)
    }
}
