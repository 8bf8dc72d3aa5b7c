//! Feeders that differ from their records in ways that could pass for faults of sound meters or lines.

use phaseless::study::Simulation;
use phaseless::{Angles, Feeder, ModelFault, Readings};

use crate::support::*;

const FEEDER: &str = "north-american";

/// A week on the feeder as these commands change it, with the records' impedances off by a share.
fn week(commands: &str, impedance_error: f64) -> Simulation {
    simulate(&changed(FEEDER, commands), 7.0, |options| {
        (options.spiky, options.bias, options.impedance_error) = (true, 1e-3, impedance_error)
    })
}

fn as_recorded(set: &Simulation, readings: &Readings) -> Angles {
    solved(FEEDER).retrieve(readings, &set.retrieve_options()).unwrap()
}

fn named(angles: &Angles, kind: ModelFault) -> Vec<&str> {
    angles.findings().iter().filter(|own| own.kind == kind).map(|own| &own.element[..]).collect()
}

#[test]
fn phases_that_hang_otherwise_than_recorded_are_one_finding_of_their_geometry() {
    let set = week(
        "new linegeometry.wide nconds=4 nphases=3 reduce=yes cond=1 wire=trunk x=-2.4 h=10.4 units=m
         ~ cond=2 wire=trunk x=-0.8 h=10.4 cond=3 wire=trunk x=2.4 h=10.4 cond=4 wire=lateral x=0.2 h=8.6
         batchedit line.t[1-8] geometry=wide",
        0.0,
    );
    let angles = as_recorded(&set, set.readings());
    let [finding] = angles.findings() else { panic!("{:?}", angles.findings()) };
    assert!(finding.element == "linegeometry.crossarm" && finding.found.contains("spacing"), "{finding:?}");

    let errors = errors(&set, &angles);
    assert!(errors.rms < 0.02 && errors.covered > 0.9, "{errors:?}");
}

#[test]
fn a_steady_current_that_the_records_lack_blames_no_meter_and_is_within_the_sigmas() {
    for (lacking, near) in [
        ("new capacitor.hidden bus1=ash2.3 phases=1 kv=7.2 kvar=200", "ash2.3"),
        ("new reactor.hidden bus1=elm2.2 phases=1 r=900 x=300", "elm2.2"),
        ("new line.hidden bus1=oak3.1 bus2=fir3.1 phases=1 r1=2 x1=2 length=1", "fir2.1"),
    ] {
        let set = week(lacking, 0.0);
        let angles = as_recorded(&set, set.readings());
        assert!(
            angles.findings().iter().all(|own| own.kind == ModelFault::Unsure),
            "{:?}",
            angles.findings()
        );
        assert!(named(&angles, ModelFault::Unsure).contains(&near), "{:?}", angles.findings());

        let errors = errors(&set, &angles);
        assert!(
            errors.rms < 0.2 && errors.covered > 0.95 && errors.sigma_ratio < 3.0,
            "{lacking}: {errors:?}"
        );
    }
}

#[test]
fn steady_kvar_that_the_head_shows_is_no_error_of_the_voltmeters() {
    let truth = changed(FEEDER, "new capacitor.hidden bus1=ash2.3 phases=1 kv=7.2 kvar=200");
    let set = simulate(&truth, 7.0, |options| (options.spiky, options.metered) = (true, 0.97));
    let errors = errors(&set, &as_recorded(&set, set.readings()));
    assert!(errors.rms < 0.2 && errors.covered > 0.95, "{errors:?}");
}

#[test]
fn a_wrong_ratio_among_wrong_impedances_is_scaled_back_and_no_other_meter_is_blamed() {
    let set = week("", 0.2);
    let angles =
        as_recorded(&set, &altered(set.readings(), |all| scale(&mut meter(all, "fir2.1")[1..], 3.0)));
    assert_eq!(named(&angles, ModelFault::Meter), ["fir2.1"]);
    assert!(errors(&set, &angles).rms < 0.02, "{:?}", errors(&set, &angles));
}

#[test]
fn a_service_with_twice_its_impedance_is_no_fault_of_its_meter() {
    let set = week("line.drop3.length=76", 0.0);
    let angles = as_recorded(&set, set.readings());
    assert_eq!((named(&angles, ModelFault::Impedance), angles.findings().len()), (vec!["line.drop3"], 1));
}

#[test]
fn a_phase_that_its_only_customer_has_left_is_no_dead_channel_of_the_head() {
    let feeder = |phases: [u32; 3]| {
        let mut script = String::from(
            "new circuit.cans bus1=grid basekv=12.47\nnew line.trunk bus1=grid bus2=pole length=0.1\n",
        );
        for (can, phase) in phases.iter().enumerate() {
            script += &format!(
                "new transformer.can{can} phases=1 buses=[pole.{phase} home{can}.1] kvs=[7.2 0.24] kvas=[50 50] xhl=2
                 new load.home{can} phases=1 bus1=home{can}.1 kv=0.24 kw=15\n"
            );
        }
        Feeder::from_script(&(script + "set voltagebases=[12.47 0.416]\ncalcvoltagebases"))
            .unwrap()
            .solve()
            .unwrap()
    };
    let set = simulate(&feeder([3, 2, 3]), 7.0, |options| options.spiky = true);

    // The head reads what the homes on each phase draw, to three decimals.
    let readings = altered(set.readings(), |all| {
        let homes = ["home0.1", "home1.1", "home2.1"].map(|name| meter(all, name).clone());
        for (head, fed) in [("grid.1", &[][..]), ("grid.2", &[1]), ("grid.3", &[0, 2])] {
            for (part, stray) in [(1, 0.0), (2, 0.001)] {
                let total = |t: usize| fed.iter().map(|&home: &usize| homes[home][part][t]).sum::<f64>();
                meter(all, head)[part] = (0..7 * 96).map(|t| total(t) + stray * (t % 3) as f64).collect();
            }
        }
        meter(all, "grid.1")[1][300] = 0.001;
    });
    let angles = feeder([1, 2, 3]).retrieve(&readings, &set.retrieve_options()).unwrap();
    assert_eq!(
        (named(&angles, ModelFault::Phase), named(&angles, ModelFault::Meter)),
        (vec!["transformer.can0"], vec![])
    );
    assert!(errors(&set, &angles).rms < 0.1, "{:?}", errors(&set, &angles));
}

#[test]
fn loads_with_no_meter_on_one_port_are_as_uncertain_as_their_sum() {
    let with_loads = |count: usize| {
        let kw = 200.0 / count as f64;
        let load = |k| format!("new load.flat{k} phases=1 bus1=t5.2 kv=7.2 kw={kw} pf=0.97\n");
        changed(FEEDER, &(0..count).map(load).collect::<String>())
    };
    let set = simulate(&solved(FEEDER), 0.25, |_| {});
    let mut options = set.retrieve_options();
    options.trust_feeder = true;

    let sigmas = |count| {
        let angles = with_loads(count).retrieve(set.readings(), &options).unwrap();
        angles.iter().map(|own| own.sigma_deg).sum::<f64>()
    };
    assert!((sigmas(25) / sigmas(1) - 1.0).abs() < 1e-3, "{} {}", sigmas(25), sigmas(1));
}
