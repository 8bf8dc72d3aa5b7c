//! What the fuzzers have found.

use phaseless::{Feeder, MatrixKind};

use crate::support::refused;

fn solve(commands: &str) -> phaseless::Result<phaseless::Solution> {
    Feeder::from_script(&format!("new circuit.c basekv=12.47\n{commands}"))?.solve()
}

#[test]
fn voltages_whose_squares_overflow_are_refused() {
    for commands in ["edit vsource.source pu=1e300", "new isource.i bus1=sourcebus amps=1e300"] {
        refused(solve(commands), &["sourcebus.", "beyond any"]);
    }
}

#[test]
fn voltages_whose_squares_underflow_are_zero() {
    for commands in ["edit vsource.source pu=1e-300", "new transformer.t buses=[sourcebus a.1] kvs=[1e300 1]"]
    {
        let solution = solve(commands).unwrap();
        assert!(solution.nodes().iter().any(|node| node.volts == 0.0));
        assert!(solution.matrix(MatrixKind::DsDv).unwrap().entries.iter().all(|entry| entry.2.is_finite()));
    }
}

#[test]
fn a_row_of_units_that_hides_the_time_column_is_refused() {
    refused(crate::support::read("time,meter,u\nzone,,V\n1,a,230"), &["titled as the time", "meters.csv:2"]);
}

#[test]
fn a_meter_whose_phase_columns_are_dead_keeps_its_results() {
    let readings = crate::support::read("time,meter,V,V2\n1,far,2400,0\n2,far,2401,0").unwrap();
    let angles = crate::support::solved("three-bus").retrieve(&readings, &Default::default()).unwrap();
    assert_eq!(
        angles.iter().take(3).map(|estimate| estimate.meter).collect::<Vec<_>>(),
        ["far.1", "far.2", "far.3"]
    );
}
