//! Linear elements, each with its primitive admittance.

use compact_str::CompactString;

use super::{Connection, Position, Transformer};
use crate::base::linalg::{C, J, Square, ZERO};

/// Siemens left on a conductor that is open, so that its node is defined.
const OPEN_LEAK: f64 = 1e-12;

/// Siemens at each line end in the no-load solution that finds voltage bases.
const LINE_LEAK: f64 = 4.2e-8;

/// The electrical parameters of a branch.
#[derive(Clone, Debug)]
pub(crate) enum BranchModel {
    /// A pi section: the series admittance, and the shunt admittance at each end.
    Line {
        series: Square,
        shunt: Square,
    },
    Transformer(Box<Transformer>),
    /// The primitive admittance of each step.
    Capacitor {
        steps: Vec<Square>,
        shunt: bool,
    },
    /// An EMF per phase behind an admittance.
    Source {
        admittance: Square,
        emf: Vec<C>,
    },
    /// Any other element, by its primitive admittance.
    Fixed {
        admittance: Square,
        shunt: bool,
    },
}

#[derive(Clone, Debug)]
pub(crate) struct Branch {
    /// `class.name`, in lower case.
    pub name: CompactString,
    pub connection: Connection,
    pub model: BranchModel,
}

/// A branch with its taps, steps and switches in one position, which is what has an admittance.
#[derive(Clone, Copy)]
pub(crate) struct BranchAt<'a> {
    pub connection: &'a Connection,
    pub model: &'a BranchModel,
    pub position: &'a Position,
}

/// Which parts of a branch count.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Parts {
    All,
    /// Without charging, magnetizing and shunt elements.
    Series,
}

impl Branch {
    pub fn at<'a>(&'a self, position: &'a Position) -> BranchAt<'a> {
        BranchAt { connection: &self.connection, model: &self.model, position }
    }

    pub fn is_source(&self) -> bool {
        matches!(self.model, BranchModel::Source { .. })
    }

    pub fn transformer(&self) -> Option<&Transformer> {
        match &self.model {
            BranchModel::Transformer(transformer) => Some(transformer),
            _ => None,
        }
    }
}

