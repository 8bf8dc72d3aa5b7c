//! Which unknowns a feeder has, and their spreads before any reading.

use rustc_hash::FxHashMap;

use super::{Kind, SETTINGS, Unknown, Unknowns};
use crate::with_feeder::calibration::layout::Layout;
use crate::with_feeder::calibration::sections::MUTUALS;
use crate::with_feeder::calibration::services::is_added;
use crate::with_feeder::calibration::shunts::Owner;
use crate::with_feeder::wls::{Assumptions, Inputs};

impl Unknowns {
    pub fn new(inputs: Inputs<'_>, assumptions: &Assumptions, layout: &Layout) -> Self {
        let mut first_changes = vec![0];
        for subject in layout.subjects() {
            first_changes.push(first_changes[first_changes.len() - 1] + subject.changes());
        }

        let is_guess = |section: usize| {
            is_added(&inputs.state.circuit().branches[layout.sections[section].branches[0]].name)
        };
        let mut all = Vec::new();
        let mut add = |kind: Kind, owner, changes: Vec<(usize, f64)>, spread: f64| {
            let variance = spread * spread;
            all.push(Unknown {
                kind,
                owner,
                is_guess: kind != Kind::PowerGain && !kind.is_of_shunt() && is_guess(owner),
                changes,
                value: 0.0,
                bounds: match kind {
                    _ if kind.is_of_shunt() => layout.shunts[owner].changes(),
                    Kind::PowerGain => -SETTINGS.gain_reach * spread..=SETTINGS.gain_reach * spread,
                    _ => -SETTINGS.largest..=SETTINGS.largest,
                },
                stated_variance: variance,
                variance,
                posterior_variance: variance,
                temperature: 1.0,
            });
        };
        let (length, table) = (inputs.options.model_error, SETTINGS.table_share * inputs.options.model_error);

        let (mut codes, mut by_code) = (FxHashMap::default(), Vec::<Vec<usize>>::new());
        for (index, (section, &r)) in layout.sections.iter().zip(&first_changes).enumerate() {
            let Some(code) = &section.code else {
                let spread = if is_guess(index) { SETTINGS.guess_spread } else { table };
                add(Kind::TransformerResistance, index, vec![(r, 1.0)], spread);
                add(Kind::TransformerReactance, index, vec![(r + 1, 1.0)], spread);
                if is_guess(index) {
                    add(Kind::Size, index, vec![(r, 1.0), (r + 1, 1.0)], spread);
                }
                add(Kind::Tap, index, vec![(r + 2, 1.0)], 0.0);
                continue;
            };
            let own = length * section.spread_share;
            add(Kind::Length, index, vec![(r, 1.0), (r + 1, 1.0)], own);

            // It enters twice, so X over R is as unsure as the length.
            add(Kind::Conductor, index, vec![(r, 1.0), (r + 1, -1.0)], own / 2.0);

            let place = *codes.entry(code).or_insert(by_code.len());
            by_code.resize_with(codes.len(), Vec::new);
            by_code[place].push(index);
        }

        for sections in by_code {
            // Another wire has the same earth return.
            let with_mutual = |mutual: usize| {
                let coupled = sections.iter().filter(move |&&own| layout.sections[own].mutuals > mutual);
                coupled.map(|&own| first_changes[own])
            };
            let of_wire = Vec::from_iter(with_mutual(0).flat_map(|first| [(first, 1.0), (first + 2, -1.0)]));
            if !of_wire.is_empty() {
                add(Kind::CodeWire, sections[0], of_wire, table);
            }

            for mutual in (1..MUTUALS.len()).filter(|&own| with_mutual(own).next().is_some()) {
                let of_spacing = with_mutual(mutual).map(|first| (first + 2 + mutual, 1.0));
                add(Kind::CodeSpacing, sections[0], of_spacing.collect(), table);
            }

            for (part, kind) in [Kind::CodeResistance, Kind::CodeReactance].into_iter().enumerate() {
                add(
                    kind,
                    sections[0],
                    sections.iter().map(|&own| (first_changes[own] + part, 1.0)).collect(),
                    table,
                );
            }
        }
        for (&(meter, _), &change) in layout.power_meters.iter().zip(&first_changes[layout.sections.len()..])
        {
            let on_source_bus = assumptions.placements.meters[meter].on_source_bus;
            let (_, bias) = inputs.options.biases_of(&inputs.meters()[meter], on_source_bus, 1.0);
            add(Kind::PowerGain, meter, vec![(change, 1.0)], bias);
        }
        let first_shunt = layout.sections.len() + layout.power_meters.len();
        for (index, (shunt, &change)) in layout.shunts.iter().zip(&first_changes[first_shunt..]).enumerate() {
            let kind = if matches!(shunt.owner, Owner::Bank(_)) { Kind::Bank } else { Kind::Charging };
            add(kind, index, vec![(change, 1.0)], shunt.spread);
        }

        // A mistake in how capacitance was recorded is the same factor on every zone.
        let zones = || layout.shunts.iter().enumerate().filter(|(_, shunt)| shunt.owner == Owner::Charging);
        if let Some((first, reference)) = zones().next() {
            let shares =
                zones().map(|(index, zone)| (first_changes[first_shunt + index], zone.kvar / reference.kvar));
            add(Kind::FeederCharging, first, shares.collect(), reference.spread);
        }
        Self { all, first_changes, scales: FxHashMap::default(), dispersion: 1.0, shunts_are_decided: false }
    }
}
