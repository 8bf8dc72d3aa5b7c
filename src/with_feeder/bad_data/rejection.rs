//! The largest normalized residual test: solve a time step, leave out its worst reading, and solve again.

use super::residuals::{MeterResiduals, Reading, Residual, StepReport, Suspect, TAP_MOVED, examine};
use crate::base::linalg::{abs, vectorized};
use crate::readings::{HistoryTrust, SOUND_VOLTAGE};
use crate::with_feeder::wls::{MeasurementKind, Origin, Snapshot, Solver, Workspace};

/// How many readings may go, and which go before a step has been solved.
struct Settings {
    /// A bound on the work for one time step.
    max_refits: usize,
    /// No more than one reading in this many is left out. Beyond that the model is wrong, not the readings.
    readings_per_rejection: usize,
    /// A bad voltage barely moves the others, so up to one in this many goes at once.
    measurements_per_batch: usize,
    /// Those must have this share of the worst score. A smaller one may be only the worst one's effect.
    batch_score_share: f64,
    /// A power is wild if its history gives this logarithm of odds against it: 150 to 1.
    wild_odds: f64,
    /// Or if it is this many times both its rating and its usual size, which no service could carry.
    wild_power: f64,
}

const SETTINGS: Settings = Settings {
    max_refits: 40,
    readings_per_rejection: 4,
    measurements_per_batch: 30,
    batch_score_share: 0.5,
    wild_odds: 5.0,
    wild_power: 10.0,
};

/// How a fit begins.
#[derive(Clone, Copy)]
pub(super) enum Start<'a, 'b> {
    Cold,
    /// From another step's solution and factors.
    Warm(&'b Workspace<'a>),
    /// Cold, and without the readings that are far from their history or from the model.
    WithoutWild,
}

/// Solves a time step without its outliers; none if it has no reading or no solution.
pub(super) fn fit<'a>(
    solver: &Solver<'a>,
    trust: HistoryTrust,
    t: usize,
    workspace: &mut Workspace<'a>,
    start: Start<'a, '_>,
) -> Option<StepReport> {
    vectorized(
        #[inline(always)]
        || fit_inlined(solver, trust, t, workspace, start),
    )
}

#[inline(always)]
fn fit_inlined<'a>(
    solver: &Solver<'a>,
    trust: HistoryTrust,
    t: usize,
    workspace: &mut Workspace<'a>,
    start: Start<'a, '_>,
) -> Option<StepReport> {
    if !solver.observations.gather(t, &mut workspace.snapshot) {
        return None;
    }
    let mut report = StepReport::default();
    let mut wild_are_out = matches!(start, Start::WithoutWild);
    if wild_are_out {
        leave_out_wild(solver, t, &mut workspace.snapshot, &mut report);
    }
    match start {
        Start::Warm(other) => solver.start_warm(workspace, other),
        _ => solver.start_cold(&mut workspace.iterate),
    }

    let problem = solver.problem();
    let most_rejected = (problem.measurements.len() + problem.groups.len()) / SETTINGS.readings_per_rejection;
    let mut rejected_powers = Vec::new();
    for refit in 0.. {
        if !solver.solve(workspace) {
            if std::mem::replace(&mut wild_are_out, true) {
                return None;
            }
            leave_out_wild(solver, t, &mut workspace.snapshot, &mut report);
            solver.start_cold(&mut workspace.iterate);
            continue;
        }

        let suspects = examine(solver, trust, workspace, t, &mut report);
        if suspects.is_empty() || refit >= SETTINGS.max_refits || report.rejected.len() >= most_rejected {
            break;
        }
        leave_out_worst(solver, suspects, &mut workspace.snapshot, &mut report, &mut rejected_powers);
    }

    // The wide prior that replaces a power would hide how far off that is.
    for (meter, as_read) in rejected_powers {
        let power = Residual { fitted: report.meters[meter].power.fitted, ..as_read.power };
        report.meters[meter] = MeterResiduals { power, surprise: as_read.surprise, ..report.meters[meter] };
    }
    report.filled = workspace.snapshot.filled;
    report.taps = solver.solved(workspace).tap_steps(0);
    report.taps_moved = report
        .taps
        .iter()
        .zip(&workspace.snapshot.positions.taps)
        .any(|(found, given)| (found - given).abs() > TAP_MOVED);
    Some(report)
}

