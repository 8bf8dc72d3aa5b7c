//! Readings cut in time, and joined again.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::{Meter, Readings, natural_order};

impl Meter {
    /// The same meter with other series, made from its own.
    pub(crate) fn with_series(&self, series: impl Fn(&[f64]) -> Vec<f64>) -> Self {
        Self {
            name: self.name.clone(),
            id: self.id.clone(),
            volts: series(&self.volts),
            kw: series(&self.kw),
            kvar: series(&self.kvar),
            out_of_service: Vec::new(),
            entry: self.entry.clone(),
            ..*self
        }
    }
}

impl Readings {
    /// A copy of some steps, without the channels that have no reading there, and the meters that are only installed later.
    /// The audit goes with the first step.
    pub(crate) fn part(&self, steps: Range<usize>) -> Self {
        let is_installed = |meter: &&Meter| {
            let firsts = meter.series().filter_map(|series| series.iter().position(|value| !value.is_nan()));
            firsts.min().is_none_or(|first| first < steps.end)
        };
        let within = |series: &[f64]| {
            let values =
                series.get(steps.clone()).filter(|values| values.iter().any(|value| !value.is_nan()));
            values.unwrap_or_default().to_vec()
        };
        Self {
            meters: self.meters.iter().filter(is_installed).map(|meter| meter.with_series(within)).collect(),
            audit: if steps.start == 0 { self.audit.clone() } else { Default::default() },
            timeline: self.timeline.select(&Vec::from_iter(steps)),
            is_part: true,
            ..Self::default()
        }
    }

    /// Drops all but the last so many steps. The audit stays.
    pub(crate) fn keep_last(&mut self, steps: usize) {
        if self.steps() > steps {
            let audit = std::mem::take(&mut self.audit);
            *self = Self { audit, ..self.part(self.steps() - steps..self.steps()) };
        }
    }

    /// Adds the readings that follow these in time.
    pub(crate) fn append(&mut self, later: Self) {
        let (before, known) = (self.steps(), self.meters.len());
        if before == 0 {
            *self = later;
            return;
        }
        self.timeline.append(later.timeline);
        self.audit.merge_alike(later.audit);

        let places = FxHashMap::from_iter(self.meters.iter().map(|meter| meter.name.clone()).zip(0..));
        for mut meter in later.meters {
            let own = match places.get(&meter.name) {
                Some(&place) => &mut self.meters[place],
                None => self.meters.push_mut(meter.with_series(|_| Vec::new())),
            };
            own.kvar_is_unsigned |= meter.kvar_is_unsigned;
            let pairs = own.series_mut().into_iter().zip(meter.series_mut());
            for (series, more) in pairs.filter(|(_, more)| !more.is_empty()) {
                series.resize(before, f64::NAN);
                series.reserve_exact(more.len());
                series.append(more);
            }
        }

        let steps = self.steps();
        let all = self.meters.iter_mut().flat_map(Meter::series_mut);
        all.filter(|series| !series.is_empty()).for_each(|series| series.resize(steps, f64::NAN));
        if self.meters.len() > known {
            self.meters.sort_by_cached_key(|meter| (natural_order(&meter.id), meter.phase));
        }
    }
}
