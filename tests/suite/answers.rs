//! Flows, ties and hosting capacity: against OpenDSS, and with sigmas that cover their errors.

use std::collections::HashMap;

use phaseless::{
    Answer, Coverage, Feeder, FlowOptions, Frame, HostingOptions, Learned, MatrixKind, Readings,
    RetrieveOptions, Solution, TieOptions,
};

use crate::support::{Errors, changed, path, read, refused, simulate, solved, text};

/// A cable with no charging, which the readings lack while it is open at one end.
const TIE: &str = "new linecode.tie r1=0.27 x1=0.14 r0=0.82 x0=0.36 c1=0 c0=0 units=km
    new line.tie bus1=t2 bus2=t4 linecode=tie length=1.5 units=km";

/// For readings with no error.
fn exact() -> RetrieveOptions {
    let mut options = RetrieveOptions::default();
    (options.voltage_noise, options.head_noise, options.power_noise) = (1e-6, 1e-6, 1e-5);
    (options.voltage_bias, options.trust_feeder) = (Some(0.0), true);
    options
}

fn from_opendss(feeder: &str) -> Readings {
    read(&text(&format!("tests/data/answers/{feeder}-readings.csv"))).unwrap()
}

/// By the first so many cells of a row, the numbers after them.
fn reference(file: &str, keys: usize) -> HashMap<String, Vec<f64>> {
    let row = |line: &str| {
        let cells = Vec::from_iter(line.split(','));
        (cells[..keys].join(","), cells[keys..].iter().map(|cell| cell.parse().unwrap()).collect())
    };
    text(&format!("tests/data/answers/{file}.csv")).lines().skip(1).map(row).collect()
}

/// By `time,element,conductor`, the numbers in these columns.
fn by_conductor(parts: &[Frame], titles: &[&str]) -> HashMap<String, Vec<f64>> {
    let mut rows = HashMap::new();
    for part in parts {
        let (times, elements) = (part.texts("time").unwrap(), part.texts("element").unwrap());
        let Some(phaseless::Column::Integers(conductors)) = part.column("conductor").cloned() else {
            panic!()
        };
        for (row, conductor) in conductors.into_iter().enumerate() {
            let numbers = titles.iter().map(|title| part.numbers(title).unwrap()[row]).collect();
            rows.insert(format!("{},{},{}", times[row], elements[row], conductor.unwrap()), numbers);
        }
    }
    rows
}

fn collected(
    ask: impl FnOnce(&mut dyn FnMut(Frame) -> phaseless::Result<()>) -> phaseless::Result<Answer>,
) -> (Answer, Vec<Frame>) {
    let mut parts = Vec::new();
    let answer = ask(&mut |part| {
        parts.push(part);
        Ok(())
    });
    (answer.unwrap(), parts)
}

fn cell(table: &Frame, [key, name]: [&str; 2], title: &str) -> f64 {
    table.numbers(title).unwrap()[table.texts(key).unwrap().iter().position(|own| *own == name).unwrap()]
}

#[test]
fn currents_are_those_of_opendss_through_transformers_and_moving_regulators() {
    for feeder in ["north-american", "european"] {
        let (readings, theirs) = (from_opendss(feeder), reference(&format!("{feeder}-currents"), 3));
        let (answer, parts) = collected(|take| {
            solved(feeder).flows_by_step(&readings, &exact(), &FlowOptions::default(), take)
        });
        let ours = by_conductor(&parts, &["amps", "kw", "kvar", "loading_percent"]);

        assert_eq!(ours.len(), theirs.len());
        for (key, theirs) in &theirs {
            let (ours, size) = (&ours[key], theirs[1].hypot(theirs[2]));
            assert!((ours[0] - theirs[0]).abs() < 1e-3 + 1e-4 * theirs[0], "{key}: {ours:?} {theirs:?}");
            assert!(
                (ours[1] - theirs[1]).hypot(ours[2] - theirs[2]) < 1e-3 + 1e-4 * size,
                "{key}: {ours:?} {theirs:?}"
            );
            if key.contains("transformer.") {
                assert!((ours[3] - 100.0 * theirs[0] / theirs[4]).abs() < 0.02, "{key}: {ours:?} {theirs:?}");
            }
        }

        let at_peak = theirs.iter().filter(|(key, _)| key.starts_with("4,") && key.ends_with(",1"));
        let losses: f64 = at_peak.map(|(_, numbers)| numbers[3]).sum();
        assert!((cell(answer.summary(), ["figure", "peak_losses"], "value") / losses - 1.0).abs() < 1e-3);
        assert!(cell(answer.summary(), ["figure", "peak_unaccounted"], "value").abs() < 0.01);
    }
}