/// Leaves out the worst power, or a batch of the worst measurements. A bad power moves many voltages, so it goes
/// alone. Adds it to `rejected_powers` with the residual that it had.
fn leave_out_worst(
    solver: &Solver<'_>,
    mut suspects: Vec<Suspect>,
    snapshot: &mut Snapshot,
    report: &mut StepReport,
    rejected_powers: &mut Vec<(usize, MeterResiduals)>,
) {
    let problem = solver.problem();
    suspects.sort_by(|a, b| b.score.total_cmp(&a.score));
    let least_score = SETTINGS.batch_score_share * suspects[0].score;
    let in_batch = |suspect: &&Suspect| {
        matches!(suspect.reading, Reading::Measurement(_)) && suspect.score > least_score
    };
    let largest_batch = 1 + problem.measurements.len() / SETTINGS.measurements_per_batch;
    if matches!(suspects[0].reading, Reading::Swing { .. }) {
        // Neighbours are hard to tell apart, and no reading is lost if all of them may swing.
        suspects.retain(|own| matches!(own.reading, Reading::Swing { .. }));
        report.large_swings += 1;
    } else {
        suspects.truncate(suspects.iter().take_while(in_batch).count().clamp(1, largest_batch));
    }

    for suspect in suspects {
        match suspect.reading {
            Reading::Measurement(index) => {
                snapshot.measurements[index].used = false;
                report.rejected.push(problem.measurements[index].meter);
            }
            Reading::Swing { group, watts } => {
                snapshot.swings[group].variance +=
                    watts * watts * problem.groups[group].injections.len() as f64
            }
            Reading::Power { group, instead } => {
                let replaced = std::mem::replace(&mut snapshot.pseudo_measurements[group], instead);
                report.rejected_unconfirmed |= instead.origin == Origin::WidePrior;
                if let (Some(meter), Origin::Meter) = (problem.groups[group].meter, replaced.origin) {
                    report.rejected.push(meter);
                    rejected_powers.push((meter, report.meters[meter]));
                }
            }
        }
    }
}

/// Leaves out what could keep a step from converging: powers far from their history, voltages far from the model.
fn leave_out_wild(solver: &Solver<'_>, t: usize, snapshot: &mut Snapshot, report: &mut StepReport) {
    let (problem, observations) = (solver.problem(), &solver.observations);
    for (group, pseudo) in problem.groups.iter().zip(&mut snapshot.pseudo_measurements) {
        let (Some(meter), Origin::Meter) = (group.meter, pseudo.origin) else { continue };
        let size = abs(group.rated).max(observations.usual_size(meter));
        *pseudo = match problem.inputs.forecaster.surprise(meter, t) {
            Some(surprise) if surprise.odds > SETTINGS.wild_odds => {
                observations.forecast(group, meter, surprise.instead)
            }
            _ if abs(pseudo.mean) > SETTINGS.wild_power * size => {
                observations.wide_prior(group, observations.load_level(t))
            }
            _ => continue,
        };
        report.rejected.push(meter);
    }

    for (measurement, measured) in problem.measurements.iter().zip(&mut snapshot.measurements) {
        let is_voltage = measured.used && matches!(measurement.kind, MeasurementKind::Magnitude(_));
        if is_voltage && !SOUND_VOLTAGE.contains(&(measured.value / measurement.predict(&problem.start))) {
            measured.used = false;
            report.rejected.push(measurement.meter);
        }
    }
}
