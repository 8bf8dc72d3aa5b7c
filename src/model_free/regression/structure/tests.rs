use faer::Mat;

use super::block::{Block, Coupling};
use super::excerpt::Excerpt;
use super::phasor;
use super::shrinkage::{Patterns, along_tree};
use super::tree::{Branch, Tree};
use crate::base::linalg::C;

/// The group of places 1 and 2 draws 5 + j2, and that times -1 - j2 is -1 - j12.
#[test]
fn a_group_passes_its_summed_current_to_its_members_alone() {
    let mut block = Block::of_groups(1..4, [1..3, 3..4].into_iter());
    block.couplings = vec![Coupling { to: 0, from: 0, gain: C::new(-1.0, -2.0) }];
    let currents = Mat::from_fn(2, 4, |part, place| [[1.0, 2.0, 3.0, 4.0], [1.0; 4]][part][place]);

    let mut rises = Mat::zeros(2, 4);
    block.add_rises(&block.currents(&currents), &mut rises);
    let shared = C::new(-1.0, -12.0);
    assert_eq!([0, 1, 2, 3].map(|place| phasor(&rises, 0, place)), [C::ZERO, shared, shared, C::ZERO]);
}

/// Meters 0 and 2 share one branch, and 1 and 3 another.
#[test]
fn exact_voltages_give_the_tree_and_its_impedances() {
    let (rows, service, shared) = (200, C::new(1.0, 0.2), [C::new(2.0, 3.0), C::new(1.0, 4.0)]);
    let current = |row: usize, k: usize| {
        let wave = |part: usize| (row as f64 * (0.3 + 0.31 * (2 * k + part) as f64)).sin();
        C::new(wave(0), wave(1))
    };
    let drop = |row: usize, k: usize| {
        service * current(row, k) + shared[k % 2] * (current(row, k) + current(row, k ^ 2))
    };
    let excerpt = Excerpt {
        supplied: None,
        voltages: Mat::from_fn(rows, 4, |row, k| -drop(row, k).re),
        currents: Mat::from_fn(2 * rows, 4, |row, k| {
            if row < rows { current(row, k).re } else { current(row - rows, k).im }
        }),
    };

    let tree = Tree::new(&excerpt, 0..rows, &[1e-12; 4]);
    for (k, own) in tree.branches[..4].iter().enumerate() {
        let parent = &tree.branches[own.parent.unwrap()];
        assert_eq!((own.parent, parent.places.len()), (tree.branches[k ^ 2].parent, 2));
        assert!((own.impedance - service).norm() < 1e-4 && (parent.impedance - shared[k % 2]).norm() < 1e-4);
    }
}

/// Eight meters in two groups of four, on a tree that joins neighbours. The true pattern is 1 in one group and 3 in the other.
#[test]
fn shrinkage_keeps_the_step_between_groups_and_takes_the_noise_within_them() {
    let branch = |index: usize| Branch {
        places: 0..0,
        parent: (index < 14).then_some(8 + index / 2),
        impedance: C::ZERO,
        drop: 0.0,
    };
    let tree = Tree { order: (0..8).collect(), branches: (0..15).map(branch).collect() };
    let noise = [0.06, -0.08, 0.05, -0.03, -0.09, 0.02, 0.08, -0.01];
    let noisy = Mat::from_fn(8, 1, |place, _| [1.0, 3.0][place / 4] + noise[place]);

    let Patterns { values: pattern, variances } =
        along_tree(&noisy, &[1.0], &Vec::from_iter(0..8), &tree, &[0.01; 8]);
    let scale = 16.0 / pattern.sum();
    for place in 0..8 {
        assert!((scale * pattern[(place, 0)] - [1.0, 3.0][place / 4]).abs() < 0.015, "{pattern:?}");

        // The step between two means of four has a variance of 0.005, and each side takes half of that step.
        assert!((0.005 / 4.0..0.01 / 4.0).contains(&variances[(place, 0)]), "{variances:?}");
    }
}
