//! The times at which the voltages of several meters jump for no metered reason, and stay: the mark of a switching.
//!
//! Load with no meter and a wandering source move the residuals too, but by as much in one hour as in another. A jump
//! stands out from all the other changes of its meters.

use std::ops::Range;

use rayon::prelude::*;

use super::Regression;
use crate::base::linalg::{median, robust_spread};

struct Settings {
    /// The rows whose median is a level, which gross errors then do not move.
    block: usize,
    /// With fewer blocks the usual change is not known.
    least_blocks: usize,
    /// A jump is this many usual changes.
    times_usual: f64,
    /// Or only this many, if the level over so many blocks after it differs as much from that before: a day each.
    times_usual_if_lasting: f64,
    lasting_blocks: usize,
    /// And this many times the stated noise, or it would not matter to the angles.
    times_noise: f64,
    /// It shows at this many voltmeters. At fewer it is rather a fault of theirs.
    least_meters: usize,
    /// What moves more often than once in this many rows is a regulator or a capacitor on its control.
    rows_per_move: usize,
}

const SETTINGS: Settings = Settings {
    block: 8,
    least_blocks: 12,
    times_usual: 8.0,
    times_usual_if_lasting: 3.0,
    lasting_blocks: 12,
    times_noise: 2.0,
    least_meters: 3,
    rows_per_move: 48,
};

/// The columns of the recovered regulators that move so seldom that they may stand for a switching.
fn seldom_taps(Regression { regressors, samples, options, .. }: Regression<'_>) -> Vec<usize> {
    let moves = |steps: &[f64]| steps.windows(2).filter(|pair| pair[0] != pair[1]).count();
    let recovered = regressors.tap_columns().zip(&samples.taps).skip(options.taps.series.len());
    recovered
        .filter(|(_, steps)| SETTINGS.rows_per_move * moves(steps) < steps.len())
        .map(|own| own.0)
        .collect()
}

/// For each jump, in order, the time steps within which it lies.
pub(crate) fn jumps(regression: Regression<'_>) -> Vec<Range<usize>> {
    let Regression { samples, fit, options, .. } = regression;
    let (blocks, taps) = (samples.rows() / SETTINGS.block, seldom_taps(regression));
    if blocks < SETTINGS.least_blocks || fit.spreads.len() < SETTINGS.least_meters {
        return Vec::new();
    }

    // Whether the change across each block is a jump.
    let of_voltmeter = |k: usize| {
        let unexplained = |row: usize| {
            let of_taps = taps.iter().map(|&tap| fit.network.no_load[(tap, k)] * samples.source(row, tap));
            samples.residual_as_read(&fit.residuals, row, k) + of_taps.sum::<f64>()
        };
        let level =
            |block: usize| median((block * SETTINGS.block..(block + 1) * SETTINGS.block).map(unexplained));
        let levels = Vec::from_iter((0..blocks).map(level));
        let change = |block: usize| levels[block + 2] - levels[block];
        let usual = robust_spread((0..blocks - 2).map(change));

        let lasts = |block: usize| {
            let before = &levels[(block + 1).saturating_sub(SETTINGS.lasting_blocks)..=block];
            let after = &levels[block + 2..blocks.min(block + 2 + SETTINGS.lasting_blocks)];
            let shift = median(after.iter().copied()) - median(before.iter().copied());
            shift * change(block).signum() > SETTINGS.times_usual_if_lasting * usual
        };
        let is_jump = |block: usize| {
            let size = change(block).abs();
            size > SETTINGS.times_noise * options.voltage_noise
                && size > SETTINGS.times_usual_if_lasting * usual
                && (size > SETTINGS.times_usual * usual || lasts(block))
        };
        Vec::from_iter((0..blocks - 2).map(is_jump))
    };
    let of_voltmeters: Vec<Vec<bool>> = (0..fit.spreads.len()).into_par_iter().map(of_voltmeter).collect();
    let jumps_at =
        |block: usize| of_voltmeters.iter().filter(|own| own[block]).count() >= SETTINGS.least_meters;

    let runs = crate::readings::faults::spans::runs_where(blocks - 2, jumps_at);
    let step = |block: usize| samples.steps[block * SETTINGS.block + SETTINGS.block / 2];
    let are_few = SETTINGS.rows_per_move * runs.len() < samples.rows();
    runs.iter().filter(|_| are_few).map(|run| step(run.start)..step(run.end + 1)).collect()
}
