use super::{Assumptions, Batch, Inputs, Problem, Regulators, Solver};
use crate::base::linalg::{C, Phasor, abs};
use crate::estimation::by_hand::{self, angle};
use crate::exports::Audit;
use crate::readings::Forecaster;
use crate::{Readings, RetrieveOptions};

const LOAD: C = C::new(100.0, 0.0);

fn options(voltage_bias: f64, power_bias: f64) -> RetrieveOptions {
    RetrieveOptions {
        voltage_bias: Some(voltage_bias),
        power_bias: Some(power_bias),
        trust_feeder: true,
        ..Default::default()
    }
}

/// Volts, degrees and sigma at the load, from one time step.
fn estimate(readings: &Readings, options: &RetrieveOptions) -> (f64, f64, f64) {
    let angles = by_hand::feeder().retrieve(readings, options).unwrap();
    let found = angles.get(0, 0).unwrap();
    (found.volts, found.angle_deg.unwrap(), found.sigma_deg)
}

#[test]
fn one_meter_gives_the_angle_of_its_voltage_triangle() {
    let (volts, degrees, _) = estimate(&by_hand::readings(&[LOAD]), &options(0.0, 0.0));

    assert!((volts - 1000.0).abs() < 1e-6, "{volts}");
    assert!((degrees + (200.0f64 / 1050.0).atan().to_degrees()).abs() < 1e-6, "{degrees}");
}

/// The source's magnitude is unknown, so three readings give three unknowns, and each error goes straight through.
#[test]
fn its_sigma_is_the_readings_errors_times_the_slopes_of_that_angle() {
    let slope =
        |volts: f64, kva: C| (angle(1000.0 + volts, LOAD + kva) - angle(1000.0 - volts, LOAD - kva)) / 2.0;
    let per_volt = slope(1.0, C::default());
    let per_kva = slope(0.0, C::new(1.0, 0.0)).hypot(slope(0.0, C::new(0.0, 1.0)));

    // The noise is 1 V and 1 kVA. The lasting errors are 2.4 V and 0.75 kVA, which makes 2.6 V and 1.25 kVA.
    for (options, volts, kva) in [(options(0.0, 0.0), 1.0, 1.0), (options(0.0024, 0.0075), 2.6, 1.25)] {
        let (.., sigma) = estimate(&by_hand::readings(&[LOAD]), &options);
        let expected = (per_volt * volts).hypot(per_kva * kva);
        assert!((sigma / expected - 1.0).abs() < 0.01, "{sigma} against {expected}");
    }
}

/// With exact powers, each voltmeter gives the source's magnitude, and the estimate is their weighted mean.
#[test]
fn two_voltmeters_count_by_their_noise() {
    let mut readings = by_hand::readings(&[LOAD]);
    readings.add_meter("head.1", &[by_hand::SOURCE_VOLTS + 1.0], &[], &[]).unwrap();
    let options = RetrieveOptions { power_noise: 1e-9, head_noise: 1e-3, ..options(0.0, 0.0) };
    let (volts, ..) = estimate(&readings, &options);

    // From E² = (v + 50000 / v)² + (200000 / v)², a volt at the load is (1000 - 42.5) / E volts at the source.
    let source_per_load = 957.5 / by_hand::SOURCE_VOLTS;
    let (of_load, of_head) = (1.0, (source_per_load / (1e-3 * by_hand::SOURCE_VOLTS)).powi(2));
    let expected = 1000.0 + of_head / (of_load + of_head) / source_per_load;
    assert!((volts - expected).abs() < 0.005, "{volts} against {expected}");
}

/// The head's voltmeter pins the source, so the load's voltage says what a missing power was.
#[test]
fn steps_on_shared_factors_have_the_states_that_their_own_give_though_readings_are_missing() {
    let loads = by_hand::varied_loads(96);
    let series = |value: fn(C) -> f64, gap: usize| {
        Vec::from_iter(
            loads.iter().enumerate().map(|(t, &load)| if t % 12 == gap { f64::NAN } else { value(load) }),
        )
    };
    let mut readings = Readings::new(0..96).unwrap();
    readings
        .add_meter("end.1", &series(by_hand::volts, 3), &series(|kva| kva.re, 7), &series(|kva| kva.im, 7))
        .unwrap();
    readings.add_meter("head.1", &[by_hand::SOURCE_VOLTS; 96], &[], &[]).unwrap();

    let (feeder, (readings, _), options) = (by_hand::feeder(), readings.clean(), options(0.0, 0.0));
    let forecaster = &Forecaster::new(&readings);
    let inputs = Inputs { state: feeder.records().state, readings: &readings, forecaster, options: &options };
    let stated = Assumptions::stated(inputs, &mut Audit::default()).unwrap();
    let assumptions = Assumptions { steady_weights: Some(1.0), ..stated };
    let problem = Problem::new(inputs, &assumptions, Regulators::AsAssumed).unwrap();

    let solver = Solver::new(&problem, &assumptions);
    let alone = |t: usize| {
        let mut workspace = solver.workspace();
        solver.observations.gather(t, &mut workspace.snapshot);
        solver.start_cold(&mut workspace.iterate);
        assert!(solver.iterate(&mut workspace));
        workspace
    };
    let together = |batch: &Batch<'_, '_>| {
        let of_lane = |(lane, &t): (usize, &usize)| Some((t, batch.solved().iterate.x[1].get(lane)));
        ((), batch.steps.iter().enumerate().map(of_lane).collect())
    };
    let (_, solved) =
        solver.each_step(&Vec::from_iter(0..96), &alone(0), super::Precision::Fine, together, |_, _| None);

    assert!(solved.len() > 80 && solved.iter().filter(|(t, _)| t % 12 == 7).count() > 4, "{}", solved.len());
    for (t, volts) in solved {
        let most = if t % 12 == 7 { 1.0 } else { 0.02 };
        assert!(abs(volts - alone(t).iterate.x[1]) < most, "step {t}: {volts} and {}", alone(t).iterate.x[1]);
    }
}
