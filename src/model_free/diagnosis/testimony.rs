//! What a learned network says about the channels of its meters.
//!
//! A load's power `s` raises the voltmeter `k` by `<c_k, s>`. With that voltmeter's residual `r_k` and spread `σ_k`, half
//! of chi-square has the gradient `-Σ c_k r_k / σ_k²` and the information `Σ c_k c_k' / σ_k²`. What the head supplies
//! beyond the meters is one more such residual.

use faer::Mat;
use rustc_hash::FxHashMap;

use crate::base::linalg::{C, Real2, abs, product, rms};
use crate::estimation::RetrieveOptions;
use crate::exports::whole_meters;
use crate::model_free::regression::{LearnedNetwork, Samples, take_out};
use crate::readings::CleanReadings;
use crate::readings::faults::channels::{PowerTestimony, Testimony, VoltageTestimony};

/// Loads whose gradients are worked out in one product.
const BATCH: usize = 256;

/// The gradient that the balance of power gives every load at each row, with its information.
fn balance(samples: &Samples, readings: &CleanReadings, options: &RetrieveOptions) -> (Vec<C>, f64) {
    let parts = whole_meters(readings.meters())
        .flat_map(|meter| meter.parts.iter().filter(move |part| !meter.is_redundant_total(part)));
    let heads = Vec::from_iter(parts.filter(|part| options.is_head(part) && !part.kw.is_empty()));
    let supplied = |row: usize| heads.iter().map(|head| head.power(samples.steps[row])).sum::<C>();
    let drawn = |row: usize| samples.powers.row(row).iter().sum::<C>();

    let read =
        Vec::from_iter((0..samples.rows()).filter(|&row| !heads.is_empty() && !supplied(row).is_nan()));
    let size = rms(read.iter().map(|&row| abs(supplied(row))));
    let (mut gradients, information) = (vec![C::ZERO; samples.rows()], (options.power_noise * size).powi(-2));
    if 2 * read.len() < samples.rows() || !information.is_normal() {
        return (gradients, 0.0);
    }

    // Losses and capacitors follow the whole load and the head's voltage.
    let causes = Mat::from_fn(read.len(), 5, |k, column| {
        let drawn = drawn(read[k]) / size;
        [1.0, drawn.re, drawn.im, drawn.norm_sqr(), samples.head[read[k]] - 1.0][column]
    });
    let mut remainders = Mat::from_fn(read.len(), 2, |k, part| {
        let remainder = supplied(read[k]) - drawn(read[k]);
        [remainder.re, remainder.im][part]
    });
    take_out(&causes, remainders.as_mut());

    for (k, &row) in read.iter().enumerate() {
        gradients[row] = -C::new(remainders[(k, 0)], remainders[(k, 1)]) * information;
    }
    (gradients, information)
}

/// At those of some time `steps` that the `samples`, from which it was learned, have a row for.
pub(crate) fn testimony(
    network: &LearnedNetwork,
    samples: &Samples,
    readings: &CleanReadings,
    options: &RetrieveOptions,
    steps: &[usize],
) -> Testimony {
    let rows = steps.iter().filter_map(|t| samples.steps.binary_search(t).ok());
    let (mut samples, mut residuals) =
        (samples.only(&Vec::from_iter(rows.map(|row| row..row + 1))), Mat::new());
    if samples.rows() == 0 {
        return Testimony::default();
    }
    network.update_angles(&mut samples, &mut residuals);

    let (regressors, meters) = (&network.regressors, readings.meters());
    let index_of: FxHashMap<&str, usize> = meters.iter().map(|meter| meter.name.as_str()).zip(0..).collect();
    let mut testimony = Testimony {
        steps: samples.steps.clone(),
        powers: meters.iter().map(|_| None).collect(),
        voltages: meters.iter().map(|_| None).collect(),
    };

    let spread =
        |k: usize| regressors.voltmeters[k].residual.max(options.head_noise.min(options.voltage_noise));
    for (k, voltmeter) in regressors.voltmeters.iter().enumerate().filter(|(_, own)| !own.head) {
        let residuals = (0..samples.rows()).map(|row| samples.residual_as_read(&residuals, row, k)).collect();
        let said = VoltageTestimony { residuals, noise: spread(k).min(options.voltage_noise) };
        testimony.voltages[index_of[voltmeter.name.as_str()]] = Some(said);
    }

    // The head would stand in for a faulty power as it does for a load with no meter, and so hide it.
    let unmetered = network.unmetered_part(&samples);
    let weighted = Mat::from_fn(samples.rows(), residuals.ncols(), |row, k| {
        let as_read = samples.residual_as_read(&residuals, row, k);
        (if as_read.is_nan() { 0.0 } else { as_read } + unmetered[(row, k)]) / spread(k).powi(2)
    });
    let (of_balance, balance_information) = balance(&samples, readings, options);

    for loads in Vec::from_iter(0..regressors.loads.len()).chunks(BATCH) {
        let mut rises = Mat::zeros(weighted.ncols(), 2 * loads.len());
        let mut informations = vec![Real2::IDENTITY * balance_information; loads.len()];
        for (place, (load, gains)) in network.gains(loads).enumerate() {
            let to_axis = C::cis(-regressors.loads[load].axis);
            for (k, rise) in gains.into_iter().map(|gain| gain * to_axis).enumerate() {
                (rises[(k, 2 * place)], rises[(k, 2 * place + 1)]) = (rise.re, rise.im);
                informations[place] += Real2::outer(rise, rise) * spread(k).powi(-2);
            }
        }

        let sums = product(&weighted, &rises);
        for (place, (&load, information)) in loads.iter().zip(informations).enumerate() {
            let meter = index_of[regressors.loads[load].name.as_str()];

            // A power that was left out as an outlier is judged as it was read.
            let gradient = |row: usize| {
                let (read, used) = (meters[meter].power(samples.steps[row]), samples.powers[(row, load)]);
                let excess =
                    C::new(read.re - used.re, if read.im.is_nan() { 0.0 } else { read.im - used.im });
                of_balance[row] - C::new(sums[(row, 2 * place)], sums[(row, 2 * place + 1)])
                    + information * excess
            };
            testimony.powers[meter] =
                PowerTestimony::new((0..samples.rows()).map(gradient).collect(), information);
        }
    }
    testimony
}