#[test]
fn ratings_come_from_the_line_or_its_code_and_the_hours_over_them_are_counted() {
    let solution = changed("european", "edit linecode.street normamps=150\nedit line.north1 normamps=20");
    let set = simulate(&solution, 1.0, |_| ());
    let (answer, parts) = collected(|take| {
        solution.flows_by_step(set.readings(), &Default::default(), &Default::default(), take)
    });
    let of = |element: &str, title: &str| cell(answer.table(), ["element", element], title);

    assert_eq!(
        ["line.north1", "line.north2", "line.house1"].map(|line| of(line, "rated_amps")),
        [20.0, 150.0, 400.0]
    );
    assert_eq!(answer.table().texts("element").unwrap()[0], "line.north1");
    assert!(answer.audit().notes.iter().any(|note| note.contains("no `normamps`")));

    let amps = by_conductor(&parts, &["amps"]);
    let is_over =
        |time: &&String| (1..=4).any(|conductor| amps[&format!("{time},line.north1,{conductor}")][0] > 20.0);
    let steps_over = set.readings().times().iter().filter(is_over).count();
    assert!(steps_over > 4);
    assert_eq!(of("line.north1", "hours_over"), steps_over as f64 / 4.0);
}

#[test]
fn the_sigmas_of_flows_cover_noise_unmetered_load_and_a_wrong_model() {
    let solution = solved("european");
    for (metered, impedance_error) in [(1.0, 0.0), (0.75, 0.0), (1.0, 0.2)] {
        let set = simulate(&solution, 3.0, |options| {
            (options.metered, options.impedance_error) = (metered, impedance_error)
        });
        let whole = simulate(&solution, 3.0, |options| options.impedance_error = impedance_error);
        let flows = |readings: &Readings, options: &RetrieveOptions| {
            let parts =
                collected(|take| solution.flows_by_step(readings, options, &Default::default(), take)).1;
            by_conductor(&parts, &["amps", "sigma_amps"])
        };

        // A house's service carries its own current, whatever the impedances are.
        let found = flows(set.readings(), &Default::default());
        let drawn = whole.clean_readings().iter().filter_map(|own| {
            let key = format!("{},line.{},1", own.time, own.meter.split('.').next()?);
            let found = found.get(&key).filter(|_| own.meter.starts_with("house"))?;
            Some((found[0] - 1e3 * own.kw?.hypot(own.kvar?) / own.volts?, found[1]))
        });
        let pairs = Vec::from_iter(drawn);
        let errors = Errors::of(&pairs);
        assert!(
            pairs.len() > 3000 && errors.covered > 0.9 && errors.sigma_ratio < 2.0,
            "{metered} {impedance_error}: {errors:?}"
        );
    }
}

#[test]
fn the_power_of_a_customer_with_no_meter_is_unaccounted_for() {
    let solution = solved("european");
    let set = simulate(&solution, 2.0, |_| ());
    let hidden = Vec::from_iter(
        set.clean_readings().iter().filter(|own| own.meter == "house8.2.4").filter_map(|own| own.kw),
    );
    let readings =
        crate::support::altered(set.readings(), |all| all.retain(|(name, _)| name != "house8.2.4"));

    let answer = solution.flows(&readings, &Default::default(), &Default::default()).unwrap();
    let [found, sigma] =
        ["value", "sigma"].map(|title| cell(answer.summary(), ["figure", "mean_unaccounted"], title));
    let truth = hidden.iter().sum::<f64>() / hidden.len() as f64;
    assert!((found - truth).abs() < 2.0 * sigma && sigma < 0.5 * truth, "{found} ± {sigma} for {truth}");
}

