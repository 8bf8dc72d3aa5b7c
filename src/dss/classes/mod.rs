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
use crate::circuit::{Branch, BranchModel};

/// Gives an object the taps, steps and switch states that controls have left its branch with.
pub(super) fn adopt(store: &mut Store, index: usize, branch: &Branch) {
    let conductors = branch.conductors();
    store.entries[index].switched =
        branch.open.iter().map(|c| (c / conductors, Some(c % conductors), true)).collect();
    if let (Some(object), Some(moved)) =
        (store.get_mut::<transformer::Transformer>(index), branch.transformer())
    {
        object.windings.iter_mut().zip(&moved.windings).for_each(|(own, moved)| own.tap = moved.tap);
    }
    if let (Some(object), BranchModel::Capacitor { steps, .. }) =
        (store.get_mut::<capacitor::Capacitor>(index), &branch.model)
    {
        object.steps.iter_mut().zip(steps).for_each(|(own, &(_, on))| own.on = on);
    }
}

/// Keeps the way that a solution has left a regulator facing.
pub(super) fn turn(store: &mut Store, name: &str, turned: bool) {
    let found = super::store::class_named("regcontrol").ok().and_then(|class| store.find(class, name));
    if let Some(object) = found.and_then(|index| store.get_mut::<regcontrol::RegControl>(index)) {
        object.control.turned = turned;
    }
}
