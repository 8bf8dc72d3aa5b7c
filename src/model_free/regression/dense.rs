//! The regression with every entry of `G` free. It assumes nothing of the feeder, and so is exact on exact readings,
//! but it needs more steps than twice the meters. The notation is that of the [parent module](super).
//!
//! ```text
//! repeat:  X = [h, h tap, Re I, Im I] at the present angles
//!          regress v cos θ on X, and screen the readings against the residuals
//!          sin θ = Im(G I) / v
//! ```

use faer::{Mat, MatRef};

use super::{Fit, LearnedNetwork, NormalEquations, Regressors, Samples, Screen, Structure};
use crate::base::error::Undetermined;
use crate::base::linalg::{C, product};
use crate::estimation::{EstimationError, RetrieveOptions};

/// Changes are the root mean square of those of `sin θ`, and spreads are per unit.
struct Settings {
    /// It is tried with up to this many columns. Its work grows with their square.
    most_columns: usize,
    /// And with at least this many rows for each, since its spreads are not to be trusted with fewer.
    rows_per_column: usize,
    /// It usually settles in under ten.
    max_rounds: usize,
    /// A change under this share of the residuals' spread no longer matters.
    tolerance_per_spread: f64,
    /// After this many rounds, screening may go on changing its mind, and a change that stalls is as good as none.
    patient_rounds: usize,
    /// It stalls if it keeps this share from one round to the next.
    stall: f64,
    /// What the normal equations resolve.
    rounding: f64,
    /// In the last round a change of this size, 0.006 degrees, is accepted.
    last_tolerance: f64,
    /// Screening has settled if it changes its mind on no more than one reading in this many.
    readings_per_change: usize,
}

const SETTINGS: Settings = Settings {
    most_columns: 800,
    rows_per_column: 2,
    max_rounds: 60,
    tolerance_per_spread: 0.03,
    patient_rounds: 8,
    stall: 0.7,
    rounding: 1e-7,
    last_tolerance: 1e-4,
    readings_per_change: 20_000,
};

#[derive(Clone, Debug)]
pub(crate) struct Dense {
    /// A row for each current of the design, and a column for each voltmeter.
    pub coefficients: Mat<f64>,
    /// Lower triangular. A prediction at the design row `x` has the variance `spread² |whitening x|²`.
    pub whitening: Mat<f64>,
}

/// The currents of a design, each turned by a quarter. At those the coefficients give `Im(G I)`.
fn turned(currents: MatRef<'_, f64>) -> Mat<f64> {
    Mat::from_fn(currents.nrows(), currents.ncols(), |row, k| {
        if k % 2 == 0 { currents[(row, k + 1)] } else { -currents[(row, k - 1)] }
    })
}

/// The sum of squares of each row.
fn row_squares(matrix: &Mat<f64>) -> Vec<f64> {
    let mut sums = vec![0.0; matrix.nrows()];
    for column in matrix.col_iter() {
        sums.iter_mut().zip(column.iter()).for_each(|(sum, x)| *sum += x * x);
    }
    sums
}

impl Dense {
    fn first_current(&self) -> usize {
        self.whitening.nrows() - self.coefficients.nrows()
    }

    fn currents<'a>(&self, design: &'a Mat<f64>) -> MatRef<'a, f64> {
        design.subcols(self.first_current(), self.coefficients.nrows())
    }

    /// As [`Structure::rises`].
    pub(super) fn rises(&self, design: &Mat<f64>) -> Mat<f64> {
        let currents = self.currents(design);
        product(faer::concat![[currents], [turned(currents)]], &self.coefficients)
    }

    /// For each row of a design, the variance of the predicted voltage in units of that of the noise.
    pub(super) fn voltage_leverages(&self, design: &Mat<f64>) -> Vec<f64> {
        row_squares(&product(
            design.subcols(0, self.whitening.ncols()),
            &self.whitening.transpose().to_owned(),
        ))
    }

    /// The same for the angle.
    pub(super) fn angle_leverages(&self, design: &Mat<f64>) -> Vec<f64> {
        row_squares(&product(
            turned(self.currents(design)),
            &self.currents(&self.whitening).transpose().to_owned(),
        ))
    }

    /// The same for the voltage that one load's current gives.
    pub fn leverage_of(&self, load: usize, current: C) -> f64 {
        let columns = self.currents(&self.whitening);
        (columns.col(2 * load) * current.re + columns.col(2 * load + 1) * current.im).squared_norm_l2()
    }
}