#[test]
fn the_worst_voltage_and_unbalance_are_those_of_the_retrieved_phasors() {
    let (solution, readings, mut options) = (solved("european"), from_opendss("european"), exact());
    let mut wanted = FlowOptions::default();
    wanted.nodes = vec!["north4".into()];
    let answer = solution.flows(&readings, &options, &wanted).unwrap();
    assert_eq!(answer.table().texts("element").unwrap().len(), 3);

    (options.coverage, options.nodes) = (Coverage::AllNodes, wanted.nodes);
    let angles = solution.retrieve(&readings, &options).unwrap();
    assert_eq!(angles.meters(), ["north4.1", "north4.2", "north4.3", "north4.4"]);
    let phases = [0, 1, 2].map(|node| angles.get(3, node).unwrap());
    let sequence = |turn: f64| {
        let turned = |k: usize| {
            phaseless::Complex64::from_polar(
                phases[k].volts,
                (phases[k].angle_deg.unwrap() + turn * k as f64).to_radians(),
            )
        };
        (turned(0) + turned(1) + turned(2)).norm()
    };

    let figure = |name: &str| cell(answer.summary(), ["figure", name], "value");
    assert!((figure("worst_unbalance") - 100.0 * sequence(-120.0) / sequence(120.0)).abs() < 1e-6);
    assert!(
        (figure("lowest_voltage") - phases.iter().map(|own| own.pu.unwrap()).fold(2.0, f64::min)).abs()
            < 1e-9
    );
    assert!((phases[0].pu.unwrap() - phases[0].volts / 230.94).abs() < 1e-4);
}

#[test]
fn the_sigma_of_a_voltage_covers_its_error() {
    let (solution, mut options) = (solved("european"), RetrieveOptions::default());
    let set = simulate(&solution, 2.0, |_| ());
    options.coverage = Coverage::AllNodes;
    let (found, mut exact) = (solution.retrieve(set.readings(), &options).unwrap(), exact());
    exact.coverage = Coverage::AllNodes;
    let truth = solution.retrieve(set.clean_readings(), &exact).unwrap();

    let pairs = found.iter().zip(truth.iter()).filter(|(own, _)| own.volts > 100.0 && own.volts < 300.0);
    let errors = Errors::of(&Vec::from_iter(
        pairs.map(|(own, truth)| (own.volts - truth.volts, own.sigma_volts.unwrap())),
    ));
    assert!(errors.covered > 0.92 && errors.sigma_ratio < 1.3, "{errors:?}");
}

fn tie_currents(solution: &Solution, wanted: &TieOptions) -> HashMap<String, Vec<f64>> {
    let parts =
        collected(|take| solution.ties_by_step(&from_opendss("north-american"), &exact(), wanted, take)).1;
    by_conductor(&parts, &["amps_if_closed", "volts"])
}

#[test]
fn a_tie_carries_what_it_does_in_opendss_whether_it_is_open_or_disabled() {
    let theirs = reference("tie-currents", 3);
    for state in ["open line.tie 1", "open line.tie 2", "disable line.tie"] {
        let ours = tie_currents(&changed("north-american", &format!("{TIE}\n{state}")), &Default::default());
        assert_eq!(ours.len(), theirs.len());

        // The loads between two phases are read to ground, and so answer the change a little differently.
        for (key, theirs) in &theirs {
            assert!((ours[key][0] - theirs[0]).abs() < 0.5, "{state} {key}: {:?} {theirs:?}", ours[key]);
        }
    }
}

