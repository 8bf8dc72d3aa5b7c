//! What kind of voltmeters the readings have proved to come from, in one note.

use crate::base::linalg::{median, rms};
use crate::with_feeder::wls::{Assumptions, Inputs, Sampling, Trim};

/// A sample that leans so much more one way than the other lies in the outer quarter of its interval.
const LEAN_OF_AN_END: f64 = 0.25;

/// The relative errors of one class of meter.
#[derive(Debug, PartialEq)]
struct Errors {
    noise: f64,
    bias: f64,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Voltmeters {
    sampling: Option<Sampling>,
    /// The usual step in volts, if rounding errs by more than the noise at most meters.
    resolution: Option<f64>,
    /// Those of the customers and of the head. None for a class that was not calibrated, or has no meter.
    errors: [Option<Errors>; 2],
}

impl Voltmeters {
    /// None if they are taken as stated.
    pub fn found(inputs: Inputs<'_>, assumptions: &Assumptions) -> Option<Self> {
        let (meters, options) = (inputs.meters(), inputs.options);
        let voltmeters = (0..meters.len()).filter(|&meter| !meters[meter].volts.is_empty());

        let is_coarse = |&meter: &usize| {
            let volts = meters[meter].volts.iter().find(|volts| **volts > 0.0).unwrap_or(&f64::NAN);
            assumptions.resolutions[meter].powi(2) / 12.0 > (options.voltage_noise * volts).powi(2)
        };
        let steps =
            Vec::from_iter(voltmeters.clone().filter(is_coarse).map(|meter| assumptions.resolutions[meter]));
        let resolution = (2 * steps.len() > voltmeters.clone().count()).then(|| median(steps));

        let errors = [false, true].map(|is_head| {
            let class = voltmeters
                .clone()
                .filter(|&meter| assumptions.placements.meters[meter].on_source_bus == is_head);
            let trims =
                class.map(|meter| (meter, assumptions.trims[meter])).filter(|(_, trim)| *trim != Trim::NONE);
            let noise = trims
                .clone()
                .map(|(meter, trim)| options.voltage_noise_of(&meters[meter], is_head) * trim.voltage_noise);
            let errors = Errors {
                noise: median(noise) * assumptions.noise_factor,
                bias: rms(trims.map(|(_, trim)| trim.voltage - 1.0)),
            };
            errors.noise.is_finite().then_some(errors)
        });

        let is_news =
            assumptions.sampling.is_some() || resolution.is_some() || errors.iter().any(Option::is_some);
        is_news.then_some(Self { sampling: assumptions.sampling, resolution, errors })
    }

    pub fn message(&self) -> String {
        let mut clauses = vec![self.sampling.map_or("in step with the powers".into(), |own| {
            let when = match own.leans[1] - own.leans[0] {
                lean if lean < -LEAN_OF_AN_END => " at the start of the interval",
                lean if lean > LEAN_OF_AN_END => " at the end of the interval",
                _ => "",
            };
            format!(
                "single samples{when}, at which the usual load is {:.0} % off its mean",
                100.0 * own.usual_share
            )
        })];
        clauses.extend(self.resolution.map(|step| format!("they are rounded to {step:.2} V")));

        for (class, errors) in ["the customers'", "the head's"].iter().zip(&self.errors) {
            clauses.extend(errors.as_ref().map(|Errors { noise, bias }| {
                format!("{class} have a noise of {:.2} % and a bias of {:.2} %", 100.0 * noise, 100.0 * bias)
            }));
        }
        format!("the voltages are {}; all that is allowed for", clauses.join("; "))
    }
}
