//! Readings in the form that the regression takes, with their gaps filled, and the angles as far as they have come.

use std::ops::Range;

use faer::Mat;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::algebra::{by_columns, take_out};
use super::forecasts::{FilledPower, SurprisingPower};
use super::matching::{Matching, Mismatch};
use super::{Load, Regressors};
use crate::base::linalg::{C, mean, vectorized};
use crate::estimation::EstimationError;
use crate::exports::TapLog;
use crate::readings::{CleanReadings, Forecaster};

/// A voltage outside this range, per unit of its usual one, is wrong whatever the other readings say.
pub(crate) const PLAUSIBLE_VOLTAGE: Range<f64> = 0.5..1.5;

/// A sine is held under this, so that its cosine can be divided by. An angle that reaches it has no result.
pub(super) const LARGEST_SINE: f64 = 0.99;

/// Rows that are worked on at one time. Their currents and voltages then stay in the processor's cache.
const RUN: usize = 64;

/// Matrices have a row for each usable time step, and a column for each voltmeter or load.
pub(crate) struct Samples {
    /// The time step of each row. Steps that lack most powers have none.
    pub steps: Vec<usize>,
    /// Whether each row follows the one before with no gap.
    pub linked: Vec<bool>,
    /// Voltages per unit, with gaps and outliers replaced by predictions.
    pub volts: Mat<f64>,
    /// For each voltmeter, the rows in which that is so.
    pub replaced: Vec<Vec<bool>>,
    /// For each voltmeter, what it read in the rows of its outliers.
    set_aside: Vec<FxHashMap<usize, f64>>,
    /// `sin θ`
    pub sines: Mat<f64>,
    /// kVA, with gaps and outliers replaced by forecasts.
    pub powers: Mat<C>,
    /// kVA for each supply, as read; NaN for a gap.
    pub(super) supplied: Mat<C>,
    pub gaps: Vec<FilledPower>,
    pub surprises: Vec<SurprisingPower>,
    pub head: Vec<f64>,
    /// The source's negative sequence, or nothing if it is balanced.
    pub unbalance: Vec<C>,
    /// The rows in which no head meter has a reading, so that the other voltages stand in.
    pub rows_without_head: Vec<usize>,
    /// For each regulator: steps from its mean position, or nothing if it has no log.
    pub taps: Vec<Vec<f64>>,
}

/// A log at these steps, less its mean. Its first position also holds before it starts.
fn centred_taps(log: &[f64], steps: &[usize]) -> Vec<f64> {
    let Some(first) = log.iter().copied().find(|tap| !tap.is_nan()) else { return Vec::new() };
    let centre = mean(log.iter().copied());
    steps.iter().map(|&t| if log[t].is_nan() { first } else { log[t] } - centre).collect()
}

/// Nothing if there are no values.
fn entries_at<T: Copy>(values: &[T], rows: &[usize]) -> Vec<T> {
    rows.iter().filter_map(|&row| values.get(row).copied()).collect()
}

fn rows_at<T: Copy + Default + Send + Sync>(values: &Mat<T>, rows: &[usize]) -> Mat<T> {
    by_columns(rows.len(), values.ncols(), |new, column| values[(rows[new], column)])
}

#[inline]
fn phasor(volts: f64, sine: f64) -> C {
    C::new(volts * (1.0 - sine * sine).sqrt(), volts * sine)
}

/// Writes the real parts of some currents into a column, and their imaginary parts into the next.
fn write_parts(design: &mut Mat<f64>, column: usize, currents: impl Iterator<Item = C>) {
    let (real, imaginary) = design.two_cols_mut(column, column + 1);
    let Some((real, imaginary)) = real.try_as_col_major_mut().zip(imaginary.try_as_col_major_mut()) else {
        return;
    };
    let each = real.as_slice_mut().iter_mut().zip(imaginary.as_slice_mut()).zip(currents);
    vectorized(
        #[inline(always)]
        move || {
            for ((real, imaginary), current) in each {
                (*real, *imaginary) = (current.re, current.im);
            }
        },
    );
}