#[test]
fn a_tie_that_the_script_lacks_is_a_switch() {
    let mut wanted = TieOptions::default();
    wanted.between = vec![["T2".into(), "t4".into()]];
    let tried = tie_currents(&solved("north-american"), &wanted);
    let scripted = changed(
        "north-american",
        "new line.tie bus1=t2 bus2=t4 r1=1e-5 x1=0 r0=1e-5 x0=0 c1=0 c0=0 enabled=no",
    );
    for (key, scripted) in tie_currents(&scripted, &Default::default()) {
        let tried = &tried[&key.replace("line.tie", "T2 to t4")];
        assert!((tried[0] / scripted[0] - 1.0).abs() < 1e-3 && (tried[1] - scripted[1]).abs() < 1e-3);
    }

    let ask = |[a, b]: [&str; 2]| {
        let mut wanted = TieOptions::default();
        wanted.between = vec![[a.into(), b.into()]];
        solved("north-american").ties(&from_opendss("north-american"), &exact(), &wanted)
    };
    refused(ask(["t2", "shop"]), &["different voltage levels"]);
    refused(ask(["oak1", "elm1"]), &["share a live phase"]);
    refused(ask(["t2", "t44"]), &["no bus or node `t44`"]);
    refused(
        solved("european").ties(&from_opendss("european"), &exact(), &Default::default()),
        &["no line that is open"],
    );
}

#[test]
fn closing_is_safest_in_the_hours_of_the_least_current() {
    let solution = changed("north-american", &format!("{TIE} normamps=40\nopen line.tie 1"));
    let set = simulate(&solution, 2.0, |_| ());
    let (answer, parts) = collected(|take| {
        solution.ties_by_step(set.readings(), &Default::default(), &Default::default(), take)
    });

    let mut by_hour = [0.0_f64; 24];
    for (key, amps) in by_conductor(&parts, &["amps_if_closed"]) {
        let hour: usize = key[11..13].parse().unwrap();
        by_hour[hour] = by_hour[hour].max(amps[0]);
    }
    let window = |first: usize| (first..first + 3).map(|hour| by_hour[hour % 24]).fold(0.0, f64::max);
    let first: usize = answer.table().texts("safest_hours").unwrap()[0][..2].parse().unwrap();
    assert!((0..24).all(|other| window(first) <= window(other)));

    let of_tie = |title: &str| answer.table().numbers(title).unwrap()[0];
    assert_eq!(of_tie("safest_amps"), window(first));
    assert_eq!(answer.table().texts("most_loaded").unwrap(), ["line.tie"]);
    assert!((of_tie("loading_percent") - 2.5 * of_tie("amps_if_closed")).abs() < 1e-9);
}

fn hosting(max_volts: Option<f64>, add: Option<(&str, f64)>) -> HostingOptions {
    let mut wanted = HostingOptions::default();
    (wanted.max_volts, wanted.add) = (max_volts, add.map(|(meter, kw)| (meter.into(), kw)));
    wanted
}

#[test]
fn a_proposed_export_raises_each_voltage_as_in_opendss() {
    let first_step = String::from_iter(
        text("tests/data/answers/north-american-readings.csv")
            .split_inclusive('\n')
            .filter(|line| line.starts_with(['t', '1'])),
    );
    let wanted = hosting(None, Some(("home1.1", -20.0)));
    let answer = solved("north-american").hosting(&read(&first_step).unwrap(), &exact(), &wanted).unwrap();

    let (theirs, table) = (reference("export-rises", 1), answer.table());
    assert_eq!(table.texts("meter").unwrap()[0], "home1.1");
    for (meter, ours) in table.texts("meter").unwrap().into_iter().zip(table.numbers("change_volts").unwrap())
    {
        // The loads between two phases are read to ground, and so answer a change a little differently.
        assert!((ours - theirs[meter][0]).abs() < 0.02, "{meter}: {ours} for {:?}", theirs[meter]);
    }
}

