//! What a figure comes to over time, in memory that does not grow with it.

use super::Figure;

/// The largest of some figures, with its time step and what else is to be known of it.
#[derive(Clone, Copy)]
pub(super) struct Peak<T = ()> {
    pub figure: Figure,
    pub step: Option<usize>,
    pub about: T,
}

impl<T: Default> Default for Peak<T> {
    fn default() -> Self {
        Self { figure: Figure::NONE, step: None, about: T::default() }
    }
}

impl<T> Peak<T> {
    pub fn offer(&mut self, figure: Figure, step: usize, about: T) {
        if figure.value > self.figure.value || (self.step.is_none() && !figure.value.is_nan()) {
            *self = Self { figure, step: Some(step), about };
        }
    }
}

/// A sum over the time steps. Its sigma is the sum of theirs, as if every error lasted. That is an upper bound, and
/// near the truth, since a meter's gain, a wrong impedance and the mean of an unmetered load all do last.
#[derive(Clone, Copy, Default)]
pub(super) struct Sum(pub Figure);

impl Sum {
    pub fn add(&mut self, more: Figure) {
        if !more.value.is_nan() {
            self.0.value += more.value;
            self.0.sigma += more.sigma;
        }
    }

    /// Counts a step at which a figure is over a limit. The sigma is half of the steps within one sigma of that.
    pub fn count_over(&mut self, figure: Figure, limit: f64) {
        let is_near = (figure.value - limit).abs() < figure.sigma;
        self.add(Figure { value: f64::from(figure.value > limit), sigma: 0.5 * f64::from(is_near) });
    }
}