impl Samples {
    /// They have no angles until they are [`started`](Self::started).
    pub fn new(
        regressors: &Regressors,
        readings: &CleanReadings,
        taps: &TapLog,
    ) -> Result<(Self, Mismatch), EstimationError> {
        let matching = Matching::new(regressors, readings.meters());
        let mismatch = matching.mismatch(regressors);
        if 2 * mismatch.loads_without_power.len() > regressors.loads.len() {
            return Err(EstimationError::OtherMeters(mismatch.loads_without_power));
        }

        let head_as_read = matching.head(regressors, readings.steps());
        let steps = matching.usable_steps(&head_as_read);
        let head: Vec<f64> =
            steps.iter().map(|&t| if head_as_read[t].is_nan() { 1.0 } else { head_as_read[t] }).collect();
        let (rows, voltmeters) = (steps.len(), regressors.voltmeters.len());
        let per_unit = |row: usize, k: usize| matching.volts(k, steps[row]) / regressors.voltmeters[k].volts;
        let power = |row: usize, load: usize| matching.power(matching.loads[load], steps[row]);
        let (volts, powers) = rayon::join(
            || by_columns(rows, voltmeters, per_unit),
            || by_columns(rows, regressors.loads.len(), power),
        );

        let logs = taps.at(readings.timeline())?;
        let log_of =
            |name: &String| logs.iter().find(|(logged, _)| logged == name).map_or(&[][..], |(_, log)| log);
        let linked = readings.timeline().linked();

        let mut samples = Self {
            linked: (0..rows)
                .map(|row| row > 0 && linked[steps[row]] && steps[row - 1] + 1 == steps[row])
                .collect(),
            volts,
            replaced: vec![vec![false; rows]; voltmeters],
            set_aside: vec![FxHashMap::default(); voltmeters],
            sines: Mat::new(),
            powers,
            supplied: Mat::from_fn(rows, regressors.supplies.len(), |row, k| {
                matching.power(matching.supplies[k], steps[row])
            }),
            gaps: Vec::new(),
            surprises: Vec::new(),
            unbalance: vec![C::ZERO; if regressors.unbalance.is_some() { rows } else { 0 }],
            rows_without_head: (0..rows).filter(|&row| head_as_read[steps[row]].is_nan()).collect(),
            taps: regressors.regulators.iter().map(|name| centred_taps(log_of(name), &steps)).collect(),
            head,
            steps,
        };
        samples.replace_implausible_voltages();
        samples.forecast(regressors, &matching.loads, Forecaster::new(readings));
        samples.assume_kvar(regressors);
        Ok((samples, mismatch))
    }

    /// Gives the loads that read no kvar their assumed power factor.
    pub fn assume_kvar(&mut self, regressors: &Regressors) {
        for (load, powers) in regressors.loads.iter().zip(self.powers.col_iter_mut()) {
            if let Some(kvar_per_kw) = load.kvar_per_kw {
                powers.iter_mut().for_each(|power| power.im = kvar_per_kw * power.re);
            }
        }
    }

    /// With angles of zero. This is apart so that the readings can be let go first.
    pub fn started(self) -> Self {
        Self { sines: Mat::zeros(self.rows(), self.volts.ncols()), ..self }
    }

    /// The head's voltage stands in for those, and in the gaps.
    fn replace_implausible_voltages(&mut self) {
        for k in 0..self.volts.ncols() {
            let volts = self.volts.col_as_slice(k);
            let rows: Vec<usize> =
                (0..volts.len()).filter(|&row| !PLAUSIBLE_VOLTAGE.contains(&volts[row])).collect();
            rows.into_iter().for_each(|row| self.set_replaced(row, k, Some(self.head[row])));
        }
    }

