//! The parts of a model that may be wrong, each with the changes that it allows.
//!
//! A part has some [sites](Site) and some changes, and each change has a perturbation at each of those sites. Sites,
//! changes and perturbations are each numbered through all parts.

use std::ops::Range;

use num_complex::Complex32;
use smallvec::smallvec;

use super::phases::Phasing;
use super::sections::Section;
use super::series::Series;
use super::shunts::Shunt;
use super::transfer::Transfer;
use crate::base::linalg::{C, LANES, Lanes, Phasor, vectorized};
use crate::grid::circuit::GROUND;
use crate::grid::flow::State;
use crate::with_feeder::wls::{
    Assumptions, Disturbance, Given, MeasurementKind, Response, Site, Solved, Solver, Workspace,
};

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
        take: &mut impl FnMut(Z),
    ) {
        match &self.law {
            Law::Series(series, tapped) => {
                let series = moved.unwrap_or(series);
                series.impedance_perturbations(&x, take);
                if let Some(winding) = *tapped {
                    series.tap_perturbations(winding, &x, take);
                }
            }
            Law::Injections(own) => own.clone().for_each(|own| take(injected(own))),
            Law::Flow(own) => {
                for &index in own {
                    take(-solver.problem().measurements[index].flow(&x));
                }
            }
            Law::Shunt(admittances) => admittances.iter().for_each(|&(unknown, y)| take(x(unknown) * y)),
            Law::Transfer(transfer) => transfer.perturbations(solver, moved, x, injected, take),
            Law::Inert => {}
        }
    }

    /// That of the perturbation for one of its changes at one of its sites, both counted from its first.
    #[inline(always)]
    pub fn index(&self, change: usize, site: usize) -> usize {
        self.first_perturbation + change * self.sites.len() + site
    }

    /// Each of its perturbations: the index of the change, of the site and of the perturbation.
    pub fn perturbations(&self) -> impl Iterator<Item = (usize, usize, usize)> + Clone {
        let pairs =
            self.changes.clone().flat_map(|change| self.sites.clone().map(move |site| (change, site)));
        pairs
            .zip(self.first_perturbation..)
            .map(|((change, site), perturbation)| (change, site, perturbation))
    }
}

/// The perturbations and the pulls at one time step, or along one pattern over time. Single precision halves the memory.
#[derive(Clone, Default)]
pub(super) struct Row {
    pub perturbations: Vec<Complex32>,
    pub pulls: Vec<Complex32>,
}

impl Row {
    pub fn is_finite(&self) -> bool {
        self.perturbations
            .iter()
            .chain(&self.pulls)
            .fold(true, |so_far, z| so_far & z.re.is_finite() & z.im.is_finite())
    }

    /// Takes their means out of the perturbations and the pulls of some rows.
    pub fn centre(rows: &mut [Self]) {
        let fields: [fn(&mut Self) -> &mut Vec<Complex32>; 2] =
            [|row| &mut row.perturbations, |row| &mut row.pulls];
        let share = (rows.len() as f32).recip();
        for field in fields {
            let mut means = Vec::new();
            for values in rows.iter_mut().map(field) {
                means.resize(values.len(), Complex32::ZERO);
                means.iter_mut().zip(values).for_each(|(mean, value)| *mean += *value * share);
            }
            for values in rows.iter_mut().map(field) {
                values.iter_mut().zip(&means).for_each(|(value, mean)| *value -= mean);
            }
        }
    }
}

#[inline(always)]
pub(super) fn narrow(z: C) -> Complex32 {
    Complex32::new(z.re as f32, z.im as f32)
}

#[inline(always)]
pub(super) fn wide(z: Complex32) -> C {
    C::new(z.re.into(), z.im.into())
}

#[inline(always)]
fn side_by_side(values: &[&[Complex32]; LANES], index: usize) -> Lanes {
    Lanes::from_fn(|lane| wide(values[lane][index]))
}

