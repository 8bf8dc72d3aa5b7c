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
use crate::base::linalg::{C, LANES, SideBySide, ZERO};
use crate::grid::circuit::GROUND;
use crate::grid::flow::State;
use crate::with_feeder::wls::{
    Assumptions, Disturbance, Iterate, MeasurementKind, Response, Site, Solver, Workspace,
};

#[derive(Clone, Copy)]
pub(super) enum Subject<'a> {
    /// Its changes are `ln R`, `ln X`, and the logarithm of a transformer's [tap](tapped_winding) or of a line's mutual
    /// resistance.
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
            Self::Section(section) => 2 + usize::from(section.is_transformer() || section.has_mutual),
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
    /// It has no effect that could be worked out.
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

pub(super) fn narrow(z: C) -> Complex32 {
    Complex32::new(z.re as f32, z.im as f32)
}

pub(super) fn wide(z: Complex32) -> C {
    C::new(z.re.into(), z.im.into())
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
        let (problem, assumptions, taps) = (solver.problem(), solver.assumptions(), solver.tap_steps(solved));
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

    /// The pulls at a `solved` step, and the perturbations at the `loaded` state of the same step.
    pub fn row<'s>(&self, solver: &Solver<'s>, solved: &Workspace<'s>, loaded: &Iterate) -> Row {
        let (x, injected, taps) =
            (&loaded.x, solver.drawn_at(&solved.snapshot, loaded), solver.tap_steps(solved));
        let mut pulls: Vec<C> = self.sites.iter().map(|site| solver.pull(site, solved)).collect();
        let mut perturbations = Vec::with_capacity(self.places.len());

        for part in &self.parts {
            let moved = part.regulated.and_then(|section| Series::new(solver, section, &taps));
            for (site, pull) in moved.iter().flat_map(Series::sites).zip(&mut pulls[part.sites.clone()]) {
                *pull = solver.pull(&site, solved);
            }

            match &part.law {
                Law::Series(series, tapped) => {
                    let series = moved.as_ref().unwrap_or(series);
                    series.impedance_perturbations(x, &mut perturbations);
                    tapped
                        .iter()
                        .for_each(|&winding| series.tap_perturbations(winding, x, &mut perturbations));
                }
                Law::Injections(own) => perturbations.extend(&injected[own.clone()]),
                Law::Flow(own) => perturbations.extend(
                    own.iter().map(|&index| C::from(-solver.problem().measurements[index].predict(x))),
                ),
                Law::Shunt(admittances) => {
                    perturbations.extend(admittances.iter().map(|&(unknown, y)| y * x[unknown]))
                }
                Law::Transfer(transfer) => {
                    transfer.perturbations(solver, moved.as_ref(), x, &injected, &mut perturbations)
                }
                Law::Inert => {}
            }
        }
        Row {
            perturbations: perturbations.into_iter().map(narrow).collect(),
            pulls: pulls.into_iter().map(narrow).collect(),
        }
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
        let mut at_sites = vec![ZERO; self.sites.len()];
        for (&(change, site), &perturbation) in self.places.iter().zip(&row.perturbations) {
            at_sites[site as usize] += wide(perturbation) * amounts[change as usize];
        }
        self.sites
            .iter()
            .zip(at_sites)
            .for_each(|(site, perturbation)| disturbance.perturb(site, perturbation));
    }

    /// Hands `take` each row with the pulls that so much of each change adds to it.
    pub fn each_response(
        &self,
        response: &Response<'_>,
        rows: &[Row],
        amounts: &[f64],
        mut take: impl FnMut(&Row, Vec<Complex32>),
    ) {
        let mut disturbances = Vec::from_iter(rows.iter().take(LANES).map(|_| response.disturbance()));
        let mut lanes = SideBySide::default();
        for rows in rows.chunks(LANES) {
            for (row, disturbance) in rows.iter().zip(&mut disturbances) {
                disturbance.clear();
                self.perturb(row, amounts, disturbance);
            }
            response.solve_together(&mut disturbances[..rows.len()], &mut lanes);
            rows.iter().zip(&disturbances).for_each(|(row, solved)| take(row, self.pulls(solved)));
        }
    }

    /// The pulls of a solved disturbance.
    pub fn pulls(&self, disturbance: &Disturbance<'_>) -> Vec<Complex32> {
        self.sites.iter().map(|site| narrow(disturbance.pull(site))).collect()
    }

    /// Adds `<perturbation, pull>` to the slope of each change.
    pub fn add_slopes(&self, perturbations: &[Complex32], pulls: &[Complex32], slopes: &mut [f64]) {
        for (&(change, site), &perturbation) in self.places.iter().zip(perturbations) {
            slopes[change as usize] += (wide(perturbation).conj() * wide(pulls[site as usize])).re;
        }
    }
}