    /// Some runs of its rows, in order, as samples of their own.
    pub fn only(&self, runs: &[Range<usize>]) -> Self {
        let rows: Vec<usize> = runs.iter().cloned().flatten().collect();
        let mut new_rows = vec![None; self.rows()];
        rows.iter().enumerate().for_each(|(new, &row)| new_rows[row] = Some(new));
        let follows = |new: usize| new > 0 && rows[new - 1] + 1 == rows[new];

        Self {
            steps: entries_at(&self.steps, &rows),
            linked: (0..rows.len()).map(|new| follows(new) && self.linked[rows[new]]).collect(),
            set_aside: (self.set_aside.iter())
                .map(|own| own.iter().filter_map(|(&row, &read)| Some((new_rows[row]?, read))).collect())
                .collect(),
            volts: rows_at(&self.volts, &rows),
            replaced: self.replaced.iter().map(|own| entries_at(own, &rows)).collect(),
            sines: rows_at(&self.sines, &rows),
            powers: rows_at(&self.powers, &rows),
            supplied: rows_at(&self.supplied, &rows),
            gaps: self
                .gaps
                .iter()
                .filter_map(|&gap| Some(FilledPower { row: new_rows[gap.row]?, ..gap }))
                .collect(),
            surprises: (self.surprises.iter())
                .filter_map(|&power| Some(SurprisingPower { row: new_rows[power.row]?, ..power }))
                .collect(),
            head: entries_at(&self.head, &rows),
            unbalance: entries_at(&self.unbalance, &rows),
            rows_without_head: self.rows_without_head.iter().filter_map(|&row| new_rows[row]).collect(),
            taps: self.taps.iter().map(|own| entries_at(own, &rows)).collect(),
        }
    }

    pub fn rows(&self) -> usize {
        self.steps.len()
    }

    /// In radians: the root mean square over all rows and voltmeters.
    pub fn usual_angle(&self) -> f64 {
        let squares: Vec<f64> = self.sines.par_col_iter().map(|column| column.squared_norm_l2()).collect();
        (mean(squares) / self.rows() as f64).sqrt()
    }

    /// A voltage as it was read; NaN for a gap.
    #[inline]
    pub fn read(&self, row: usize, k: usize) -> f64 {
        if self.replaced[k][row] {
            self.set_aside[k].get(&row).copied().unwrap_or(f64::NAN)
        } else {
            self.volts[(row, k)]
        }
    }

    /// Puts a prediction in place of a voltage, or else the reading back.
    pub fn set_replaced(&mut self, row: usize, k: usize, prediction: Option<f64>) {
        let read = self.read(row, k);
        if prediction.is_some() && !read.is_nan() {
            self.set_aside[k].insert(row, read);
        }
        self.replaced[k][row] = prediction.is_some();
        self.volts[(row, k)] = prediction.unwrap_or(read);
    }

    /// The rows, a few at a time.
    pub fn runs(&self) -> Vec<Range<usize>> {
        (0..self.rows()).step_by(RUN).map(|start| start..self.rows().min(start + RUN)).collect()
    }

    /// `v cos θ`
    #[inline]
    pub fn in_phase(&self, row: usize, voltmeter: usize) -> f64 {
        phasor(self.volts[(row, voltmeter)], self.sines[(row, voltmeter)]).re
    }

    /// A voltmeter's phasors at some rows, against its own no-load voltage.
    #[inline]
    pub fn phasors(&self, rows: Range<usize>, voltmeter: usize) -> impl Iterator<Item = C> {
        let [volts, sines] = [&self.volts, &self.sines].map(|all| &all.col_as_slice(voltmeter)[rows.clone()]);
        volts.iter().zip(sines).map(|(&volts, &sine)| phasor(volts, sine))
    }

    /// The mean phasor of some voltmeters, or the head's voltage if there are none.
    fn voltage(&self, voltmeters: &[usize], row: usize) -> C {
        if voltmeters.is_empty() {
            return self.head[row].into();
        }
        let of = |&k: &usize| phasor(self.volts[(row, k)], self.sines[(row, k)]);
        voltmeters.iter().map(of).sum::<C>() / voltmeters.len() as f64
    }

    /// A load's current for `power`, against its own no-load voltage.
    pub fn current(&self, load: &Load, row: usize, power: C) -> C {
        (power / self.voltage(&load.voltmeters, row)).conj()
    }

    /// That of one of the head's meters. Its angle is next to nothing, and so a kW with no kvar still gives one part.
    pub(super) fn supplied_current(&self, row: usize, supply: usize, voltmeters: &[usize]) -> C {
        self.supplied[(row, supply)].conj() / self.voltage(voltmeters, row).re
    }

