//! Lasting errors that neighbouring meters share.
//!
//! Each voltmeter errs by itself. Where neighbours on one phase are off together, a steady current flows that the records
//! lack: that of a capacitor, of a load that never varies, or around a loop. It turns the angles by about as much as it moves
//! the voltages, and no meter is to blame.

use std::f64::consts::SQRT_2;

use super::kinds::SIGNIFICANCE;
use super::model::Model;
use super::search::Search;
use crate::base::linalg::{C, mean, rms, robust_spread};
use crate::readings::faults::gate::PROOF;

/// Two ports are on one phase if the sine of the angle between them is under this. The nearest others are 30° away.
const SAME_PHASE: f64 = 0.25;

/// A bound on the work: how far back along the feeder a meter's neighbour is looked for.
const MOST_PLACES_APART: usize = 64;

pub(super) struct SharedErrors {
    /// Each meter that surely has one, with its size as a share of the voltage.
    pub meters: Vec<(usize, f64)>,
    /// The root mean square of what all neighbours share.
    pub usual: f64,
}

/// Each customer's voltmeter with the one before it on its phase. They are not behind one fixed tap, which would move both alike
/// and turn nothing.
fn neighbours(search: &Search<'_>, model: &Model) -> Vec<[usize; 2]> {
    let (tree, meters) = (&search.layout.tree, search.inputs.meters());
    let mut transformers = vec![None; meters.len()];
    for section in search.layout.sections.iter().filter(|own| own.is_transformer()) {
        let behind = tree.meters_behind(section.bus);
        let is_regulator = search.base.taps.iter().any(|tap| tap.branch == section.branches[0]);
        if !is_regulator && 2 * behind.len() <= tree.meters().len() {
            behind.iter().for_each(|&(meter, _)| transformers[meter] = Some(section.bus));
        }
    }

    let with_voltage = |&(meter, _): &(usize, usize)| {
        let placement = &model.assumptions.placements.meters[meter];
        let is_customer = !placement.on_source_bus && !search.meters.error(meter).is_nan();
        Some((meter, placement.single_port().filter(|_| is_customer)?.across(&model.state.voltages)))
    };
    let in_order: Vec<(usize, C)> = tree.meters().iter().filter_map(with_voltage).collect();

    let with_neighbour = |(place, &(meter, voltage)): (usize, &(usize, C))| {
        let is_neighbour = |&&(other, its_voltage): &&(usize, C)| {
            (voltage / its_voltage).arg().sin().abs() < SAME_PHASE
                && meters[meter].id != meters[other].id
                && transformers[meter].is_none_or(|own| transformers[other] != Some(own))
        };
        Some([meter, in_order[..place].iter().rev().take(MOST_PLACES_APART).find(is_neighbour)?.0])
    };
    in_order.iter().enumerate().filter_map(with_neighbour).collect()
}

impl SharedErrors {
    pub fn find(search: &Search<'_>, model: &Model) -> Self {
        let is_doubted = |meter: usize| {
            let mut doubtful = search.taps.iter().filter(|(_, evidence)| !evidence.is_certain());
            let behind =
                |section: usize| search.layout.tree.meters_behind(search.layout.sections[section].bus);
            doubtful.any(|(&section, _)| behind(section).iter().any(|own| own.0 == meter))
        };
        let mut pairs = neighbours(search, model);
        pairs.retain(|pair| !pair.iter().copied().any(is_doubted));

        // What they share does not show in their differences, so those give the spread of a meter's own error.
        let errors = |pair: &[usize; 2]| pair.map(|meter| search.meters.error(meter));
        let own_spread =
            robust_spread(pairs.iter().map(errors).map(|[first, second]| first - second)) / SQRT_2;
        let usual = mean(pairs.iter().map(errors).map(|[first, second]| first * second)).max(0.0).sqrt();

        // Small ones are proven all together, if a correlation `r` of the pairs is: its odds are (1 - r²)^(-n / 2).
        let correlation = (usual / rms(pairs.iter().flat_map(errors))).powi(2);
        let are_correlated = -0.5 * pairs.len() as f64 * (-correlation * correlation).ln_1p() > 2.0 * PROOF;

        // Two errors that are each so far off are as rare as a single one that is significant.
        let mut meters = Vec::new();
        for pair in &pairs {
            let [first, second] = errors(pair);
            let shared = if first * second > 0.0 { first.abs().min(second.abs()) } else { 0.0 };
            let stated = pair.iter().map(|&own| search.meters.stated_spreads[own]).fold(0.0, f64::max);
            if shared > SIGNIFICANCE / SQRT_2 * stated.max(own_spread)
                || (are_correlated && stated < usual && usual < shared)
            {
                meters.extend(pair.map(|meter| (meter, shared)));
            }
        }
        meters.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.total_cmp(&a.1)));
        meters.dedup_by_key(|own| own.0);
        Self { meters, usual }
    }
}
