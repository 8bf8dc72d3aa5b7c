//! The channels and the records under one switching, and the choice among switchings.
//!
//! ```text
//! repeat:  mend the channels that the feeder, as corrected so far, proves faulty
//!          if the records then fit, stop
//!          search them for faults
//! until the channels stay as they were
//! ```

use super::LEAST_STEPS;
use super::carried::{Carried, Records};
use super::outcome::{self, Effort, Outcome, hold_against};
use super::switching::{
    self, Candidates, Opening, Switching, TOLL_CALIBRATED, TOLL_UNTESTED, with_disabled_ties,
};
use super::witness::FeederWitness;
use crate::base::error::Result;
use crate::estimation::RetrieveOptions;
use crate::exports::Audit;
use crate::grid::flow::State;
use crate::readings::faults::channels::{self, Mended, Standing};
use crate::readings::faults::gate::PROOF;
use crate::readings::{CleanReadings, Forecaster};
use crate::with_feeder::wls::Inputs;

/// A bound on the work: how often the records are searched under one switching.
const MOST_SEARCHES: usize = 3;

/// And how often the switches are searched on a feeder that is calibrated.
const MOST_LOOKS: usize = 3;

/// The logarithm of the odds against a wrong switch before any reading: the records of one feeder in thirty have one.
const SWITCHING_RARITY: f64 = 3.4;

/// How many more faults records that are not tested may prove: first one, since a second may only be their own error.
const UNTESTED_FAULTS: [usize; 2] = [1, 3];

/// Mends the channels and holds them against the records, in turns.
fn mend_and_search<'a>(
    records: Records<'_>,
    readings: &'a CleanReadings,
    witness: &FeederWitness<'_>,
    fits: impl Fn(&CleanReadings) -> bool,
    hold: impl Fn(&CleanReadings) -> Result<Outcome>,
) -> Result<(Mended<'a>, Outcome)> {
    let mut mended = channels::mend(readings, &mut witness.with(records, Standing::Untested));
    let mut outcome = hold(&mended.readings);

    // Wrong phases can pass for faults of channels, and readings that are mended for those fit no model.
    if outcome.as_ref().map_or(true, Outcome::has_general_misfit) {
        let cautious = channels::mend(readings, &mut witness.with(records, Standing::Refuted));
        if !cautious.agrees_with(&mended) {
            outcome = hold(&cautious.readings);
            mended = cautious;
        }
    }
    let mut outcome = outcome?;

    // What the records would prove if they were exact stands if it explains a misfit. It also stands if the records then fit
    // as they are, and it is likelier than all that the search has found: many wrong impedances can make up for one meter.
    let of_corrections = PROOF * outcome.calibrated.as_ref().map_or(0, |own| own.findings.len()) as f64;
    let may_explain = outcome.has_misfit() || (mended.has_unproven && outcome.calibrated.is_none());
    let tries = if may_explain { 2 } else { usize::from(of_corrections > 2.0 * PROOF) };
    let mut tried = None::<Mended<'_>>;
    for more in UNTESTED_FAULTS.into_iter().take(tries) {
        let rival = channels::mend_within(
            readings,
            &mut witness.with(records, Standing::Exact),
            mended.faults.len() + more,
        );
        let is_likelier = || rival.rarity() < mended.rarity() + of_corrections && fits(&rival.readings);
        if !rival.agrees_with(tried.as_ref().unwrap_or(&mended))
            && (may_explain || is_likelier())
            && let Ok(its) = hold(&rival.readings)
            && !its.has_misfit()
        {
            (mended, outcome) = (rival, its);
            break;
        }
        tried = Some(rival);
    }

    for _ in 1..MOST_SEARCHES {
        let standing = match outcome.has_misfit() {
            true if outcome.has_general_misfit() => Standing::Refuted,
            _ if outcome.calibrated.is_none() => break,
            false if readings.steps() >= LEAST_STEPS => Standing::Exact,
            _ => Standing::Untested,
        };
        let corrected = outcome.calibrated.as_ref().map_or(records, |own| own.records());
        let again = channels::mend(readings, &mut witness.with(corrected, standing));

        let has_settled = again.agrees_with(&mended);
        mended = again;
        if has_settled {
            break;
        }
        outcome = hold(&mended.readings)?;
    }
    Ok((mended, outcome))
}

/// What all attempts start from.
#[derive(Clone, Copy)]
pub(super) struct Given<'a, 'b> {
    pub records: Records<'b>,
    pub readings: &'a CleanReadings,
    pub options: &'b RetrieveOptions,
    pub effort: Effort,
    pub witness: &'b FeederWitness<'b>,
    /// Whether these records fit these readings, if that is known.
    pub fits: Option<bool>,
}

pub(super) struct Attempt<'a> {
    pub switching: Switching,
    /// The records under it; none if it is empty.
    pub switched: Option<(State, Carried)>,
    pub mended: Mended<'a>,
    pub outcome: Outcome,
}