#[test]
fn the_capacity_takes_the_limiting_meter_to_the_limit_unless_a_rating_comes_first() {
    let solution = changed("european", "edit line.house2 normamps=10");
    let set = simulate(&solution, 2.0, |_| ());
    let ask = |wanted: &HostingOptions| solution.hosting(set.readings(), &Default::default(), wanted);
    let capacities = ask(&hosting(Some(253.0), None)).unwrap();
    let table = capacities.table();
    let limit_of = |meter: &str| {
        table.texts("limited_by").unwrap()
            [table.texts("meter").unwrap().iter().position(|own| *own == meter).unwrap()]
    };

    let added = ask(&hosting(Some(253.0), Some(("house8.2.4", -cell(table, ["meter", "house8.2.4"], "kw")))))
        .unwrap();
    assert!((cell(added.table(), ["meter", limit_of("house8.2.4")], "volts_after") - 253.0).abs() < 0.02);
    assert!((cell(added.summary(), ["figure", "highest_voltage"], "value") - 253.0).abs() < 0.02);

    // Ten amperes carry 2.4 kW beyond the least that the house itself draws.
    let in_hours = |time: &str| ("09:00"..="15:00").contains(&&time[11..16]);
    let least = set
        .readings()
        .iter()
        .filter(|own| own.meter == "house2.2.4" && in_hours(own.time))
        .filter_map(|own| own.kw)
        .fold(99.0, f64::min);
    assert_eq!(limit_of("house2.2.4"), "line.house2");
    assert!((cell(table, ["meter", "house2.2.4"], "kw") - 2.4 - least).abs() < 0.2);

    assert!(
        ask(&hosting(Some(225.0), None)).unwrap().table().numbers("kw").unwrap().iter().all(|&kw| kw == 0.0)
    );
    refused(ask(&hosting(Some(120.0), None)), &["within a fifth of 120 V"]);
    refused(ask(&hosting(None, Some(("house88.2.4", 7.0)))), &["no meter `house88.2.4`"]);
    refused(ask(&hosting(None, Some(("house8.2.4", 900.0)))), &["collapse"]);
    refused(ask(&hosting(None, None)), &["highest voltage"]);
}

#[test]
fn with_no_model_capacities_and_sensitivities_are_near_the_feeders_and_their_sigmas_say_how_near() {
    let solution = solved("european");
    let set = simulate(&solution, 14.0, |options| options.bias = 0.001);
    let wanted = hosting(Some(245.0), None);
    let truth = solution.hosting(set.clean_readings(), &exact(), &wanted).unwrap();
    let learned = Learned::fit(set.readings(), &set.retrieve_options()).unwrap();
    let found = learned.hosting(set.readings(), &Default::default(), &wanted).unwrap();

    let houses = truth.table().texts("meter").unwrap().into_iter().filter(|meter| meter.starts_with("house"));
    let errors = Errors::of(&Vec::from_iter(houses.map(|meter| {
        let of = |answer: &Answer, title| {
            cell(answer.table(), ["meter", meter], title)
                / cell(truth.table(), ["meter", meter], "kw_by_voltage")
        };
        (of(&found, "kw") - 1.0, of(&found, "sigma_kw"))
    })));
    assert!(errors.rms < 0.1 && errors.covered > 0.9 && errors.sigma_ratio < 2.5, "{errors:?}");

    let truth = solution.port_model(set.clean_readings()).unwrap().matrix(MatrixKind::DvDp).unwrap();
    let found = learned.port_model(None).unwrap().matrix(MatrixKind::DvDp).unwrap();
    let entries = found.entries.iter().zip(found.sigmas.as_ref().unwrap());
    let errors = Errors::of(&Vec::from_iter(entries.map(|(&(i, k, own), &sigma)| {
        (own.re - truth.get(&found.labels[i], &found.labels[k]).unwrap().re, sigma)
    })));
    assert!(errors.covered > 0.9 && errors.sigma_ratio < 2.0, "{errors:?}");
}

