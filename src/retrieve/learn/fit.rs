//! The regression, repeated until the angles settle.

use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Mat, Par, Side};

use super::series::Series;
use super::{Learned, Terms, causes, prior, recover, shrink};
use crate::error::{Error, Result, some_of};
use crate::linalg::{mean, median, product};
use crate::meters::{Audit, Cause, CleanReadings, TapSeries};
use crate::retrieve::RetrieveOptions;

const MAX_ROUNDS: usize = 60;
const MAX_LOADS: usize = 5000;

/// Steps beyond the number of unknowns, without which the residuals say nothing.
const SPARE_STEPS: usize = 10;

/// A current with no more than this share of its own moves only as the voltages do.
const ECHO: f64 = 5e-3;

/// Normal equations on columns of equal size. They lose half the digits, which leaves 1e-8.
pub(super) struct Normal {
    /// The Cholesky factor of the scaled Gram matrix.
    pub lower: Mat<f64>,
    /// The factor on each column; zero for one that is left out.
    pub scales: Vec<f64>,
    /// The share of each column that the columns before it do not give.
    own_parts: Vec<f64>,
}

impl Normal {
    /// `residual` is the usual size of the targets' errors, per unit.
    pub fn new(terms: &Terms, x: &Mat<f64>, residual: f64) -> Result<Self> {
        let (width, mut gram) = (x.ncols(), Mat::zeros(x.ncols(), x.ncols()));
        let (half, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
        triangular::matmul(
            &mut gram,
            half,
            Accum::Replace,
            x.transpose(),
            whole,
            x,
            whole,
            1.0,
            Par::rayon(0),
        );
        // A load's two columns share one scale, so that noise is alike in both.
        let size = |k: usize| match k.checked_sub(terms.base()) {
            None => gram[(k, k)],
            Some(at) if at % 2 == 1 && terms.loads[at / 2].fixed => 0.0,
            Some(at) => gram[(k - at % 2, k - at % 2)] + gram[(k - at % 2 + 1, k - at % 2 + 1)],
        };
        let scales: Vec<f64> =
            (0..width).map(|k| if size(k) > 0.0 { size(k).sqrt().recip() } else { 0.0 }).collect();
        let factor = |damping: &dyn Fn(usize) -> f64| {
            let with = |ridge: f64| {
                let diagonal = |k: usize| if scales[k] == 0.0 { 1.0 } else { ridge + damping(k) };
                let entry = |i: usize, k: usize| {
                    gram[(i, k)] * scales[i] * scales[k] + if i == k { diagonal(k) } else { 0.0 }
                };
                Some(Mat::from_fn(width, width, entry).llt(Side::Lower).ok()?.L().to_owned())
            };
            [1e-13, 1e-11, 1e-9].into_iter().find_map(with).ok_or_else(|| {
                Error::Undetermined(
                    "the powers are not finite or do not vary, so no network can be learned".into(),
                )
            })
        };
        let mut lower = factor(&|_| 0.0)?;
        let steps = x.nrows() as f64;
        let own_parts: Vec<f64> =
            (0..width).map(|k| lower[(k, k)] * (steps / (steps - k as f64).max(1.0)).sqrt()).collect();
        // Currents of one power differ only by their voltages, and would explain those voltages' own errors.
        let echoes = |k: usize| k >= terms.base() && own_parts[k] < ECHO;
        if (0..width).any(echoes) {
            lower = factor(&|k| if echoes(k) { (30.0 * residual).powi(2) } else { 0.0 })?;
        }
        Ok(Self { lower, scales, own_parts })
    }

    fn scale(&self, rows: &mut Mat<f64>) {
        rows.col_iter_mut()
            .for_each(|column| column.iter_mut().zip(&self.scales).for_each(|(x, scale)| *x *= scale));
    }

    /// Coefficients in coordinates where their errors are independent, and as large as the targets' noise.
    pub fn whitened(&self, x: &Mat<f64>, targets: &Mat<f64>) -> Mat<f64> {
        let mut whitened = product(x.transpose(), targets);
        self.scale(&mut whitened);
        self.lower.solve_lower_triangular_in_place(&mut whitened);
        whitened
    }

    pub fn coefficients(&self, mut whitened: Mat<f64>) -> Mat<f64> {
        self.lower.transpose().solve_upper_triangular_in_place(&mut whitened);
        self.scale(&mut whitened);
        whitened
    }

    fn whitening(&self) -> Mat<f64> {
        let mut whitening =
            Mat::from_fn(
                self.scales.len(),
                self.scales.len(),
                |i, k| if i == k { self.scales[k] } else { 0.0 },
            );
        self.lower.solve_lower_triangular_in_place(&mut whitening);
        whitening
    }
}

/// The regression once it has settled.
pub(super) struct Fit {
    pub x: Mat<f64>,
    pub normal: Normal,
    pub whitened: Mat<f64>,
    pub coefficients: Mat<f64>,
    pub residuals: Mat<f64>,
    /// Each voltmeter's residual spread, allowing for the unknowns that were fitted.
    pub spreads: Vec<f64>,
}

fn complete(terms: &Terms, normal: &Normal, whitened: &Mat<f64>) -> Mat<f64> {
    let mut coefficients = normal.coefficients(whitened.clone());
    (0..terms.voltmeters.len()).for_each(|k| coefficients[(0, k)] += 1.0);
    coefficients
}

pub(super) fn settle(terms: &Terms, series: &mut Series, options: &RetrieveOptions) -> Result<Fit> {
    let (mut x, mut last, count) = (Mat::new(), f64::INFINITY, terms.voltmeters.len());
    let mut typical = 1e-3;
    for round in 0..MAX_ROUNDS {
        series.design(terms, &mut x);
        let normal = Normal::new(terms, &x, typical)?;
        let whitened = normal.whitened(&x, &series.targets());
        let mut coefficients = complete(terms, &normal, &whitened);
        let mut residuals = series.residuals(product(&x, &coefficients));
        // The first fit has no angles yet, and its residuals would pass for gross errors in clean readings.
        let least =
            vec![(0.1 * last).clamp(0.3 * options.voltage_noise, options.voltage_noise.max(1e-3)); count];
        let changed = series.screen(terms, &coefficients, &mut residuals, &least);
        options.x_over_r.into_iter().for_each(|ratio| prior::fill(terms, &mut coefficients, ratio));
        let change = series.turn(terms, &x, &coefficients);
        let spread = |k: usize| {
            let (sum, kept) = series
                .kept(&residuals, k)
                .filter(|x| !x.is_nan())
                .fold((0.0, 0.0), |(sum, kept), x| (sum + x * x, kept + 1.0));
            (sum / (kept - terms.width() as f64).max(0.1 * kept).max(1.0)).sqrt()
        };
        let spreads: Vec<f64> = (0..count).map(spread).collect();
        typical = median(spreads.iter().copied()).max(1e-10);
        let settled = change < 0.03 * typical
            || (round > 8 && change > 0.7 * last && change < typical.max(1e-7))
            || (round + 1 == MAX_ROUNDS && change < 1e-4);
        if settled && (changed * 20_000 <= count * series.rows() || round > 8) {
            return Ok(Fit {
                x,
                normal,
                whitened,
                coefficients,
                residuals,
                spreads: spreads.iter().map(|spread| spread.max(0.1 * typical)).collect(),
            });
        }
        last = change;
    }
    Err(Error::Undetermined(
        "the learned angles do not settle: the readings are too few for their noise, the powers vary too little, or much load has no meter".into(),
    ))
}

/// Why the impedances are not determined one by one, if they are not.
fn refusal(terms: &Terms, fit: &Fit, options: &RetrieveOptions) -> Option<String> {
    let names = |chosen: &dyn Fn(usize) -> bool| {
        Some(some_of((0..terms.loads.len()).filter(|&k| chosen(k)).map(|k| &terms.loads[k].name)))
            .filter(|all| !all.is_empty())
    };
    let follows = |k: usize| {
        (0..2).any(|part| {
            fit.normal.own_parts[terms.base() + 2 * k + part] < (2.5 * options.power_noise).max(1e-5)
        })
    };
    let fixed = names(&|k| terms.loads[k].fixed).filter(|_| options.x_over_r.is_none());
    let fixed = fixed.map(|names| {
        format!("{names} have a fixed power factor, so their resistance and reactance cannot be told apart")
    });
    fixed.or_else(|| Some(format!("the currents of {} follow from other meters', as on a three-wire load, so their impedances are not determined", names(&follows)?)))
}

/// The learned network, the series as it was screened, and the taps that were recovered.
pub(super) fn learn(
    clean: &CleanReadings,
    mut audit: Audit,
    options: &RetrieveOptions,
) -> Result<(Learned, Series, Vec<TapSeries>)> {
    options.check()?;
    options.check_head(clean.meters())?;
    let mut terms = Terms::new(clean, options, &mut audit);
    if terms.voltmeters.is_empty() || terms.loads.is_empty() {
        return Err(Error::Undetermined("learning needs meters that read voltage and power".into()));
    } else if terms.loads.len().max(terms.voltmeters.len()) > MAX_LOADS {
        return Err(Error::input(format!(
            "learning is limited to {MAX_LOADS} meters; split the feeder, or give its model"
        )));
    }
    let mut series = Series::new(&terms, clean, &options.taps, &mut audit)?;
    let (steps, loads, width) = (series.rows(), terms.loads.len(), terms.width());
    if steps < width + SPARE_STEPS {
        return Err(Error::Undetermined(format!(
            "too few readings: {loads} meters need more time steps than twice their number, at least {}, and there are {steps} usable. \
             Export a longer span, or give the feeder",
            width + SPARE_STEPS
        )));
    } else if steps < 2 * width {
        let message = format!("{steps} time steps are few for {loads} meters, so the sigmas are wide");
        audit.find(Cause::FewReadings, Vec::new(), message, "twenty times as many steps as meters is good");
    }
    let sparse: Vec<&String> = terms
        .voltmeters
        .iter()
        .zip(&series.replaced)
        .filter(|(_, gaps)| gaps.iter().filter(|gap| !**gap).count() < width + SPARE_STEPS)
        .map(|(v, _)| &v.name)
        .collect();
    if !sparse.is_empty() {
        return Err(Error::Undetermined(format!(
            "too few readings: {} give under {} voltages; place them at `none` in a map",
            some_of(sparse),
            width + SPARE_STEPS
        )));
    }
    let mut fit = settle(&terms, &mut series, options)?;
    let taps = recover::taps(&mut terms, &mut series, &mut fit, options, &mut audit);
    causes::find_reversed(&mut terms, &fit, clean, &mut audit);
    let shares = shrink::shrink(&mut fit.whitened, terms.base(), &fit.spreads);
    let mut coefficients = complete(&terms, &fit.normal, &fit.whitened);
    let doubts = causes::explain(&terms, &series, &fit, &coefficients, options, &mut audit);
    let guessed = prior::apply(&terms, &fit.x, &mut coefficients, options.x_over_r, &mut audit);
    let noise = mean(
        clean
            .meters()
            .iter()
            .filter(|meter| !options.is_head(meter))
            .map(|meter| options.voltage_noise_of(meter, false)),
    );
    for (k, meter) in terms.voltmeters.iter_mut().enumerate() {
        // Shrinking removes only a meter's own noise, not what it shares with its neighbours.
        let own = fit.spreads[k].min(noise);
        meter.spread = doubts.widening * (fit.spreads[k].powi(2) - own * own * (1.0 - shares[k])).sqrt();
        (meter.residual, meter.systematic) = (fit.spreads[k], doubts.angles[k].hypot(guessed[k]));
    }
    causes::count_outliers(&terms, &series, &mut audit);
    let learned = Learned {
        refusal: refusal(&terms, &fit, options),
        whitening: fit.normal.whitening(),
        terms,
        coefficients,
        audit,
    };
    Ok((learned, series, taps))
}
