//! What a script is told where OpenDSS's voltages cannot be the test: refusals, warnings, and results that OpenDSS
//! gets wrong.

use std::sync::Arc;

use phaseless::study::Simulation;
use phaseless::{Complex64, Feeder, FeederOptions, Memory, SeriesOptions, Solution, TimeSeries};

use crate::support::{refused, text};

fn valley(commands: &str) -> String {
    format!("{}{commands}\ncalcvoltagebases\n", text("tests/data/quirks/valley.txt"))
}

fn solve(commands: &str) -> Solution {
    Feeder::from_script(&valley(commands)).unwrap().solve().unwrap()
}

/// The warnings of the reader and of the solver.
fn said(commands: &str) -> String {
    let feeder = Feeder::from_script(&valley(commands)).unwrap();
    [feeder.warnings(), feeder.solve().unwrap().warnings()].concat().iter().map(ToString::to_string).collect()
}

fn in_memory(name: &str, script: String) -> FeederOptions {
    let mut options = FeederOptions::default();
    options.files = Arc::new(Memory::default().with(name, script));
    options
}

fn series(commands: &str) -> TimeSeries {
    let mut options = SeriesOptions::default();
    options.feeder = in_memory("day.dss", valley(commands));
    TimeSeries::open("day.dss", &options).unwrap()
}

/// Unearthed secondaries, each behind a switch of this impedance.
fn deltas(count: usize, impedance: &str) -> String {
    let section = |k: usize| {
        let kva = 300 + 17 * k;
        format!(
            "new transformer.t{k} buses=[mill near{k}] conns=[wye delta] kvs=[11 11] kvas=[{kva} {kva}] xhl=5\n\
             new line.s{k} bus1=near{k} bus2=far{k} switch=yes {impedance} c1=0 c0=0\n\
             new load.d{k} bus1=far{k}.1.2 phases=1 conn=delta kv=11 kw=20\n"
        )
    };
    (0..count).map(section).collect()
}

/// Equal stray admittances put the middle of an unearthed delta at the earth's potential.
#[test]
fn unearthed_sections_behind_switches_of_almost_no_impedance_keep_their_middle_on_earth() {
    for impedance in ["r1=1e-4 r0=1e-4 x1=0 x0=0", "r1=1e-6 r0=3e-6 x1=1e-6 x0=2e-6"] {
        let solution = solve(&deltas(12, impedance));
        for k in 0..12 {
            let phases = (1..=3).map(|phase| solution.voltage(&format!("far{k}.{phase}")).unwrap());
            let shift = phases.sum::<Complex64>().norm() / 3.0 / 6351.0;
            assert!(shift < 1e-6, "{impedance}: section {k} is off by {shift} pu");
        }
        assert!(solution.warnings()[0].message.contains("rounding in the admittance matrix"));
    }
    assert_eq!(said(&deltas(2, "r1=1e3 r0=1e3")), "");
}

#[test]
fn every_step_of_a_series_keeps_an_unearthed_section_in_place() {
    let day = series(&format!("{}set mode=daily number=3", deltas(1, "r1=1e-6 r0=3e-6 x1=1e-6 x0=2e-6")));
    let first = day.nodes().iter().position(|node| node == "far0.1").unwrap();
    let shifts = day.map(|step| step.unwrap().voltages[first..first + 3].iter().sum::<Complex64>().norm());
    assert_eq!(shifts.filter(|volts| volts / 3.0 / 6351.0 < 1e-6).count(), 3);
}

/// The lower line carries 7 to 14 A in its phases. OpenDSS opens each of the first settings, and none of the second.
#[test]
fn protection_that_would_open_is_named() {
    for (device, opens, holds) in [
        ("fuse.p", "ratedcurrent=4", "ratedcurrent=10"),
        ("fuse.p", "fusecurve=klink curvemultiplier=4 ratedcurrent=100", "fusecurve=none"),
        ("recloser.p", "phasetrip=10", "phasetrip=20"),
        ("recloser.p", "phasetrip=99 groundfast=a groundtrip=2", "phasetrip=99 groundtrip=2"),
        ("relay.p", "phasecurve=very_inv phasetrip=99 phaseinst=10", "phasetrip=1"),
        ("relay.p", "delay=1 phasetrip=10 groundtrip=99", "delay=1 phasetrip=20 groundtrip=99"),
        (
            "relay.p",
            "type=voltage undervoltcurve=uv1547 kvbase=13",
            "type=voltage undervoltcurve=uv1547 kvbase=11",
        ),
        (
            "relay.p",
            "type=voltage overvoltcurve=ov1547 kvbase=9",
            "type=voltage overvoltcurve=ov1547 kvbase=11",
        ),
        ("relay.p", "type=reversepower monitoredterm=2", "type=reversepower"),
        ("relay.p", "type=46 46baseamps=5", "type=46"),
        ("relay.p", "type=47 kvbase=11 47%pickup=0.01", "type=47 kvbase=11"),
    ] {
        let with = |settings: &str| said(&format!("new {device} monitoredobj=line.lower {settings}"));
        assert!(with(opens).contains(&format!("{device} would open")), "{opens}");
        assert_eq!(with(holds), "", "{holds}");
        assert_eq!(with(&format!("{opens}\nset controlmode=off")), "");
    }
    assert!(said("new relay.p monitoredobj=line.lower type=distance").contains("no check"));
}

