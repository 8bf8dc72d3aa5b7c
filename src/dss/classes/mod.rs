//! The OpenDSS classes: a file for each, which keeps an object's properties and builds its element.

mod capacitor;
mod capcontrol;
mod conductor;
mod curve;
mod fault;
mod generator;
mod geometry;
mod inverter;
mod line;
mod line_constants;
mod linecode;
mod load;
mod loadshape;
mod passive;
mod pvsystem;
mod reactor;
mod regcontrol;
mod source;
mod storage;
mod switch;
mod table;
mod terminals;
mod transformer;

pub(super) use line_constants::EarthModel;
pub(super) use table::CLASSES;

use super::store::Store;
use crate::circuit::BranchAt;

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

/// Keeps the way that a solution has left a regulator facing.
pub(super) fn turn(store: &mut Store, name: &str, turned: bool) {
    let found = super::store::class_named("regcontrol").ok().and_then(|class| store.find(class, name));
    if let Some(object) = found.and_then(|index| store.get_mut::<regcontrol::RegControl>(index)) {
        object.turned = turned;
    }
}
