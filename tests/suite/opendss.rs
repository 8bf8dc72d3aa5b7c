//! The reader and the power flow against results of the OpenDSS engine.

use std::path::Path;
use std::sync::Arc;

use phaseless::{Complex64, Coverage, Error, Feeder, FeederOptions, Memory, Severity};

use crate::support::{cases, changed, path, refused, solved, text};

fn assert_same_as_opendss(script: &Path, reference: &Path) {
    assert_within(script, reference, 1e-6);
}

fn assert_within(script: &Path, reference: &Path, tolerance: f64) {
    let solution = Feeder::open(script)
        .and_then(|feeder| feeder.solve())
        .unwrap_or_else(|error| panic!("{script:?}: {error}"));
    let (ours, theirs) = (solution.nodes(), std::fs::read_to_string(reference).unwrap());
    assert_eq!(ours.len(), theirs.lines().count() - 1, "{script:?}");
    for cells in theirs.lines().skip(1).map(|line| line.split(',').collect::<Vec<_>>()) {
        let [volts, angle, base] = [1, 2, 3].map(|k| cells[k].parse::<f64>().unwrap());
        let error =
            (solution.voltage(cells[0]).unwrap() - Complex64::from_polar(volts, angle.to_radians())).norm();
        assert!(
            error <= tolerance * if base > 0.0 { base } else { volts.max(100.0) },
            "{script:?}: {} is off by {error} V",
            cells[0]
        );
        let our_base = ours.iter().find(|node| node.node == cells[0]).unwrap().base_volts.unwrap_or(0.0);
        assert!(
            volts == 0.0 || (our_base - base).abs() <= 1e-6 * base,
            "{script:?}: the base of {}",
            cells[0]
        );
    }
}

#[test]
fn our_feeders_and_the_engines_oddities_match() {
    let scripts = ["dss-cases", "tests/data/quirks"]
        .into_iter()
        .flat_map(|folder| path(folder).read_dir().unwrap())
        .map(|entry| entry.unwrap().path());
    let scripts: Vec<_> = scripts.filter(|file| file.extension().unwrap() == "dss").collect();
    assert!(scripts.len() >= 7);
    scripts.iter().for_each(|script| assert_same_as_opendss(script, &script.with_extension("voltages.csv")));
}

#[test]
fn every_piece_of_the_language_matches() {
    let index = text("tests/data/dialect/index.tsv");
    assert_eq!(index.lines().count(), 100);
    for (name, master) in index.lines().skip(1).map(|line| line.split_once('\t').unwrap()) {
        assert_same_as_opendss(
            &path(&format!("tests/data/dialect/{master}")),
            &path(&format!("tests/data/dialect/reference/{name}.voltages.csv")),
        );
    }
}

#[test]
fn inverters_batteries_machines_and_their_controls_match() {
    for (name, tolerance) in cases("language") {
        let reference = path(&format!("tests/data/language/reference/{name}.voltages.csv"));
        assert_within(&path(&format!("tests/data/language/{name}.dss")), &reference, tolerance);
    }
}

fn warnings(script: &str) -> String {
    Feeder::from_script(script).unwrap().warnings().iter().map(ToString::to_string).collect()
}

#[test]
fn an_allocation_that_opendss_undoes_is_named_and_stands_after_buildy() {
    let script = text("tests/data/language/allocate-kva-a.dss");
    assert!(warnings(&script).contains("undoes most of the allocation"));

    let mended = script.replace("set maxcontroliter", "buildy\nset maxcontroliter");
    assert_eq!(warnings(&mended), "");
    let volts = Feeder::from_script(&mended).unwrap().solve().unwrap().voltage("far.3").unwrap().norm();
    assert!((volts - 6858.314368).abs() < 1e-4, "OpenDSS gives 6858.314368 V, and not {volts}");
}

#[test]
fn a_reactance_that_is_lost_beside_an_open_zero_sequence_is_named() {
    let script = text("tests/data/language/open-zero-sequence-a.dss");
    assert!(warnings(&script).contains("rounding in OpenDSS"));
    assert_eq!(warnings(&script.replace("1e99", "1e7")), "");
}