impl BranchAt<'_> {
    /// The currents into the conductors are this matrix times their voltages, less [`Self::injection`].
    pub fn primitive(&self) -> Square {
        self.opened(match self.model {
            BranchModel::Line { series, shunt } => pi_section(series, shunt),
            BranchModel::Transformer(transformer) => transformer.primitive(&self.position.taps, true),
            BranchModel::Capacitor { steps, .. } => {
                let in_service = steps.iter().zip(&self.position.steps_in_service).filter(|(_, on)| **on);
                in_service.fold(Square::zeros(self.connection.nodes.len()), |sum, (step, _)| sum.plus(step))
            }
            BranchModel::Source { admittance, .. } => admittance.in_series(),
            BranchModel::Fixed { admittance, .. } => admittance.clone(),
        })
    }

    /// Calls `visit` for each entry of the primitive admittance. Most branches are closed lines, which need no matrix.
    #[inline]
    pub fn each_entry(&self, parts: Parts, mut visit: impl FnMut(usize, usize, C)) {
        if let (BranchModel::Line { series, shunt }, true) = (self.model, self.position.open.is_empty()) {
            let leak = |i: usize, k: usize| if i == k { J * LINE_LEAK } else { ZERO };
            return pi_entries(
                series,
                |i, k| if parts == Parts::All { shunt[(i, k)] } else { leak(i, k) },
                visit,
            );
        }
        let y = if parts == Parts::All { self.primitive() } else { self.series_primitive() };
        (0..y.order()).for_each(|i| (0..y.order()).for_each(|k| visit(i, k, y[(i, k)])));
    }

    fn series_primitive(&self) -> Square {
        match self.model {
            BranchModel::Line { series, .. } => {
                self.opened(pi_section(series, &Square::diagonal(series.order(), J * LINE_LEAK)))
            }
            BranchModel::Transformer(transformer) => {
                self.opened(transformer.primitive(&self.position.taps, false))
            }
            BranchModel::Capacitor { shunt: true, .. } | BranchModel::Fixed { shunt: true, .. } => {
                let whole = self.primitive();
                Square::from_fn(whole.order(), |i, k| if i == k { whole[(i, i)] * 1e-10 } else { ZERO })
            }
            _ => self.primitive(),
        }
    }

    /// A source's Norton current into the node of each conductor; empty for anything else.
    pub fn injection(&self) -> Vec<C> {
        let BranchModel::Source { emf, .. } = self.model else { return Vec::new() };
        self.norton_currents(emf.clone())
    }

    /// The same with the source's phases in the opposite sequence.
    pub fn negative_sequence_injection(&self) -> Vec<C> {
        let BranchModel::Source { emf, .. } = self.model else { return Vec::new() };
        let mut mirrored = emf.clone();
        mirrored.get_mut(1..).into_iter().for_each(<[C]>::reverse);
        self.norton_currents(mirrored)
    }

    fn norton_currents(&self, mut emf: Vec<C>) -> Vec<C> {
        emf.resize(self.connection.nodes.len(), ZERO);
        self.primitive().times(&emf)
    }

    /// The current into each conductor.
    pub fn currents(&self, voltages: &[C]) -> Vec<C> {
        let own: Vec<C> =
            self.connection.nodes.iter().map(|&node| voltages.get(node).copied().unwrap_or(ZERO)).collect();
        let mut currents = self.primitive().times(&own);
        currents.iter_mut().zip(self.injection()).for_each(|(current, injected)| *current -= injected);
        currents
    }

    /// Calls `visit` with the node of each conductor, and the current that the admittance takes from it.
    /// What a series element takes at one end it gives at the other, to the last digit.
    pub fn each_current(&self, voltages: &[C], mut visit: impl FnMut(usize, C)) {
        let nodes = &self.connection.nodes;
        let voltage = |conductor: usize| voltages.get(nodes[conductor]).copied().unwrap_or(ZERO);
        let row_times = |y: &Square, row: usize, volts: &dyn Fn(usize) -> C| -> C {
            (0..y.order()).map(|k| y[(row, k)] * volts(k)).sum()
        };

        let mut through = |series: &Square, shunt: Option<&Square>| {
            let n = series.order();
            for i in 0..n {
                let current = row_times(series, i, &|k| voltage(k) - voltage(n + k));
                for (end, sign) in [(0, 1.0), (n, -1.0)] {
                    let charging = shunt.map_or(ZERO, |shunt| row_times(shunt, i, &|k| voltage(end + k)));
                    visit(nodes[end + i], sign * current + charging);
                }
            }
        };
        if let (BranchModel::Line { series, shunt }, true) = (self.model, self.position.open.is_empty()) {
            return through(series, Some(shunt));
        }

        let (y, n) = (self.primitive(), nodes.len() / 2);
        let series = Square::from_fn(n, |i, k| y[(i, k)]);
        let mirrored =
            |i: usize, k: usize| series[(i % n, k % n)] * if (i < n) == (k < n) { 1.0 } else { -1.0 };
        if self.connection.terminals == 2
            && (0..2 * n).all(|i| (0..2 * n).all(|k| y[(i, k)] == mirrored(i, k)))
        {
            return through(&series, None);
        }
        (0..y.order()).for_each(|i| visit(nodes[i], row_times(&y, i, &voltage)));
    }

    /// No current flows in an open conductor, so it is eliminated and cut from its node.
    fn opened(&self, mut y: Square) -> Square {
        if self.position.open.is_empty() {
            return y;
        }
        let n = y.order();
        let size = (0..n).map(|i| y[(i, i)].l1_norm()).fold(0.0, f64::max);
        for &c in &self.position.open {
            // With both ends open nothing but rounding is left of the pivot.
            let scale = if y[(c, c)].l1_norm() > 1e-14 * size { y[(c, c)].inv() } else { ZERO };
            let rest = |i: usize, k: usize| y[(i, k)] - y[(i, c)] * y[(c, k)] * scale;
            y = Square::from_fn(n, |i, k| if i == c || k == c { ZERO } else { rest(i, k) });
        }
        y.plus(&Square::diagonal(n, OPEN_LEAK.into()))
    }
}

#[inline]
fn pi_entries(series: &Square, shunt: impl Fn(usize, usize) -> C, mut visit: impl FnMut(usize, usize, C)) {
    let n = series.order();
    for (near, far) in [(0, n), (n, 0)] {
        for i in 0..n {
            for k in 0..n {
                visit(near + i, near + k, series[(i, k)] + shunt(i, k));
                visit(near + i, far + k, -series[(i, k)]);
            }
        }
    }
}

fn pi_section(series: &Square, shunt: &Square) -> Square {
    let mut y = Square::zeros(2 * series.order());
    pi_entries(series, |i, k| shunt[(i, k)], |i, k, entry| y[(i, k)] = entry);
    y
}
