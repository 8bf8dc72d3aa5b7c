//! The parts of a model that may be wrong, each with the changes that it allows.
//!
//! A part has some [sites](Site) and some changes, and each change has a perturbation at each of those sites. Sites,
//! changes and perturbations are each numbered through all parts.

use std::ops::Range;

use num_complex::Complex32;
use rayon::prelude::*;
use smallvec::smallvec;

use super::phases::Phasing;
use super::rows::{Pack, Row, Rows, narrow, wide};
use super::sections::Section;
use super::series::Series;
use super::shunts::Shunt;
use super::transfer::Transfer;
use crate::base::linalg::{C, LANES, Lanes, NarrowLanes, Phasor, sum_of_lanes, vectorized};
use crate::grid::circuit::GROUND;
use crate::grid::flow::State;
use crate::with_feeder::wls::{
    Assumptions, Disturbance, Given, MeasurementKind, Response, Site, Solved, Solver, Workspace,
};

/// The parts whose slopes one thread sums over time at once.
const PARTS_PER_TASK: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum Subject<'a> {
    /// Its changes are `ln R`, `ln X`, and the logarithm of a transformer's [tap](tapped_winding) or of each of a
    /// line's [mutual terms](super::sections::MUTUALS).
    Section(&'a Section),
    /// Its change is the logarithm of a factor on this meter's powers.
    PowerGain(usize),
    Shunt(&'a Shunt),
    /// Its changes are its alternatives.
    Phase(&'a Phasing),
}

impl<'a> Subject<'a> {
    pub fn section(&self) -> Option<&'a Section> {
        match self {
            Self::Section(section) => Some(section),
            Self::PowerGain(_) | Self::Shunt(_) => None,
            Self::Phase(phasing) => phasing.lateral(),
        }
    }

    pub fn changes(&self) -> usize {
        match self {
            Self::Section(section) => 2 + usize::from(section.is_transformer()) + section.mutuals,
            Self::PowerGain(_) | Self::Shunt(_) => 1,
            Self::Phase(phasing) => phasing.options.len() - 1,
        }
    }
}

/// The winding of a transformer's regulator or log, or else that of the highest voltage, which has the fixed taps.
pub(super) fn tapped_winding(state: &State, assumptions: &Assumptions, branch: usize) -> Option<usize> {
    let windings = &state.circuit().branches[branch].transformer()?.windings;
    let highest = (0..windings.len()).rev().max_by(|&a, &b| windings[a].volts.total_cmp(&windings[b].volts));
    assumptions.taps.iter().find(|tap| tap.branch == branch).map(|tap| tap.winding).or(highest)
}

enum Law {
    /// With its tapped winding, if it is a transformer.
    Series(Box<Series>, Option<usize>),
    Injections(Range<usize>),
    /// The measurements of a branch's kW and kvar.
    Flow(Vec<usize>),
    /// Siemens from some unknowns to ground.
    Shunt(Vec<(usize, C)>),
    Transfer(Box<Transfer>),
    /// It is open, or has no effect that could be worked out.
    Inert,
}

pub(super) struct Part<'a> {
    law: Law,
    /// Its section, if that has taps that can differ from step to step. Its ports are the first sites.
    regulated: Option<&'a Section>,
    pub sites: Range<usize>,
    pub changes: Range<usize>,
    first_perturbation: usize,
}

