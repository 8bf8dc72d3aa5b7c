//! The angles of long readings, put together from those of their seasons.

use rustc_hash::FxHashMap;

use super::learned::WHEN_LEARNED;
use super::{Angles, MeterFit};
use crate::estimation::PortEstimate;
use crate::exports::{Audit, TapSeries};
use crate::readings::faults::{self, ModelFinding};

/// The time steps of the readings at which a finding holds.
fn steps_of(finding: &ModelFinding, times: &[String]) -> std::ops::Range<usize> {
    let step = |time: &Option<String>| times.iter().position(|own| Some(own) == time.as_ref());
    step(&finding.from).unwrap_or(0)..step(&finding.until).map_or(times.len(), |last| last + 1)
}

impl Angles {
    /// Says in each warning which season it is about, unless it is about the files or the learned network.
    pub(super) fn mark_as_season(&mut self, of_files: &Audit) {
        self.is_seasonal = true;
        let times = &self.of_readings.texts;
        let dates = [0, times.len() - 1].map(|step| times[step].clone());
        for finding in &mut self.audit.findings {
            if !of_files.findings.contains(finding) && !finding.message.starts_with(WHEN_LEARNED) {
                finding.set_dates(dates.clone());
            }
        }
    }

    /// Adds the season that follows.
    pub(super) fn append(&mut self, mut later: Self) {
        self.append_values(&later);
        self.append_taps(&later);
        self.append_findings(&later);

        let before = self.of_readings.texts.len();
        let fits = [(before, std::mem::take(&mut self.fits)), (later.of_readings.texts.len(), later.fits)];
        self.fits = MeterFit::pooled(fits);

        // A meter has no place only if it has none in any season.
        later.unplaced.retain(|(name, _)| self.unplaced.iter().all(|(known, _)| known != name));
        self.unplaced.extend(later.unplaced);
        self.unplaced.retain(|(name, _)| !self.meters.contains(name));

        self.audit.leave_out_as(&later.audit, |t| Some(before + t));
        self.audit.merge(later.audit);
        self.timeline.append(later.timeline);
        self.of_readings.append(later.of_readings);
    }

    fn append_values(&mut self, later: &Self) {
        let known = self.meters.len();
        let mut places = FxHashMap::from_iter(self.meters.iter().cloned().zip(0..));
        let mut place_of = |name: &String| {
            *places.entry(name.clone()).or_insert_with(|| {
                self.meters.push(name.clone());
                self.meters.len() - 1
            })
        };
        let later_places = Vec::from_iter(later.meters.iter().map(&mut place_of));

        let count = self.meters.len();
        if count > known {
            let new = std::iter::repeat_n(PortEstimate::NONE, count - known);
            self.values =
                self.values.chunks(known).flat_map(|own| own.iter().copied().chain(new.clone())).collect();
        }
        for of_step in later.values.chunks(later.meters.len()) {
            let first = self.values.len();
            self.values.resize(first + count, PortEstimate::NONE);
            later_places.iter().zip(of_step).for_each(|(place, value)| self.values[first + place] = *value);
        }
    }

    /// A regulator is in its usual position through a season that does not show it.
    fn append_taps(&mut self, later: &Self) {
        let before = self.times().len();
        for TapSeries { regulator, steps } in &later.taps {
            let known =
                self.taps.iter().position(|tap| tap.regulator == *regulator && tap.steps.len() == before);
            match known {
                Some(index) => self.taps[index].steps.extend(steps),
                None => {
                    let steps = [vec![0.0; before], steps.clone()].concat();
                    self.taps.push(TapSeries { regulator: regulator.clone(), steps });
                }
            }
        }
        self.taps.iter_mut().for_each(|tap| tap.steps.resize(before + later.times().len(), 0.0));
    }

    /// A fault that lasts from one season into the next is one finding.
    fn append_findings(&mut self, later: &Self) {
        let (times, later_times) = (&self.of_readings.texts, &later.of_readings.texts);
        let mut dated = Vec::from_iter(self.findings.drain(..).map(|own| (steps_of(&own, times), own)));
        for finding in &later.findings {
            let steps = steps_of(finding, later_times);
            let steps = times.len() + steps.start..times.len() + steps.end;
            let goes_on = dated.iter_mut().find(|(known_steps, known)| {
                known_steps.end == steps.start
                    && (known.wording, &known.element, &known.found)
                        == (finding.wording, &finding.element, &finding.found)
            });
            match goes_on {
                Some((known_steps, _)) => known_steps.end = steps.end,
                None => dated.push((steps, finding.clone())),
            }
        }

        let all_times = [times.as_slice(), later_times].concat();
        self.findings = dated.into_iter().map(|(steps, own)| own.during(&steps, &all_times)).collect();
        faults::rank(&mut self.findings);
    }
}