#[test]
fn protection_that_would_open_in_an_earlier_solve_or_a_later_step_is_named() {
    let fuse = "new fuse.p monitoredobj=line.upper ratedcurrent=60\n";
    let cleared = said(&format!("{fuse}new fault.f bus1=mill.1\nsolve\ndisable fault.f"));
    assert!(cleared.contains("in this solve, fuse.p would open"), "{cleared}");

    let shape = "new loadshape.s npts=3 mult=[1 4 4]\nbatchedit load..* daily=s\nset mode=daily number=3";
    let mut day = series(&format!("{fuse}{shape}"));
    assert_eq!(day.by_ref().count(), 3);
    assert_eq!(day.warnings().len(), 1);
    assert!(day.warnings()[0].message.starts_with("at step 2 (hour 2.0000), fuse.p would open"));
}

#[test]
fn a_state_for_each_phase_opens_those_conductors() {
    let opened = solve("open line.ring 1 2").nodes();
    for control in [
        "recloser.p monitoredobj=line.ring phfastpickup=600 state=[closed, open, closed, ] reset=no",
        "relay.p monitoredobj=line.ring normal=[closed open closed] state=open\nedit relay.p reset=yes",
        "relay.p monitoredobj=line.ring state=[closed open closed] lock=yes normal=closed\nreset",
        "swtcontrol.p switchedobj=line.ring normal=[closed closed closed] state=[closed open closed]",
        "swtcontrol.p switchedobj=line.ring normal=[closed open closed]\nset mode=snapshot",
    ] {
        assert_eq!(solve(&format!("new {control}")).nodes(), opened, "{control}");
    }
}

#[test]
fn a_voltage_of_no_use_is_named_and_a_wrong_rating_is_not() {
    assert!(said("load.mill.kw=9e4").contains("far outside any usable range"));
    assert!(said("new fault.f bus1=mill.2").contains("load.hut is at 0.00 of its rated voltage"));
    assert_eq!(said("load.hut.kv=11"), "");
}

#[test]
fn what_would_change_the_solution_and_is_not_modelled_is_refused() {
    let battery = "new storage.pack bus1=mill kv=11\n";
    let sensor =
        "new energymeter.m line.upper\nnew sensor.s element=line.lower currents=[9 9 9]\nallocateloads";
    for (commands, words) in [
        ("line.ring.heightoffset=2", "`heightoffset=2` on line.ring is not supported"),
        ("line.ring.epsrmedium=3", "`epsrmedium=3` on line.ring is not supported"),
        ("linespacing.pole.detailed=no", "equivalent distances"),
        ("set algorithm=NCIM", "`set algorithm=NCIM` is not supported"),
        ("new energymeter.m line.upper action=reduce", "`action=reduce`"),
        ("new energymeter.m line.upper action=allocate", "repeats the last `allocateloads`"),
        (sensor, "sensor.s reads nothing"),
        (&format!("{battery}finishtimestep"), "no `solve` right before it"),
        ("new line.x spacing=pole wires=[none none none thin]", "every phase empty"),
        ("new line.x spacing=pole conductors=[big big big thin]", "classes and names"),
        ("new line.x rmatrix=[1 0 1 0 0 1]", "one row"),
        ("load.hut.bus1=mill.-1", "node numbers"),
        ("new growthshape.g 2 year=[5 3] mult=[1 1]\nload.hut.growth=g\nset year=7", "must rise"),
        ("batchedit load..* kw=1 where kw=700", "as text"),
        ("batchedit load..* kw=1 where kw>1 xor kw<9", "not a condition"),
        ("batchedit load..* kw=1 where kw>1 or kw<9 and pf>0", "two ways"),
        ("batchedit load..* kw=1 where kww>1", "no property `kww`"),
        ("batchedit load..* kw=1 where cvrwatts>1", "not supported"),
        ("batchedit load..* kw=1 where", "not a condition"),
    ] {
        refused(Feeder::from_script(&valley(commands)), &[words]);
    }
    assert_eq!(said("set algorithm=ncim\nset algorithm=newton"), "");
}

#[test]
fn a_run_beyond_the_limit_on_work_is_skipped_with_a_warning() {
    let warnings = said("new storage.pack bus1=mill kv=11\nsolve mode=yearly number=1e9\nset mode=snapshot");
    assert!(warnings.contains("this run is skipped"), "{warnings}");
}

#[test]
fn a_three_phase_part_of_a_matpower_case_is_refused() {
    let with = |rows: &str| {
        let case = format!("{}mpc.load3p = [{rows}];\n", text("dss-cases/two-bus.m"));
        Feeder::open_with("case.m", &in_memory("case.m", case))
    };
    refused(with("1 4 1 1275 1800 2375 0.85 0.9 0.95"), &["mpc.load3p", "case.m:18"]);
    assert!(with("").is_ok());
}

#[test]
fn a_feeder_with_no_load_cannot_be_simulated() {
    refused(Simulation::new(&solve("disable load.*"), &Default::default()), &["no load"]);
}