impl Part<'_> {
    /// Hands `take` the value of each of its perturbations, at the state `x` and with these currents of the injections. A
    /// regulator is given as it has `moved`.
    #[inline(always)]
    fn perturb<Z: Phasor>(
        &self,
        solver: &Solver<'_>,
        moved: Option<&Series>,
        x: impl Fn(usize) -> Z,
        injected: impl Fn(usize) -> Z,
        room: &mut Vec<Z>,
        mut take: impl FnMut(Z),
    ) {
        let take = &mut take;
        match &self.law {
            Law::Series(series, tapped) => {
                let series = moved.unwrap_or(series);
                series.impedance_perturbations(&x, room, take);
                if let Some(winding) = *tapped {
                    series.tap_perturbations(winding, &x, room, take);
                }
            }
            Law::Injections(own) => {
                for injection in own.clone() {
                    take(injected(injection));
                }
            }
            Law::Flow(own) => {
                for &index in own {
                    take(-solver.problem().measurements[index].flow(&x));
                }
            }
            Law::Shunt(admittances) => admittances.iter().for_each(|&(unknown, y)| take(x(unknown) * y)),
            Law::Transfer(transfer) => transfer.perturbations(solver, moved, x, injected, room, take),
            Law::Inert => {}
        }
    }

    /// That of the perturbation for one of its changes at one of its sites, both counted from its first.
    #[inline(always)]
    pub fn index(&self, change: usize, site: usize) -> usize {
        self.first_perturbation + change * self.sites.len() + site
    }

    /// Those of all of its perturbations.
    fn perturbations(&self) -> Range<usize> {
        self.first_perturbation..self.index(self.changes.len(), 0)
    }

    /// The slope of one of its changes, counted from its first, in each lane: `<perturbation, pull>` over its sites.
    #[inline(always)]
    pub fn slope(&self, change: usize, perturbations: &[NarrowLanes], pulls: &[Lanes]) -> [f64; LANES] {
        let mut slope = [0.0; LANES];
        for (perturbation, pull) in perturbations[self.index(change, 0)..].iter().zip(pulls) {
            perturbation.wide().add_products(pull, &mut slope);
        }
        slope
    }

    /// Puts those of its sites into `own`, given the pulls of all.
    #[inline(always)]
    pub fn pick(&self, pulls: &[NarrowLanes], own: &mut Vec<Lanes>) {
        own.clear();
        for pull in &pulls[self.sites.clone()] {
            own.push(pull.wide());
        }
    }
}

pub(super) struct Parts<'a> {
    pub parts: Vec<Part<'a>>,
    pub sites: Vec<Site>,
    perturbations: usize,
    pub changes: usize,
    /// The assumed taps that they were made for.
    taps: Vec<f64>,
}

impl<'a> Parts<'a> {
    /// With their sites as at a solved step.
    pub fn new<'s>(
        solver: &Solver<'s>,
        subjects: &[Subject<'a>],
        solved: &Workspace<'s>,
        open_loop: Option<&Response<'_>>,
    ) -> Self {
        let (problem, assumptions, taps) =
            (solver.problem(), solver.assumptions(), solver.solved(solved).tap_steps(0));
        let mut meters = vec![(None, None); problem.inputs.meters().len()];
        let mut flows = vec![Vec::new(); meters.len()];
        for (index, measurement) in problem.measurements.iter().enumerate() {
            match measurement.kind {
                MeasurementKind::Magnitude(_) => meters[measurement.meter].0 = Some(index),
                MeasurementKind::Flow { .. } => flows[measurement.meter].push(index),
            }
        }
        for (index, group) in problem.groups.iter().enumerate() {
            group.meter.into_iter().for_each(|meter| meters[meter].1 = Some(index));
        }

        let law_and_sites = |subject: Subject<'a>| match subject {
            Subject::Section(section) if solver.is_open(section.branches[0], solved) => None,
            Subject::Section(section) => {
                let series = Series::new(solver, section, &taps)?;
                let sites = series.sites().collect();
                Some((
                    Law::Series(
                        Box::new(series),
                        tapped_winding(problem.inputs.state, assumptions, section.branches[0]),
                    ),
                    sites,
                ))
            }
            Subject::PowerGain(meter) => Some(match meters[meter].1 {
                Some(group) => {
                    let own = problem.groups[group].injections.clone();
                    let sites = problem.injections[own.clone()]
                        .iter()
                        .map(|own| Site::Nodes(own.path.ends().collect()));
                    (Law::Injections(own), sites.collect())
                }
                None => (
                    Law::Flow(flows[meter].clone()),
                    flows[meter].iter().copied().map(Site::Reading).collect(),
                ),
            }),
            Subject::Shunt(shunt) => {
                let at_unknowns = shunt.admittances.iter().map(|&(node, y)| (problem.unknown_at(node), y));
                let admittances: Vec<_> = at_unknowns.filter(|&(unknown, _)| unknown != GROUND).collect();
                let sites =
                    admittances.iter().map(|&(unknown, _)| Site::Nodes(smallvec![(unknown, 1.0)])).collect();
                Some((Law::Shunt(admittances), sites))
            }
            Subject::Phase(phasing) => {
                let (transfer, sites) = Transfer::new(solver, phasing, &meters, &taps, open_loop)?;
                Some((Law::Transfer(Box::new(transfer)), sites))
            }
        };

