//! Results at the nodes that the reduction has eliminated.
//!
//! Nothing draws current at such a node, so its voltage is a fixed sum `U = Σ w_k x_k` over the few nodes that
//! remain around it. With their covariance `P`, its angle has the variance `g' P g`, where `g_k = conj(w_k) j / conj(U)`.

use std::f64::consts::{PI, TAU};

use rustc_hash::FxHashMap;

use super::{Solver, Workspace};
use crate::base::linalg::series;
use crate::base::linalg::{C, J, LANES, Lanes, Phasor as _, Quarter, Real2, ZERO, abs, vectorized};

/// An eliminated node that gets a result.
pub(super) struct InteriorNode {
    pub output: usize,
    pub no_load_degrees: f64,
    /// By ascending anchor.
    pub weights: Vec<(usize, C)>,
}

/// Up to [`LANES`] nodes of a stretch, which are worked out together.
struct Bundle {
    /// The output of each, with its no-load angle in degrees.
    outputs: Vec<(usize, f64)>,
    /// On each anchor, turned back by the no-load angle.
    weights: Vec<Lanes>,
}

/// The eliminated nodes that follow from the same remaining ones, as along one line.
pub(super) struct Stretch {
    pub anchors: Vec<usize>,
    bundles: Vec<Bundle>,
}

/// The angle in radians from which that of a node is counted. A neutral has no no-load angle.
#[inline(always)]
fn reference(no_load_degrees: f64) -> f64 {
    if no_load_degrees.is_nan() { 0.0 } else { no_load_degrees.to_radians() }
}

pub(super) fn stretches(nodes: Vec<InteriorNode>) -> Vec<Stretch> {
    let (mut groups, mut by_anchors) = (Vec::<(Vec<usize>, Vec<InteriorNode>)>::new(), FxHashMap::default());
    for node in nodes {
        let anchors = Vec::from_iter(node.weights.iter().map(|&(anchor, _)| anchor));
        let index = *by_anchors.entry(anchors).or_insert_with_key(|anchors| {
            groups.push((anchors.clone(), Vec::new()));
            groups.len() - 1
        });
        groups[index].1.push(node);
    }

    // Lanes that are left over repeat the last node.
    let bundle = |nodes: &[InteriorNode]| {
        let turned = |node: &InteriorNode, anchor: usize| {
            node.weights[anchor].1 * C::cis(-reference(node.no_load_degrees))
        };
        let on_anchor =
            |anchor: usize| Lanes::from_fn(|lane| turned(&nodes[lane.min(nodes.len() - 1)], anchor));
        Bundle {
            outputs: nodes.iter().map(|node| (node.output, node.no_load_degrees)).collect(),
            weights: (0..nodes[0].weights.len()).map(on_anchor).collect(),
        }
    };
    let stretch = |(anchors, nodes): (Vec<usize>, Vec<InteriorNode>)| Stretch {
        anchors,
        bundles: nodes.chunks(LANES).map(bundle).collect(),
    };
    groups.into_iter().map(stretch).collect()
}

/// A voltage in polar form.
#[derive(Clone, Copy)]
pub(super) struct Phasor {
    pub volts: f64,
    pub radians: f64,
    /// Of the relative magnitude, and of the angle in radians; infinite if there is no voltage.
    pub variances: [f64; 2],
}

impl Bundle {
    /// From the anchors' `voltages`, and the lower triangle of their covariance with twice the blocks off its diagonal.
    #[inline(always)]
    fn phasors(&self, voltages: &[C], covariances: &[Real2], slopes: &mut Vec<Lanes>) -> [Phasor; LANES] {
        let mut voltage = Lanes::default();
        for (weight, &known) in self.weights.iter().zip(voltages) {
            voltage = Lanes::from_fn(|lane| voltage.get(lane) + weight.get(lane) * known);
        }

        let direction = Lanes::from_fn(|lane| J * voltage.get(lane) * voltage.get(lane).norm_sqr().recip());
        slopes.clear();
        for weight in &self.weights {
            slopes.push(Lanes::from_fn(|lane| weight.get(lane).conj() * direction.get(lane)));
        }

        // The magnitude's slope is the angle's, turned back by a quarter.
        let [of_size, of_angle] = [-J, C::ONE].map(
            #[inline(always)]
            |turn| {
                let (mut variances, mut blocks) = ([0.0; LANES], covariances.iter());
                for (row, slope) in slopes.iter().enumerate() {
                    let mut image = Lanes::default();
                    for (other, &block) in slopes[..=row].iter().zip(&mut blocks) {
                        let turned = Real2::times(turn.conj()) * block * Real2::times(turn);
                        image = Lanes::from_fn(|lane| image.get(lane) + turned * other.get(lane));
                    }
                    for (lane, variance) in variances.iter_mut().enumerate() {
                        *variance += slope.re[lane] * image.re[lane] + slope.im[lane] * image.im[lane];
                    }
                }
                variances
            },
        );

        let radians = series::angle(&voltage);
        let mut phasors = [Phasor { volts: 0.0, radians: 0.0, variances: [f64::INFINITY; 2] }; LANES];
        for (lane, phasor) in phasors.iter_mut().enumerate().filter(|&(lane, _)| voltage.get(lane) != ZERO) {
            *phasor = Phasor {
                volts: abs(voltage.get(lane)),
                radians: radians[lane],
                variances: [of_size[lane], of_angle[lane]],
            };
        }
        phasors
    }
}

impl<'a> Solver<'a> {
    /// Gives `take` each interior output with its no-load angle in degrees, and its voltage.
    pub(super) fn each_interior(&self, solved: &Workspace<'a>, mut take: impl FnMut(usize, f64, Phasor)) {
        let (mut voltages, mut covariances, mut slopes) = (Vec::new(), Vec::new(), Vec::new());
        vectorized(
            #[inline(always)]
            || {
                for Stretch { anchors, bundles } in &self.problem().interior {
                    voltages.clear();
                    covariances.clear();
                    for (row, &i) in anchors.iter().enumerate() {
                        voltages.push(solved.iterate.x[i]);
                        for &k in &anchors[..=row] {
                            let block = solved.linearization.matrix.inverse(Quarter::State, i, k);
                            covariances.push(block * if i == k { 1.0 } else { 2.0 });
                        }
                    }

                    for bundle in bundles {
                        let phasors = bundle.phasors(&voltages, &covariances, &mut slopes);
                        for (&(output, no_load_degrees), mut phasor) in bundle.outputs.iter().zip(phasors) {
                            phasor.radians += reference(no_load_degrees);
                            if phasor.radians.abs() > PI {
                                phasor.radians -= TAU.copysign(phasor.radians);
                            }
                            take(output, no_load_degrees, phasor);
                        }
                    }
                }
            },
        );
    }
}