    /// An entry of the design before its currents: the head's voltage, a part of its unbalance, or that voltage times a tap.
    pub fn source(&self, row: usize, column: usize) -> f64 {
        let tap = |tap: usize| self.head[row] * self.taps[tap].get(row).unwrap_or(&0.0);
        match (column, self.unbalance.get(row)) {
            (0, _) => self.head[row],
            (_, None) => tap(column - 1),
            (1, Some(negative)) => negative.re,
            (2, Some(negative)) => negative.im,
            (_, Some(_)) => tap(column - 3),
        }
    }

    /// Those columns, whole.
    pub fn sources(&self, regressors: &Regressors) -> Mat<f64> {
        Mat::from_fn(self.rows(), regressors.first_current(), |row, column| self.source(row, column))
    }

    /// Some rows of the design, at the present angles.
    pub fn design(&self, regressors: &Regressors, rows: Range<usize>) -> Mat<f64> {
        let mut design = Mat::zeros(rows.len(), regressors.columns() + 2 * regressors.supplies.len());
        for column in 0..regressors.first_current() {
            design
                .col_mut(column)
                .iter_mut()
                .zip(rows.clone())
                .for_each(|(own, row)| *own = self.source(row, column));
        }

        for (index, load) in regressors.loads.iter().enumerate() {
            let (powers, to_axis) = (&self.powers.col_as_slice(index)[rows.clone()], C::cis(-load.axis));
            let current = move |(power, voltage): (&C, C)| {
                power.conj() * voltage * to_axis * voltage.norm_sqr().recip()
            };
            let voltmeters = if load.of_total.is_empty() { &load.voltmeters } else { &load.of_total };

            let column = regressors.column_of(index);
            if let [own] = voltmeters[..] {
                write_parts(
                    &mut design,
                    column,
                    powers.iter().zip(self.phasors(rows.clone(), own)).map(current),
                );
            } else {
                let voltages = rows.clone().map(|row| self.voltage(voltmeters, row));
                write_parts(&mut design, column, powers.iter().zip(voltages).map(current));
            }
        }

        for (index, supply) in regressors.supplies.iter().enumerate() {
            let current = |row: usize| self.supplied_current(row, index, &supply.voltmeters);
            write_parts(&mut design, regressors.columns() + 2 * index, rows.clone().map(current));
        }
        design
    }

    /// [`Load::own_swings`] for each load. What the others give is taken as what their sum does.
    pub fn own_swings(&self, regressors: &Regressors) -> Vec<[f64; 2]> {
        let mut total = vec![0.0; self.rows()];
        for powers in self.powers.col_iter() {
            total.iter_mut().zip(powers.iter()).for_each(|(total, power)| *total += power.re);
        }
        let of_load = |(index, load): (usize, &Load)| {
            let (powers, to_axis) = (self.powers.col_as_slice(index), C::cis(-load.axis));
            let others =
                Mat::from_fn(self.rows(), 2, |row, k| if k == 0 { 1.0 } else { total[row] - powers[row].re });
            let mut parts = Mat::from_fn(self.rows(), 2, |row, k| {
                let current = powers[row].conj() * to_axis;
                if k == 0 { current.re } else { current.im }
            });
            take_out(&others, parts.as_mut());
            [0, 1].map(|part| parts.col(part).norm_l2())
        };
        regressors.loads.par_iter().enumerate().map(of_load).collect()
    }

    /// The residual of a voltage as it was read, even if it has been replaced; NaN for a gap.
    #[inline]
    pub fn residual_as_read(&self, residuals: &Mat<f64>, row: usize, k: usize) -> f64 {
        residuals[(row, k)] + (self.read(row, k) - self.volts[(row, k)])
    }

    /// A voltmeter's residuals where it has a reading that is kept, and NaN elsewhere.
    pub fn kept_residuals<'a>(
        &'a self,
        residuals: &'a Mat<f64>,
        k: usize,
    ) -> impl Iterator<Item = f64> + Clone {
        let rows = residuals.col_as_slice(k).iter().zip(&self.replaced[k]);
        rows.map(|(&residual, &replaced)| if replaced { f64::NAN } else { residual })
    }
}