#[test]
fn values_with_no_name_on_a_new_circuit_start_at_its_kv() {
    let solution = Feeder::from_script("new circuit.c 11 1.05").unwrap().solve().unwrap();
    assert!((solution.voltage("sourcebus.1").unwrap().norm() - 1.05 * 11e3 / 3f64.sqrt()).abs() < 1e-6);
}

#[test]
fn a_control_that_cannot_work_is_named() {
    let with = |control: &str| format!("new circuit.c\nnew pvsystem.p bus1=sourcebus kv=115\n{control}");
    refused(Feeder::from_script(&with("new invcontrol.i mode=voltvar")), &["invcontrol.i", "vvc_curve1"]);
    refused(Feeder::from_script(&with("new invcontrol.i mode=avr")), &["invcontrol.i", "not supported"]);
    refused(Feeder::from_script(&with("new invcontrol.i derlist=[pvsystem.q]")), &["`q` is not defined"]);
    refused(Feeder::from_script(&with("new storagecontroller.s element=vsource.source")), &["no battery"]);
    assert!(
        warnings(&with("new expcontrol.e\nnew pvsystem.late bus1=sourcebus kv=115"))
            .contains("pvsystem.late")
    );
}

#[test]
fn every_mistake_is_named_at_its_line() {
    for cells in
        text("tests/data/invalid/index.tsv").lines().skip(1).map(|line| line.split('\t').collect::<Vec<_>>())
    {
        let solve = |feeder: Feeder| Ok([feeder.warnings(), feeder.solve()?.warnings()].concat());
        let (severity, said) =
            match Feeder::open(path(&format!("tests/data/invalid/{}", cells[0]))).and_then(solve) {
                Ok(warnings) => ("warning", warnings.iter().map(ToString::to_string).collect()),
                Err(error) => ("error", error.to_string()),
            };
        assert_eq!(severity, cells[3], "{}: {said}", cells[0]);
        assert!(cells[2].to_lowercase().split('|').any(|word| said.to_lowercase().contains(word)), "{said}");
        assert!(cells[1] == "0" || said.contains(&format!("{}:{}", cells[0], cells[1])), "{said}");
    }
}

fn from_files(files: Memory, skip_unsupported: bool) -> phaseless::Result<Feeder> {
    let mut options = FeederOptions::default();
    (options.files, options.skip_unsupported) = (Arc::new(files), skip_unsupported);
    Feeder::open_with("main.dss", &options)
}

#[test]
fn several_errors_come_with_spans_hints_and_the_redirect_chain() {
    let files = Memory::default()
        .with("main.dss", "new circuit.c\nredirect Parts\\LINES.dss\n")
        .with("parts/lines.dss", "new line.a bus1=sourcebus bus2=b lenght=2\nnew laod.b bus1=b\n");
    insta::assert_snapshot!(from_files(files, false).unwrap_err());
}

#[test]
fn an_unsupported_element_is_refused_unless_skipped() {
    let files = || Memory::default().with("main.dss", "new circuit.c\nnew upfc.flow bus1=sourcebus\n");
    refused(from_files(files(), false), &["upfc.flow", "main.dss:2"]);
    assert_eq!(from_files(files(), true).unwrap().warnings()[0].severity, Severity::Warning);
}

#[test]
fn files_that_each_include_the_next_twice_meet_the_limit() {
    let files = (0..40).fold(Memory::default(), |files, k| {
        files.with(format!("{k}.dss"), format!("redirect {0}.dss\nredirect {0}.dss\n", k + 1))
    });
    refused(
        from_files(files.with("40.dss", "").with("main.dss", "new circuit.c\nredirect 0.dss"), false),
        &["limit"],
    );
    refused(
        Feeder::from_script("new circuit.c\nnew line.a bus1=sourcebus bus2=b phases=100000"),
        &["phases"],
    );
}

#[test]
fn a_load_beyond_the_network_names_the_worst_node() {
    let script = "new circuit.c basekv=12.47\nnew line.a bus1=sourcebus bus2=far length=50\nnew load.l bus1=far kv=12.47 kw=1e5 vminpu=0 vlowpu=0";
    assert!(
        matches!(Feeder::from_script(script).unwrap().solve(), Err(Error::NotConverged { node, .. }) if node.starts_with("far."))
    );
}