impl<'a> Attempt<'a> {
    pub fn new(given: Given<'a, '_>, switching: Switching) -> Result<Self> {
        let Given { readings, options, effort, .. } = given;
        let switched = (!switching.is_empty())
            .then(|| switching.apply(given.records, readings.timeline()))
            .transpose()?;
        let records = switched
            .as_ref()
            .map_or(given.records, |(state, carried)| Records { state, carried: Some(carried) });

        let fits = |readings: &CleanReadings| {
            let inputs =
                Inputs { state: records.state, readings, forecaster: &Forecaster::new(readings), options };
            records
                .assumptions(inputs, &mut Audit::default())
                .is_ok_and(|own| outcome::fits(records, inputs, &own))
        };
        let (mended, outcome) = mend_and_search(records, readings, given.witness, fits, |mended| {
            let is_as_given = switching.is_empty() && std::ptr::eq(mended, readings);
            hold_against(records, mended, options, effort, given.fits.filter(|_| is_as_given))
        })?;
        Ok(Self { switching, switched, mended, outcome })
    }

    /// Hands `work` the records and the readings as it has corrected them.
    fn with_corrected<R>(&self, given: Given<'_, '_>, work: impl FnOnce(Records<'_>, Inputs<'_>) -> R) -> R {
        let switched =
            self.switched.as_ref().map(|(state, carried)| Records { state, carried: Some(carried) });
        let records =
            self.outcome.calibrated.as_ref().map(|own| own.records()).or(switched).unwrap_or(given.records);
        let readings = &*self.mended.readings;
        work(
            records,
            Inputs {
                state: records.state,
                readings,
                forecaster: &Forecaster::new(readings),
                options: given.options,
            },
        )
    }

    /// Whether it explains the readings, and does so better than another where their switchings differ.
    fn is_proven_against(&self, other: &Self, given: Given<'_, '_>) -> bool {
        let steps = self.switching.differences(&other.switching, given.readings.steps());
        let sampling = self.with_corrected(given, |records, _| records.carried?.sampling);
        let costs = |attempt: &Self| {
            attempt
                .with_corrected(given, |records, inputs| switching::costs(records, inputs, sampling, &steps))
        };

        // A line of ten times its impedance is as good as open, but a record is seldom so wrong.
        let rarity = |attempt: &Self| attempt.outcome.calibrated.as_ref().map_or(0.0, |own| own.rarity);
        let is_likelier = rarity(other) - rarity(self) > SWITCHING_RARITY + PROOF;

        let explains = !self.outcome.has_general_misfit() || self.switching.is_decisive();
        explains
            && match (costs(self), costs(other)) {
                (Ok(own), Ok(other)) => {
                    switching::is_proven(&own, &other, given.readings.meters().len(), is_likelier)
                }
                (own, _) => own.is_ok(),
            }
    }

    /// Under the switching that the readings prove, which is most often none.
    ///
    /// A wrong switch spoils every other correction, so it is looked for first. A small one hides among the other faults,
    /// so it is looked for again once those are corrected.
    pub fn with_best_switching(given: Given<'a, '_>) -> Result<Self> {
        let (readings, state) = (given.readings, &with_disabled_ties(given.records.state));
        let inputs =
            Inputs { state, readings, forecaster: &Forecaster::new(readings), options: given.options };
        let records = Records { state, ..given.records };
        let assumptions = records.assumptions(inputs, &mut Audit::default())?;
        let candidates = Candidates::new(state, &assumptions, Opening::Switches);

        let first = Switching::find(&candidates, records, inputs, TOLL_UNTESTED)?;
        let (mut tried, as_recorded) = (vec![first.clone()], || Self::new(given, Switching::default()));
        let mut best = match Self::new(given, first.clone()) {
            Err(_) if !first.is_empty() => return as_recorded(),
            attempt => attempt?,
        };

        if !first.is_empty()
            && !first.is_decisive()
            && (first.is_lasting() || best.outcome.has_general_misfit())
        {
            tried.push(Switching::default());
            best = as_recorded().ok().filter(|rival| !best.is_proven_against(rival, given)).unwrap_or(best);
        }

        best = best.after_further_looks(&candidates, &mut tried, given)?;
        if best.outcome.has_misfit() {
            let with_any_line = Candidates::new(state, &assumptions, Opening::AnyLine);
            if with_any_line.count() > candidates.count() {
                best = best.after_further_looks(&with_any_line, &mut tried, given)?;
            }
        }
        Ok(best)
    }

    /// Itself, or a better attempt under a switching that has not been `tried`.
    ///
    /// Impedances that were fitted across an unknown switching lie between its states, and so may show a switching that is only
    /// nearly right. The feeder that is calibrated under that one shows the right one.
    fn after_further_looks(
        mut self,
        candidates: &Candidates,
        tried: &mut Vec<Switching>,
        given: Given<'a, '_>,
    ) -> Result<Self> {
        let mut unproven = None::<Self>;
        for _ in 0..MOST_LOOKS {
            let found = unproven.as_ref().unwrap_or(&self).with_corrected(given, |records, inputs| {
                Switching::find(candidates, records, inputs, TOLL_CALIBRATED)
            })?;
            if tried.contains(&found) {
                break;
            }
            tried.push(found.clone());
            let Ok(rival) = Self::new(given, found) else { break };

            // The records need no proof.
            let wins = match rival.switching.is_empty() {
                true => !self.is_proven_against(&rival, given),
                false => rival.is_proven_against(&self, given),
            };
            (self, unproven) = if wins { (rival, None) } else { (self, Some(rival)) };
        }
        Ok(self)
    }
}
