//! What keeps an inverter's orders from jumping: between two solutions, and from one time step to the next.

use std::collections::VecDeque;

/// The share of a change that is made at first, where the script gives none.
const FIRST_SHARE: f64 = 0.5;

/// How that share adapts. The first row whose test holds adds its amount: whether the voltage's last move is
/// above or below this ratio to the one before, and the bound that the share has not yet reached.
struct Adaptation {
    is_above: bool,
    ratio: f64,
    bound: f64,
    amount: f64,
}

const fn slower(ratio: f64, bound: f64, amount: f64) -> Adaptation {
    Adaptation { is_above: true, ratio, bound, amount: -amount }
}

const fn faster(ratio: f64, amount: f64) -> Adaptation {
    Adaptation { is_above: false, ratio, bound: 0.9, amount }
}

const FOR_VARS: [Adaptation; 4] =
    [slower(0.8, 0.2, 0.1), slower(0.6, 0.2, 0.05), faster(0.2, 0.1), faster(0.4, 0.05)];
const FOR_WATTS: [Adaptation; 3] = [slower(0.9, 0.2, 0.1), slower(0.8, 0.1, 0.05), faster(0.2, 0.05)];

/// The shares of a change in vars and in watts that are made between two solutions.
#[derive(Clone, Debug)]
pub(super) struct Damping {
    vars: f64,
    watts: f64,
    last_move: Option<f64>,
}

impl Default for Damping {
    fn default() -> Self {
        Self { vars: FIRST_SHARE, watts: FIRST_SHARE, last_move: None }
    }
}

fn adapt(share: &mut f64, rows: &[Adaptation], last_move: &mut Option<f64>, voltage_move: f64) -> f64 {
    if let Some(before) = last_move.replace(voltage_move) {
        let holds = |row: &&Adaptation| match row.is_above {
            true => voltage_move > row.ratio * before && *share > row.bound,
            false => voltage_move < row.ratio * before && *share < row.bound,
        };
        *share += rows.iter().find(holds).map_or(0.0, |row| row.amount);
    }
    *share
}

impl Damping {
    pub fn for_vars(&mut self, voltage_move: f64) -> f64 {
        adapt(&mut self.vars, &FOR_VARS, &mut self.last_move, voltage_move)
    }

    pub fn for_watts(&mut self, voltage_move: f64) -> f64 {
        adapt(&mut self.watts, &FOR_WATTS, &mut self.last_move, voltage_move)
    }

    pub fn end_step(&mut self) {
        self.watts = FIRST_SHARE;
    }
}

/// How fast an aim may change over time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum RateLimit {
    None,
    /// A low-pass filter with this time constant in seconds.
    Lag(f64),
    /// Per unit per second.
    Ramp(f64),
}

/// An aim under a [`RateLimit`]: as it stands, and at the end of the last time step.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Limited {
    present: f64,
    last_step: f64,
}

impl Limited {
    pub fn towards(&mut self, aim: f64, limit: RateLimit, seconds: f64) -> f64 {
        self.present = match limit {
            RateLimit::None => aim,
            RateLimit::Lag(tau) => aim + (self.last_step - aim) * (-seconds / tau).exp(),
            RateLimit::Ramp(rate) => {
                aim.min(self.last_step + rate * seconds).max(self.last_step - rate * seconds)
            }
        };
        self.present
    }

    pub fn end_step(&mut self) {
        self.last_step = self.present;
    }
}

/// The mean voltage of the last time steps.
#[derive(Clone, Debug, Default)]
pub(super) struct RollingMean {
    values: VecDeque<f64>,
    sum: f64,
}

impl RollingMean {
    /// OpenDSS keeps one step more than fit in the window, but no more than the window has seconds.
    pub fn add(&mut self, value: f64, window: f64, step: f64) {
        self.values.push_back(value);
        self.sum += value;
        if self.values.len() as f64 > ((window / step).floor() + 1.0).min(window) {
            self.sum -= self.values.pop_front().unwrap_or_default();
        }
    }

    pub fn value(&self) -> Option<f64> {
        Some(self.sum / self.values.len() as f64).filter(|mean| mean.is_normal())
    }
}