pub(crate) struct DenseFit {
    pub fit: Fit,
    /// As [`NormalEquations::independent_shares`].
    pub independent_shares: Vec<f64>,
}

impl DenseFit {
    /// Whether the readings are enough for it, and show both parts of every current.
    pub fn is_possible(regressors: &Regressors, samples: &Samples) -> bool {
        regressors.columns() <= SETTINGS.most_columns
            && samples.rows() >= SETTINGS.rows_per_column * regressors.columns()
            && regressors.loads.iter().all(|load| !load.fixed)
    }

    /// One regression at the samples' present angles. `noise` is the usual spread of its residuals, roughly.
    pub fn new(regressors: &Regressors, samples: &Samples, noise: f64) -> Result<Self, EstimationError> {
        // It is for exact readings, in which equal powers are truly equal.
        let mut regressors = Regressors { supplies: Vec::new(), ..regressors.clone() };
        regressors.loads.iter_mut().for_each(|load| load.of_total.clear());
        let (design, sources) = (samples.design(&regressors, 0..samples.rows()), regressors.first_current());
        let normal = NormalEquations::new(sources, &design, noise)?;

        // The targets lack the head's voltage, so that rounding stays small.
        let targets = Mat::from_fn(samples.rows(), regressors.voltmeters.len(), |row, k| {
            samples.in_phase(row, k) - samples.head[row]
        });
        let mut coefficients = normal.solve(&design, &targets);
        let residuals = targets - product(&design, &coefficients);
        coefficients.row_mut(0).iter_mut().for_each(|of_head| *of_head += 1.0);

        let network = LearnedNetwork::from_coefficients(regressors, &coefficients, normal.whitening());
        let mut fit = Fit { network, residuals, spreads: Vec::new() };
        fit.measure_spreads(samples, design.ncols() as f64);
        Ok(Self { fit, independent_shares: normal.independent_shares })
    }

    /// Repeats it until the angles settle.
    pub fn settle(
        mut self,
        samples: &mut Samples,
        options: &RetrieveOptions,
        screen: Screen,
    ) -> Result<Self, EstimationError> {
        let mut last_change = f64::INFINITY;
        for round in 0..SETTINGS.max_rounds {
            options.progress.report(&format!("fitting every impedance freely, round {}", round + 1));
            let decisions_changed = self.fit.screen(samples, screen, last_change, options);
            let change = self.fit.network.update_angles(samples, &mut self.fit.residuals);
            self = Self::new(&self.fit.network.regressors, samples, self.fit.usual_spread())?;

            let screening_settled =
                decisions_changed * SETTINGS.readings_per_change <= self.fit.spreads.len() * samples.rows();
            if angles_settled(round, change, last_change, self.fit.usual_spread())
                && (screening_settled || round > SETTINGS.patient_rounds)
            {
                return Ok(self);
            }
            last_change = change;
        }
        Err(Undetermined::AnglesDoNotSettle.into())
    }
}

impl LearnedNetwork {
    /// From a row for each column of the design, and a column for each voltmeter.
    pub fn from_coefficients(regressors: Regressors, coefficients: &Mat<f64>, whitening: Mat<f64>) -> Self {
        let (no_load, of_currents) = coefficients.as_ref().split_at_row(regressors.first_current());
        let dense = Some(Dense { coefficients: of_currents.to_owned(), whitening });
        Self { regressors, no_load: no_load.to_owned(), structure: Structure::default(), dense }
    }
}

fn angles_settled(round: usize, change: f64, last_change: f64, spread: f64) -> bool {
    let stalled = round > SETTINGS.patient_rounds && change > SETTINGS.stall * last_change;
    change < SETTINGS.tolerance_per_spread * spread
        || (stalled && change < spread.max(SETTINGS.rounding))
        || (round + 1 == SETTINGS.max_rounds && change < SETTINGS.last_tolerance)
}
