//! Hosting capacity with no model, from the rises `G` that were learned. The head's voltage and the other loads' currents
//! are held, and no rating is known.
//!
//! ```text
//! U_i = v_i + G_ij I,     I = -P / conj(U_j)
//! ```

use super::{
    Capacity, HostingOptions, MOST_ROUNDS, Setting, Watched, customer_named, first_to_reach, headrooms,
    settle,
};
use crate::answers::totals::Peak;
use crate::answers::{Answer, Figure};
use crate::api::{Fitted, Learned};
use crate::base::error::Undetermined;
use crate::base::error::{Error, Result};
use crate::base::linalg::{C, abs, mean};
use crate::estimation::RetrieveOptions;
use crate::exports::Readings;
use crate::model_free::regression::{Load, Voltmeter};

impl Learned {
    /// As [`Solution::hosting`](crate::Solution::hosting), on this network and with no ratings.
    ///
    /// # Errors
    /// As [`Learned::retrieve`], and [`Error::Input`] if no meter is near the limit, or no time within the hours.
    pub fn hosting(
        &self,
        readings: &Readings,
        options: &RetrieveOptions,
        wanted: &HostingOptions,
    ) -> Result<Answer> {
        wanted.check()?;
        answer(self.fit_to(readings, options)?, options, wanted)
    }
}

impl Readings {
    /// As [`Learned::hosting`], by learning the network from these readings.
    ///
    /// # Errors
    /// As [`Learned::fit`] and [`Learned::hosting`].
    pub fn hosting(&self, options: &RetrieveOptions, wanted: &HostingOptions) -> Result<Answer> {
        wanted.check()?;
        answer(self.fit_network(options)?, options, wanted)
    }
}

/// What the network gives each voltmeter, and what all residuals of a step share, which is the source's doing. No
/// reading shows a voltmeter's lasting error, so that is the sigma.
fn watch(fitted: &Fitted<'_>, counts: &[bool], options: &RetrieveOptions, direction: f64) -> Vec<Watched> {
    let (samples, residuals, voltmeters) =
        (&fitted.samples, &fitted.residuals, &fitted.learned.network.regressors.voltmeters);
    let shared = Vec::from_iter(residuals.row_iter().map(|row| mean(row.iter().copied())));

    let of_voltmeter = |(k, meter): (usize, &Voltmeter)| {
        let mut peak = Peak::default();
        for (row, &t) in samples.steps.iter().enumerate().filter(|(_, t)| counts[**t]) {
            let per_unit = samples.volts[(row, k)] - residuals[(row, k)] + shared[row];
            peak.offer(
                Figure {
                    value: direction * per_unit,
                    sigma: options.voltage_bias.unwrap_or(options.voltage_noise),
                },
                t,
                (),
            );
        }
        let of_fit = meter.residual
            * fitted.learned.network.structure.leverage.max((voltmeters.len() as f64).recip()).sqrt();
        let extreme = peak.figure.widened(of_fit).widened(fitted.systematic).times(direction * meter.volts);
        Watched { name: meter.name.clone(), usual: meter.volts, extreme, step: peak.step }
    };
    voltmeters.iter().enumerate().map(of_voltmeter).collect()
}

/// One customer's column of `G`, per unit for each kVA that it draws in phase with its voltage.
struct Column<'a> {
    load: &'a Load,
    voltmeters: &'a [Voltmeter],
    watched: &'a [Watched],
    gains: Vec<C>,
    /// Of their real parts.
    sigmas: Vec<f64>,
}

impl Column<'_> {
    fn per_unit(&self, meter: usize) -> f64 {
        self.watched[meter].extreme.value / self.voltmeters[meter].volts
    }

    /// The current that an export draws; NaN if its own voltage collapses.
    fn current(&self, kw: f64) -> C {
        let own = &self.load.voltmeters;
        let (before, gain) = (
            mean(own.iter().map(|&k| self.per_unit(k))),
            own.iter().map(|&k| self.gains[k]).sum::<C>() / own.len() as f64,
        );
        let next = |current: C| -kw / (before + gain * current).conj();
        let current = (0..MOST_ROUNDS).fold(C::ZERO, |current, _| next(current));
        if abs(next(current) - current) <= super::TOLERANCE * abs(current) {
            current
        } else {
            f64::NAN.into()
        }
    }

    /// In volts.
    fn rise(&self, meter: usize, current: C) -> Figure {
        let before = self.per_unit(meter);
        let value = abs(before + self.gains[meter] * current) - before;
        Figure { value, sigma: self.sigmas[meter] * abs(current) }.times(self.voltmeters[meter].volts)
    }

    fn capacity(&self, headrooms: &[(usize, f64)]) -> Capacity {
        let found = settle(|kw| {
            let current = self.current(kw);
            first_to_reach(headrooms, |meter| self.rise(meter, current).value)
        });
        let kw = found.map_or(Figure::NONE, |(kw, meter)| {
            let per_kw = self.rise(meter, self.current(1.0));
            Figure { value: kw, sigma: self.watched[meter].extreme.sigma / per_kw.value.abs() }
                .widened(kw * per_kw.sigma / per_kw.value)
        });
        let limited_by = found.map_or(String::new(), |(_, meter)| self.watched[meter].name.clone());
        Capacity { meter: self.load.name.clone(), kw, limited_by, by_voltage: kw.value, bus: None }
    }
}

fn answer(mut fitted: Fitted<'_>, options: &RetrieveOptions, wanted: &HostingOptions) -> Result<Answer> {
    options.progress.report("trying the exports");
    let counts = wanted.counted_steps(fitted.readings.timeline(), &mut fitted.audit)?;
    let watched = &watch(&fitted, &counts, options, wanted.direction());

    let network = &fitted.learned.network;
    let (loads, voltmeters) = (&network.regressors.loads, &network.regressors.voltmeters);
    let (mut customers, without_volts): (Vec<usize>, Vec<usize>) =
        (0..loads.len()).partition(|&own| !loads[own].voltmeters.is_empty());
    if let Some((name, _)) = &wanted.add {
        customers =
            vec![customers[customer_named(name, customers.iter().map(|&own| loads[own].name.as_str()))?]];
    } else if !without_volts.is_empty() {
        let names = crate::base::error::some_of(without_volts.iter().map(|&own| &loads[own].name));
        fitted.audit.note(format!(
            "with no model, a customer whose meter reads no voltage has no hosting capacity: {names}"
        ));
    }

    let columns = network.rises_per_kva(&customers).map(|(load, gains, sigmas)| Column {
        load: &loads[load],
        voltmeters,
        watched,
        gains,
        sigmas: sigmas.iter().map(|own| own.re).collect(),
    });
    let (timeline, audit, findings) =
        (fitted.readings.timeline(), fitted.audit.clone(), fitted.findings.clone());
    let setting = Setting { options: wanted, timeline, watched, feeder: None, audit, findings };

    let Some(proposed @ (name, kw)) = &wanted.add else {
        let limit = wanted.max_volts.unwrap_or(f64::NAN);
        let headrooms = headrooms(watched, limit)?;
        return setting.capacities(limit, columns.map(|column| column.capacity(&headrooms)).collect());
    };

    let changes = Vec::from_iter(columns.flat_map(|column| {
        let current = column.current(-kw);
        Vec::from_iter((0..watched.len()).map(|meter| column.rise(meter, current)))
    }));
    if changes.iter().all(|own| own.value.is_nan()) {
        return Err(Error::from(Undetermined::VoltageCollapse { meter: name.to_string(), kw: *kw }));
    }
    setting.effects(proposed, &changes, &[])
}