pub(super) struct Parts<'a> {
    pub parts: Vec<Part<'a>>,
    pub sites: Vec<Site>,
    /// The change and the site of each perturbation.
    places: Vec<(u32, u32)>,
    pub changes: usize,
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

        let mut all = Self { parts: Vec::new(), sites: Vec::new(), places: Vec::new(), changes: 0 };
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
            first_perturbation: self.places.len(),
        };
        self.places.extend(part.perturbations().map(|(change, site, _)| (change as u32, site as u32)));
        self.sites.extend(sites);
        self.changes += changes;
        self.parts.push(part);
    }

    /// A row for each lane: the pulls of some `solved` steps, and the perturbations at the `loaded` state of the same steps.
    #[inline(always)]
    pub fn rows<G: Given>(&self, solved: &Solved<'_, '_, G>, loaded: &Solved<'_, '_, G>) -> Vec<Row> {
        let (solver, x, injected) = (solved.solver, &loaded.iterate.x, loaded.drawn());
        let empty = |_| Row {
            perturbations: Vec::with_capacity(self.places.len()),
            pulls: Vec::with_capacity(self.sites.len()),
        };
        let mut rows = Vec::from_iter((0..G::Phasor::STEPS).map(empty));

        for part in &self.parts {
            let Some(section) = part.regulated else {
                for site in &self.sites[part.sites.clone()] {
                    let pull = solved.pull(site);
                    (0..G::Phasor::STEPS).for_each(|lane| rows[lane].pulls.push(narrow(pull.get(lane))));
                }
                let mut take = |own: G::Phasor| {
                    for (lane, row) in rows.iter_mut().enumerate().take(G::Phasor::STEPS) {
                        row.perturbations.push(narrow(own.get(lane)));
                    }
                };
                part.perturb(solver, None, |unknown| x[unknown], |own| injected[own], &mut take);
                continue;
            };

            // Each step has its own taps, and so its own ports.
            for (lane, row) in rows.iter_mut().enumerate() {
                let moved = Series::new(solver, section, &solved.tap_steps(lane));
                let mut sites = moved.iter().flat_map(Series::sites);
                for usual in &self.sites[part.sites.clone()] {
                    row.pulls.push(narrow(solved.pull(sites.next().as_ref().unwrap_or(usual)).get(lane)));
                }
                let (x, injected) = (|own: usize| x[own].get(lane), |own: usize| injected[own].get(lane));
                part.perturb(solver, moved.as_ref(), x, injected, &mut |own| {
                    row.perturbations.push(narrow(own))
                });
            }
        }
        rows
    }

    /// Clears the perturbations of the shunts. They vary only with the voltage, by less than the fit itself bends that.
    pub fn keep_varying(&self, row: &mut Row) {
        let shunts = self.parts.iter().rev().take_while(|part| matches!(part.law, Law::Shunt(_)));
        shunts
            .flat_map(Part::perturbations)
            .for_each(|(.., perturbation)| row.perturbations[perturbation] = Complex32::ZERO);
    }

    /// Disturbs by so much of each change, with the perturbations of a row.
    pub fn perturb(&self, row: &Row, amounts: &[f64], disturbance: &mut Disturbance<'_>) {
        self.perturb_by(|own| wide(row.perturbations[own]), amounts, disturbance);
    }

    #[inline(always)]
    fn perturb_by<Z: Phasor>(
        &self,
        perturbation: impl Fn(usize) -> Z,
        amounts: &[f64],
        disturbance: &mut Disturbance<'_, Z>,
    ) {
        for part in &self.parts {
            for (place, site) in self.sites[part.sites.clone()].iter().enumerate() {
                let mut sum = Z::default();
                for (change, &amount) in amounts[part.changes.clone()].iter().enumerate() {
                    sum += perturbation(part.index(change, place)) * amount;
                }
                disturbance.perturb(site, sum);
            }
        }
    }

    /// Hands `take` every [`LANES`] rows with what so much of each change does at them. The last row fills any further lanes.
    #[inline(always)]
    fn each_response(
        &self,
        response: &Response<'_>,
        rows: &[Row],
        amounts: &[f64],
        mut take: impl FnMut(&[Row], [&[Complex32]; LANES], &Disturbance<'_, Lanes>),
    ) {
        let mut disturbance = response.disturbance();
        for rows in rows.chunks(LANES) {
            let each = std::array::from_fn(|lane| {
                &rows[lane.min(rows.len() - 1)].perturbations[..self.places.len()]
            });
            disturbance.clear();
            self.perturb_by(
                #[inline(always)]
                |own| side_by_side(&each, own),
                amounts,
                &mut disturbance,
            );
            disturbance.solve_together();
            take(rows, each, &disturbance);
        }
    }

    /// The pulls of some rows once so much of each change is made.
    pub fn pulls_after(&self, response: &Response<'_>, rows: &[Row], amounts: &[f64]) -> Vec<Vec<Complex32>> {
        let mut after = Vec::new();
        self.each_response(response, rows, amounts, |rows, _, solved| {
            let more = Vec::from_iter(self.sites.iter().map(|site| solved.pull(site)));
            for (lane, row) in rows.iter().enumerate() {
                after.push(
                    row.pulls.iter().zip(&more).map(|(pull, more)| pull + narrow(more.get(lane))).collect(),
                );
            }
        });
        after
    }

    /// How the slopes of some rows move with so much of each change.
    pub fn curvature(&self, response: &Response<'_>, rows: &[Row], amounts: &[f64]) -> Vec<f64> {
        let mut slopes = vec![0.0; self.changes];
        vectorized(
            #[inline(always)]
            || {
                self.each_response(
                    response,
                    rows,
                    amounts,
                    #[inline(always)]
                    |rows, each, solved| self.add_slopes_of(rows.len(), &each, solved, &mut slopes),
                )
            },
        );
        slopes
    }

    /// As [`Self::add_slopes`] for the first so many `lanes` of a disturbance.
    #[inline(always)]
    fn add_slopes_of(
        &self,
        lanes: usize,
        perturbations: &[&[Complex32]; LANES],
        solved: &Disturbance<'_, Lanes>,
        slopes: &mut [f64],
    ) {
        let (counts, mut pulls) = (Lanes::from_fn(|lane| f64::from(lane < lanes).into()), Vec::new());
        for part in &self.parts {
            pulls.clear();
            for site in &self.sites[part.sites.clone()] {
                pulls.push(solved.pull(site).combine(counts, |pull, counts| pull * counts.re));
            }
            for (change, slope) in slopes[part.changes.clone()].iter_mut().enumerate() {
                let mut sum = Lanes::default();
                for (place, &pull) in pulls.iter().enumerate() {
                    let perturbation = side_by_side(perturbations, part.index(change, place));
                    sum += perturbation.combine(pull, |own, pull| (own.conj() * pull).re.into());
                }
                *slope += sum.re.iter().sum::<f64>();
            }
        }
    }

    /// The pulls of a solved disturbance.
    pub fn pulls(&self, disturbance: &Disturbance<'_>) -> Vec<Complex32> {
        self.sites.iter().map(|site| narrow(disturbance.pull(site))).collect()
    }

    /// How fast half the chi-square of some rows rises with each change.
    pub fn slopes<'r>(&self, rows: impl Iterator<Item = &'r Row>) -> Vec<f64> {
        let mut terms = vec![0.0; self.places.len()];
        for row in rows {
            for ((term, &(_, site)), &perturbation) in
                terms.iter_mut().zip(&self.places).zip(&row.perturbations)
            {
                *term += (wide(perturbation).conj() * wide(row.pulls[site as usize])).re;
            }
        }

        let mut slopes = vec![0.0; self.changes];
        self.places.iter().zip(terms).for_each(|(&(change, _), term)| slopes[change as usize] += term);
        slopes
    }

    /// Adds `<perturbation, pull>` to the slope of each change.
    pub fn add_slopes(&self, perturbations: &[Complex32], pulls: &[Complex32], slopes: &mut [f64]) {
        for (&(change, site), &perturbation) in self.places.iter().zip(perturbations) {
            slopes[change as usize] += (wide(perturbation).conj() * wide(pulls[site as usize])).re;
        }
    }
}
