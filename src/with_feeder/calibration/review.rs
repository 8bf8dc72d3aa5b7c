//! Readings held against a feeder, from coarse to fine:
//!
//! ```text
//! put in the services that the records lack, and take out what has no supply
//! if the records do not fit, move the customers who are on another transformer, and find what was switched
//! mend the channels, and search the records
//! ```

use super::attempt::{Attempt, Given};
use super::carried::{Carried, Records};
use super::doubt::Doubt;
use super::outcome::{self, Calibrated, Effort, Outcome};
use super::switching::{Outages, Switching};
use super::witness::FeederWitness;
use super::{connections, services};
use crate::base::error::Result;
use crate::estimation::RetrieveOptions;
use crate::exports::Audit;
use crate::grid::flow::State;
use crate::readings::faults::channels::{self, LastingFault, Role, Witness};
use crate::readings::faults::gate::LEAST_SPAN;
use crate::readings::faults::{self, ModelFinding};
use crate::readings::{CleanReadings, Forecaster};
use crate::with_feeder::placement::Placements;
use crate::with_feeder::wls::{Assumptions, Inputs};

pub(crate) struct Review {
    /// With their channels mended.
    pub readings: CleanReadings,
    /// The most harmful of each kind first.
    pub findings: Vec<ModelFinding>,
    /// The factors that later readings will need too.
    pub lasting: Vec<LastingFault>,
    /// None if the records stand as they are.
    pub calibrated: Option<Calibrated>,
    /// The feeder with its services and its switches as they really are, if that is not as recorded.
    rewired: Option<State>,
    /// What it then carries, if something was switched.
    switched: Option<Carried>,
    /// Of the feeder before any search: as it was carried or mapped, or as the steps are too few to test it.
    doubt: Option<Doubt>,
}

impl Review {
    /// The feeder on which to estimate, given the one that was reviewed.
    pub fn records<'a>(&'a self, reviewed: Records<'a>) -> Records<'a> {
        let uncorrected = Records {
            state: self.rewired.as_ref().unwrap_or(reviewed.state),
            carried: self.switched.as_ref().or(reviewed.carried),
        };
        self.calibrated.as_ref().map_or(uncorrected, Calibrated::records)
    }

    /// For those records, with each regulator estimated over the steps at which its log does not hold.
    pub fn assumptions(
        &self,
        records: Records<'_>,
        inputs: Inputs<'_>,
        audit: &mut Audit,
    ) -> Result<Assumptions> {
        let mut assumptions = records.assumptions(inputs, audit)?;
        for (branch, steps) in self.calibrated.iter().flat_map(|own| &own.unlogged) {
            assumptions.taps.iter_mut().filter(|tap| tap.branch == *branch).for_each(|tap| tap.unlog(steps));
        }
        Ok(assumptions)
    }

    /// What is not known about them; none if they are taken as right.
    pub fn doubt(&self) -> Option<&Doubt> {
        self.calibrated.as_ref().and_then(|own| own.carried.doubt.as_ref()).or(self.doubt.as_ref())
    }
}

/// Finds what is wrong with some clean readings and with the records, and warns of it. `audit` is that of cleaning.
pub(crate) fn review(
    records: Records<'_>,
    mut readings: CleanReadings,
    options: &RetrieveOptions,
    effort: Effort,
    audit: &mut Audit,
) -> Result<Review> {
    options.check(readings.meters())?;
    options.progress.report("checking the meters");
    let carried_faults = records.carried.map_or(&[][..], |carried| &carried.channels);
    LastingFault::mend_all(carried_faults, &mut readings);

    let extended = match records.can_be_corrected() {
        true => services::add_missing(records.state, &mut readings, audit)?,
        false => None,
    };
    let records = Records { state: extended.as_ref().map_or(records.state, |own| &own.state), ..records };
    records.state.topology().nodes_named(&options.nodes)?;

    let witness = FeederWitness::new(records, &readings, options)?;
    let mut findings =
        channels::screen(&mut readings, audit, |meter| witness.expectation(meter).role == Role::Supply);

    let inputs = Inputs {
        state: records.state,
        readings: &readings,
        forecaster: &Forecaster::new(&readings),
        options,
    };
    let placements = Placements::new(records.state, readings.meters(), &mut Audit::default())?;
    let with_outages =
        Outages::find(inputs, &placements).map(|outages| outages.take_over(records, &mut findings));
    let records = Records { carried: with_outages.as_ref().or(records.carried), ..records };

    let assumptions = records.assumptions(inputs, &mut Audit::default())?;
    let fits = outcome::fits(records, inputs, &assumptions);
    let may_be_rewired =
        !fits && !options.trust_feeder && records.can_be_corrected() && readings.steps() >= LEAST_SPAN;

    let (moved, of_moves) = may_be_rewired
        .then(|| connections::correct(inputs, &assumptions.placements))
        .transpose()?
        .flatten()
        .unzip();
    findings.extend(of_moves.into_iter().flatten());
    let records = Records { state: moved.as_ref().map_or(records.state, |own| &own.state), ..records };

    let given = Given {
        records,
        readings: &readings,
        options,
        effort,
        witness: &witness,
        fits: moved.is_none().then_some(fits),
    };
    let Attempt { switching, switched, mended, outcome } = if may_be_rewired {
        Attempt::with_best_switching(given)?
    } else {
        Attempt::new(given, Switching::default())?
    };

    let mut edits: String = extended.iter().chain(&moved).map(|own| own.edits.as_str()).collect();
    if let Some((state, _)) = &switched {
        findings.extend(switching.findings(Inputs { state, ..inputs }, &placements));
        edits += &switching.edits(records.state, state);
    }

    let (changed, faults) = mended.into_parts();
    let readings = changed.unwrap_or(readings);

    let mut lasting = carried_faults.to_vec();
    for fault in &faults {
        fault.mark(&readings, audit);
        findings.extend(fault.findings(&readings));
        lasting.extend(fault.lasting(&readings));
    }
    let Outcome { mut calibrated, doubt, said } = outcome;
    calibrated.iter_mut().for_each(|own| own.edits.insert_str(0, &edits));
    findings.extend(calibrated.iter_mut().flat_map(|own| std::mem::take(&mut own.findings)));

    faults::rank(&mut findings);
    faults::warn_of(&findings, audit);
    said.into_iter().for_each(|diagnosis| diagnosis.record(audit));
    calibrated.iter().for_each(|own| own.summary.record(own.carried.meters.len(), audit));

    let (state, switched) = switched.unzip();
    let rewired = state.or(moved.or(extended).map(|own| own.state));
    Ok(Review {
        readings,
        findings,
        lasting,
        calibrated,
        rewired,
        switched: switched.or(with_outages),
        doubt,
    })
}