#[test]
fn a_series_step_equals_a_snapshot_at_that_load() {
    let models = "batchedit load.mid.* model=4 cvrwatts=0.8 cvrvars=3\nload.far_c.model=5";
    let series = changed("three-bus", models).series(&[0.3, 1.0, 2.5], 1e-11, Coverage::AllNodes).unwrap();
    for (factor, voltages) in [0.3, 1.0, 2.5].into_iter().zip(&series.voltages) {
        let snapshot = changed("three-bus", &format!("{models}\nset loadmult={factor}"));
        series.nodes.iter().zip(voltages).for_each(|(node, u)| {
            assert!((snapshot.voltage(node).unwrap() - u).norm() < 1e-5, "{node} at {factor}")
        });
    }
}

/// These feeders have nodes that carry no load, which a series works out from the others.
#[test]
fn a_series_gives_the_snapshots_voltage_at_every_node() {
    let factors = Vec::from_iter((0..11).map(|step| 0.2 + 0.25 * f64::from(step)));
    for example in ["north-american", "european"] {
        let base = changed(example, "set controlmode=off");
        let series = base.series(&factors, 1e-10, Coverage::AllNodes).unwrap();
        assert!(series.nodes.len() > base.series(&[1.0], 1e-8, Coverage::Ports).unwrap().nodes.len());

        for (factor, voltages) in factors.iter().zip(&series.voltages) {
            let snapshot = changed(example, &format!("set controlmode=off loadmult={factor}"));
            for (node, found) in series.nodes.iter().zip(voltages) {
                assert!(
                    (snapshot.voltage(node).unwrap() - found).norm() < 1e-4,
                    "{example}: {node} at {factor}"
                );
            }
        }
    }
}

#[test]
fn the_two_bus_case_has_its_closed_form_solution() {
    // |v|^4 + (2 (r p + x q) - 1) |v|^2 + |z|^2 |s|^2 = 0
    let half: f64 = 0.5 - (0.01 * 1.0 + 0.1 * 0.5);
    let volts = (half + (half * half - 0.0101 * 1.25).sqrt()).sqrt();
    assert!((solved("two-bus").nodes()[1].pu.unwrap() - volts).abs() < 1e-12);
}

fn case(text: String) -> phaseless::Result<Feeder> {
    let mut options = FeederOptions::default();
    options.files = Arc::new(Memory::default().with("case.m", text));
    Feeder::open_with("case.m", &options)
}

#[test]
fn a_case_in_ohms_and_kw_is_converted_by_its_statements() {
    let in_ohms = text("tests/data/two-bus-in-ohms.m");
    let volts = |case: Feeder| case.solve().unwrap().nodes()[1].pu.unwrap();
    let plain = volts(Feeder::example("two-bus").unwrap());
    assert!((volts(case(in_ohms.clone()).unwrap()) - plain).abs() < 1e-12);

    // Each of these is one, if signs and powers bind as in MATLAB.
    for one in ["-2^2 + 5", "2^3^2 / 64", "8 / 4 / 2", "2^-1 * 2", "3 - 1 - 1", "sin(pi / 2)", "(((1)))"] {
        let changed = format!("{in_ohms}mpc.bus(2, [PD QD]) = mpc.bus(2, [PD, QD]) .* ({one});\n");
        assert!((volts(case(changed).unwrap()) - plain).abs() < 1e-12, "{one}");
    }
}

#[test]
fn other_matlab_is_refused_at_its_line() {
    let nested = format!("x = {}1{};", "(".repeat(9999), ")".repeat(9999));
    for statement in [
        "if true, mpc.baseMVA = 1; end",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);",
        "mpc.bus(:, 3) = mpc.bus(:, [3 4]);",
        "mpc.bus(:, 99) = 1;",
        "mpc.bus(:, PD) = 1;",
        "mpc.areas = [1 - 2];",
        &nested,
    ] {
        refused(case(format!("{}{statement}\n", text("dss-cases/two-bus.m"))), &["MATLAB", "case.m:18"]);
    }
}