#[test]
fn a_stored_network_of_each_earlier_version_gives_hosting_capacity() {
    let solution = solved("three-bus");
    let (set, wanted) = (simulate(&solution, 1.0, |options| options.seed = 2), hosting(Some(2520.0), None));
    let truth = solution.hosting(set.readings(), &Default::default(), &wanted).unwrap();
    for version in 1..=3 {
        let learned = Learned::open(path(&format!("tests/data/learned-v{version}.json"))).unwrap();
        let readings = crate::support::altered(set.readings(), |all| {
            crate::support::scale(
                &mut crate::support::meter(all, "far.2")[1..],
                if version == 3 { -1.0 } else { 1.0 },
            )
        });
        let found = learned.hosting(&readings, &Default::default(), &wanted).unwrap();
        let ratio = cell(found.table(), ["meter", "far.1"], "kw")
            / cell(truth.table(), ["meter", "far.1"], "kw_by_voltage");
        assert!((ratio - 1.0).abs() < 0.3, "version {version}: {ratio}");
    }
}

/// The North American primary, with these commands for each of four laterals' ends: its bus, phase and a number.
fn with_ends(commands: impl Fn(&str, usize) -> String) -> Solution {
    let ends = ["oak2.1", "elm2.2", "ash2.3", "fir2.1"].iter().enumerate().map(|(k, port)| commands(port, k));
    let script = text("dss-cases/north-american.dss")
        .replace("set voltagebases=[", &format!("{}\nset voltagebases=[0.416 ", String::from_iter(ends)));
    Feeder::from_script(&script).unwrap().solve().unwrap()
}

#[test]
fn services_that_the_script_lacks_are_put_in_and_fitted() {
    let truth = with_ends(|port, k| {
        let houses = (0..4).map(|house| {
            let (name, ohms) = (format!("h{k}{house}"), 0.015 + 0.01 * house as f64);
            format!("new line.{name} phases=1 bus1=s{k}.1 bus2={name}.1 r1={ohms} x1=0.005 c1=0\nnew load.{name} phases=1 bus1={name}.1 kv=0.24 kw=9 pf=0.95\n")
        });
        let (load, xhl) = (port.split('.').next().unwrap(), 1.6 + 0.3 * k as f64);
        format!(
            "disable load.{load}\nnew transformer.s{k} phases=1 buses=[{port} s{k}.1] kvs=[7.2 0.24] kvas=[37.5 37.5] xhl={xhl} %loadloss=1.1\n{}",
            String::from_iter(houses)
        )
    });
    let set = simulate(&truth, 7.0, |_| ());
    let rows = (0..16).map(|own| {
        format!("h{}{}.1,{}\n", own / 4, own % 4, ["oak2.1", "elm2.2", "ash2.3", "fir2.1"][own / 4])
    });
    let mut reading = phaseless::ReadOptions::default();
    reading.map = phaseless::MeterMap::from_reader(
        "map.csv",
        format!("meter,at\n{}", String::from_iter(rows)).as_bytes(),
    )
    .unwrap();
    let readings = Readings::from_frame("meters", &set.readings().frame(), &reading).unwrap();

    let angles = solved("north-american").retrieve(&readings, &Default::default()).unwrap();
    let errors = crate::support::errors_where(&set, &angles, |own| {
        own.meter.starts_with('h') && !own.meter.starts_with("home")
    });
    assert!(errors.rms < 0.06 && errors.covered > 0.85, "{errors:?}");
    assert_eq!(angles.findings(), []);

    // The corrected script is the corrected feeder.
    let calibration = angles.calibration().unwrap();
    let script = text("dss-cases/north-american.dss") + calibration.edits();
    let (written, fitted) = (Feeder::from_script(&script).unwrap().solve().unwrap(), calibration.solution());
    let customer = format!(
        "{}.1",
        calibration.inspect(&readings).meters.iter().find(|own| own.meter == "h00.1").unwrap().at
    );
    let across =
        |solution: &Solution| solution.voltage(&customer).unwrap() / solution.voltage("oak2.1").unwrap();
    assert!((across(&written) / across(fitted) - 1.0).norm() < 1e-4);
}
