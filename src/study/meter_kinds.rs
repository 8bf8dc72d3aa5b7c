//! What ordinary meters do and do not read: means over an interval, rounded volts, no kvar, no volts, no head.

use rustc_hash::FxHashSet;

use super::Simulation;
use super::departures::chooser;
use crate::base::error::Result;
use crate::base::linalg::mean;
use crate::base::random::Random;

impl Simulation {
    /// Makes each `flows` power flows one interval. Powers and true angles are their means. A meter's volts are the
    /// mean too, or else the last of them.
    pub(super) fn into_intervals(mut self, flows: usize) -> Result<Self> {
        let share = self.options.sampled_volts;
        let mut chosen = chooser(share, self.options.seed, "sampled volts");

        // The head is read as most meters are.
        for meter in &mut self.clean.meters {
            if if meter.kw.is_empty() { share >= 0.5 } else { chosen() } {
                meter
                    .volts
                    .chunks_mut(flows)
                    .for_each(|interval| interval.fill(interval[interval.len() - 1]));
            }
        }
        self.keep_every(flows, flows)?;
        Ok(self)
    }

    /// The ids of all but a `share` of the loads' meters: those that come last by a `key`.
    fn all_but(&mut self, share: f64, key: impl FnMut(&[f64]) -> f64) -> FxHashSet<String> {
        let order = self.load_meters_by(key);
        let kept = (order.len() as f64 * share).round() as usize;
        order.into_iter().skip(kept).collect()
    }

    /// Takes away the channels that the meters lack, and rounds their volts.
    pub(super) fn limit_channels(&mut self) {
        let mut random = Random::new(self.options.seed, "voltmeters", 0);
        let without_volts = self.all_but(self.options.voltmeters, |_| random.normal());
        let without_kvar = self.all_but(self.options.kvar, |kw| -mean(kw.iter().map(|kw| kw.abs())));

        let resolution = self.options.resolution;
        for meter in self.load_meters() {
            // A primary meter reads through a voltage transformer, and so has as few digits.
            let step = resolution * 10f64.powf(mean(meter.volts.iter().copied()).log10().floor() - 2.0);
            meter
                .volts
                .iter_mut()
                .filter(|_| step.is_normal())
                .for_each(|volts| *volts = (*volts / step).round() * step);
            if without_volts.contains(&meter.id) {
                meter.volts.clear();
            }
            if without_kvar.contains(&meter.id) {
                meter.kvar.clear();
            }
        }

        if !without_kvar.is_empty() {
            self.meter_supply();
        }
        if self.options.no_head {
            let heads = FxHashSet::from_iter(
                self.clean.meters.iter().filter(|own| own.kw.is_empty()).map(|own| &own.name),
            );
            self.noisy.meters.retain(|meter| !heads.contains(&meter.name));
        }
    }
}
