//! The OpenDSS classes: a file for each, which keeps an object's properties and builds its element.

mod capacitor;
mod capcontrol;
mod conductor;
mod curve;
mod expcontrol;
mod fault;
mod generator;
mod geometry;
mod growth;
mod indmach;
mod invcontrol;
mod inverter;
mod line;
mod line_constants;
mod linecode;
mod load;
mod loadshape;
mod members;
mod meter;
mod passive;
mod protection;
mod pvsystem;
mod reactor;
mod regcontrol;
mod shapes;
mod source;
mod storage;
mod storagecontroller;
mod switch;
mod table;
mod terminals;
mod transformer;
mod windgen;

pub(super) use line_constants::EarthModel;
pub(super) use load::Load;
pub(super) use loadshape::LoadShape;
pub(super) use meter::Meter;
pub(super) use table::CLASSES;

use super::options::Settings;
use super::store::Store;
use crate::grid::circuit::BranchAt;

/// The objects that every circuit starts with. The shape `default` comes first.
pub(super) fn built_in(settings: &Settings) -> Store {
    let mut store = Store::default();
    store.add_built_in("loadshape", "default", LoadShape::usual_day(), settings);
    store.add_built_in("growthshape", "default", growth::GrowthShape::usual(), settings);
    for (name, curve) in protection::TripCurve::built_in() {
        store.add_built_in("tcc_curve", name, curve, settings);
    }
    store
}

/// Gives an object the taps, steps and switch states that controls have left its branch with.
pub(super) fn adopt(store: &mut Store, index: usize, branch: BranchAt<'_>) {
    let conductors = branch.connection.conductors();
    store.entries[index].switched =
        branch.position.open.iter().map(|c| (c / conductors, Some(c % conductors), true)).collect();
    if let Some(object) = store.get_mut::<transformer::Transformer>(index) {
        object.windings.iter_mut().zip(&branch.position.taps).for_each(|(own, &tap)| own.tap = tap);
    }
    if let Some(object) = store.get_mut::<capacitor::Capacitor>(index) {
        object.steps.iter_mut().zip(&branch.position.steps_in_service).for_each(|(own, &on)| own.on = on);
    }
}
