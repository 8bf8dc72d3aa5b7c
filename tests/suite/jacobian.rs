//! The lemma, Newton's method on it, and the certificates.

use phaseless::MatrixKind;

use crate::support::{refused, solved};

#[test]
fn the_lemma_holds_on_every_phase_and_the_misprint_does_not() {
    for name in ["three-bus", "north-american", "european"] {
        for phase in solved(name).lemma().phases {
            assert!(
                phase.lemma.dp_dtheta.max(phase.lemma.dq_dtheta).max(phase.lemma.worst_row) < 1e-12,
                "{name}: {phase:?}"
            );
            assert!(
                phase.load_powers.worst_row < 1e-6 && phase.misprinted.worst_row > 1e-3,
                "{name}: {phase:?}"
            );
        }
    }
}

#[test]
fn newton_with_the_lemma_takes_the_classical_steps() {
    for name in ["two-bus", "three-bus", "north-american"] {
        let steps = solved(name).compare_newton().unwrap();
        assert!(steps.len() >= 2 && steps.last().unwrap().step < 1e-7, "{name}");
        assert!(
            steps.iter().all(|step| step.angles.max(step.dp_dtheta).max(step.dq_dtheta) < 1e-9),
            "{name}: {steps:?}"
        );
    }
}

#[test]
fn the_two_bus_certificate_follows_from_its_jacobian() {
    let solution = solved("two-bus");
    let entry = |kind| solution.matrix(kind).unwrap().get("2.1", "2.1").unwrap();
    let (by_angle, by_volts) =
        (entry(MatrixKind::DsDtheta), entry(MatrixKind::DsDv) * solution.nodes()[1].base_volts.unwrap());
    let certificate = solution.certify().unwrap();
    let [first, second] = certificate.norms.unwrap().rows;
    assert!(
        (first - (by_volts.re / by_angle.re).abs()).abs() < 1e-9
            && (second - (by_angle.im / by_volts.im).abs()).abs() < 1e-9
    );
    assert!(
        (certificate.smallest_singular_value * 1e3 / by_angle.norm() - 1.0).abs() < 1e-8
            && certificate.theorem2
    );
}

#[test]
fn a_subset_that_is_found_is_certified_when_asked_for_by_itself() {
    let solution = solved("north-american");
    let whole = solution.certify().unwrap();
    assert!(!whole.theorem2 && !whole.theorem1_p.certified);
    assert!(solution.certify_nodes(&whole.theorem2_nodes).unwrap().theorem2);
    assert!(solution.certify_nodes(&whole.theorem1_p.certified_nodes).unwrap().theorem1_p.certified);
    refused(solution.certify_nodes(&["oka1"]), &["oka1", "oak1"]);
}