        let mut all =
            Self { parts: Vec::new(), sites: Vec::new(), perturbations: 0, changes: 0, taps: taps.clone() };
        for &subject in subjects {
            let (law, sites) = law_and_sites(subject).unwrap_or((Law::Inert, Vec::new()));
            let has_taps =
                |section: &&Section| assumptions.taps.iter().any(|tap| tap.branch == section.branches[0]);
            all.push(law, subject.section().filter(has_taps), sites, subject.changes());
        }
        all
    }

    fn push(&mut self, law: Law, regulated: Option<&'a Section>, sites: Vec<Site>, changes: usize) {
        let part = Part {
            law,
            regulated,
            sites: self.sites.len()..self.sites.len() + sites.len(),
            changes: self.changes..self.changes + changes,
            first_perturbation: self.perturbations,
        };
        self.perturbations = part.perturbations().end;
        self.sites.extend(sites);
        self.changes += changes;
        self.parts.push(part);
    }

    /// The pulls of some `solved` steps, and the perturbations at the `loaded` state of the same steps, each as it is kept.
    #[inline(always)]
    pub fn row<G: Given, Kept>(
        &self,
        solved: &Solved<'_, '_, G>,
        loaded: &Solved<'_, '_, G>,
        keep: impl Fn(G::Phasor) -> Kept,
    ) -> Row<Kept> {
        let (perturbations, pulls) =
            (Vec::with_capacity(self.perturbations), Vec::with_capacity(self.sites.len()));
        let mut row = Row { perturbations, pulls };
        if self.parts.is_empty() {
            return row;
        }
        let (x, injected, mut room) = (&loaded.iterate.x, loaded.drawn(), Vec::new());
        let taps = Vec::from_iter((0..G::Phasor::STEPS).map(|lane| solved.tap_steps(lane)));
        let have_moved = taps.iter().chain([&solved.factored_tap_steps()]).any(|own| *own != self.taps);

        for part in &self.parts {
            if let Some(section) = part.regulated.filter(|_| have_moved) {
                let own = self.row_of_regulator(part, section, solved, &taps, (loaded, &injected));
                row.pulls.extend(own.pulls.into_iter().map(&keep));
                row.perturbations.extend(own.perturbations.into_iter().map(&keep));
                continue;
            }
            for site in &self.sites[part.sites.clone()] {
                row.pulls.push(keep(solved.pull(site)));
            }
            part.perturb(
                solved.solver,
                None,
                |unknown| x[unknown],
                |own| injected[own],
                &mut room,
                #[inline(always)]
                |own| row.perturbations.push(keep(own)),
            );
        }
        row
    }

    /// The same of one part whose `taps` differ from step to step. Its pulls are read in the ratio of the factors that gave them.
    fn row_of_regulator<G: Given>(
        &self,
        part: &Part<'_>,
        section: &Section,
        solved: &Solved<'_, '_, G>,
        taps: &[Vec<f64>],
        (loaded, injected): (&Solved<'_, '_, G>, &[G::Phasor]),
    ) -> Row<G::Phasor> {
        let as_factored = Series::new(solved.solver, section, &solved.factored_tap_steps());
        let mut ports = as_factored.iter().flat_map(Series::sites);
        let pulls = self.sites[part.sites.clone()]
            .iter()
            .map(|usual| solved.pull(ports.next().as_ref().unwrap_or(usual)));
        let mut row = Row {
            perturbations: vec![G::Phasor::default(); part.perturbations().len()],
            pulls: pulls.collect(),
        };

        for (lane, taps) in taps.iter().enumerate() {
            let moved = Series::new(solved.solver, section, taps);
            let x = |own: usize| loaded.voltage_at_regulator(section.branches[0], own).get(lane);
            let injected = |own: usize| injected[own].get(lane);
            let mut perturbations = row.perturbations.iter_mut();
            let take = |value| perturbations.next().into_iter().for_each(|own| own.set(lane, value));
            part.perturb(solved.solver, moved.as_ref(), x, injected, &mut Vec::new(), take);
        }
        row
    }

    /// Whether they were made for the taps of this step.
    pub fn have_taps_of(&self, solved: &Solved<'_, '_>) -> bool {
        self.taps == solved.tap_steps(0)
    }

    /// Clears the perturbations of the shunts. They vary only with the voltage, by less than the fit itself bends that.
    pub fn keep_varying(&self, rows: &mut Rows) {
        for shunt in self.parts.iter().rev().take_while(|part| matches!(part.law, Law::Shunt(_))) {
            for pack in &mut rows.packs {
                pack.row.perturbations[shunt.perturbations()].fill(NarrowLanes::default());
            }
        }
    }

    /// Disturbs by so much of each change, with these perturbations.
    pub fn perturb(&self, perturbations: &[Complex32], amounts: &[f64], disturbance: &mut Disturbance<'_>) {
        self.perturb_by(|change, own| wide(perturbations[own]) * amounts[change], disturbance);
    }

    /// The same, given the `term` of each change and perturbation.
    #[inline(always)]
    pub fn perturb_by<Z: Phasor>(
        &self,
        term: impl Fn(usize, usize) -> Z,
        disturbance: &mut Disturbance<'_, Z>,
    ) {
        for part in &self.parts {
            for (place, site) in self.sites[part.sites.clone()].iter().enumerate() {
                let mut sum = Z::default();
                for change in 0..part.changes.len() {
                    sum += term(part.changes.start + change, part.index(change, place));
                }
                disturbance.perturb(site, sum);
            }
        }
    }

    /// Solves for what so much of each change does at the rows of a pack.
    #[inline(always)]
    fn respond(&self, pack: &Pack, amounts: &[f64], disturbance: &mut Disturbance<'_, Lanes>) {
        disturbance.clear();
        self.perturb_by(
            #[inline(always)]
            |change, own| pack.row.perturbations[own].wide() * amounts[change],
            disturbance,
        );
        disturbance.solve_together();
    }

    /// The pulls of a pack once so much of each change is made.
    pub fn pulls_after(
        &self,
        pack: &Pack,
        amounts: &[f64],
        room: &mut Disturbance<'_, Lanes>,
    ) -> Vec<NarrowLanes> {
        let mut pulls = pack.row.pulls.clone();
        vectorized(
            #[inline(always)]
            || {
                self.respond(pack, amounts, room);
                for (pull, site) in pulls.iter_mut().zip(&self.sites) {
                    *pull = NarrowLanes::new(pull.wide() + room.pull(site));
                }
            },
        );
        pulls
    }

    /// How the slopes of some packs move with so much of each change.
    pub fn curvature(&self, packs: &[Pack], amounts: &[f64], room: &mut Disturbance<'_, Lanes>) -> Vec<f64> {
        let (mut slopes, mut pulls) = (vec![0.0; self.changes], Vec::new());
        vectorized(
            #[inline(always)]
            || {
                for pack in packs {
                    self.respond(pack, amounts, room);
                    for part in &self.parts {
                        pulls.clear();
                        for site in &self.sites[part.sites.clone()] {
                            pulls.push(room.pull(site));
                        }
                        for (change, slope) in slopes[part.changes.clone()].iter_mut().enumerate() {
                            *slope += sum_of_lanes(part.slope(change, &pack.row.perturbations, &pulls));
                        }
                    }
                }
            },
        );
        slopes
    }

    /// The pulls of a solved disturbance.
    pub fn pulls(&self, disturbance: &Disturbance<'_>) -> Vec<Complex32> {
        self.sites.iter().map(|site| narrow(disturbance.pull(site))).collect()
    }

    /// A sum over some rows for each change. `add` gets the index of each pack, and how fast half the chi-square of each of
    /// its rows rises with that change, given the `pulls` of that pack.
    pub fn sum_slopes<'p, Sum: Clone + Default + Send>(
        &self,
        rows: &Rows,
        pulls: impl Fn(usize) -> &'p [NarrowLanes] + Sync,
        add: impl Fn(&mut Sum, usize, [f64; LANES]) + Sync,
    ) -> Vec<Sum> {
        let of_parts = |parts: &[Part<'_>]| {
            let (first, end) = (parts[0].changes.start, parts[parts.len() - 1].changes.end);
            let (mut sums, mut own) = (vec![Sum::default(); end - first], Vec::new());
            vectorized(
                #[inline(always)]
                || {
                    for (index, pack) in rows.packs.iter().enumerate() {
                        for part in parts {
                            part.pick(pulls(index), &mut own);
                            for change in 0..part.changes.len() {
                                let slope = part.slope(change, &pack.row.perturbations, &own);
                                add(&mut sums[part.changes.start - first + change], index, slope);
                            }
                        }
                    }
                },
            );
            sums
        };
        self.parts.par_chunks(PARTS_PER_TASK).flat_map_iter(of_parts).collect()
    }

    /// How fast half the chi-square of some rows rises with each change.
    pub fn slopes(&self, rows: &Rows) -> Vec<f64> {
        self.sum_slopes(rows, |pack| &rows.packs[pack].row.pulls, |sum, _, own| *sum += sum_of_lanes(own))
    }
}
