//! The perturbations and the pulls of many time steps. They are kept [`LANES`] side by side, as they were solved, so that
//! every sum over them runs in vector instructions.

use num_complex::Complex32;
use rayon::prelude::*;

use crate::base::linalg::{
    C, LANES, Lanes, NarrowLanes, Phasor, ZERO, keep_in_lanes, sum_of_lanes, vectorized,
};

/// The values of a row that one thread sums over time at once.
const VALUES_PER_TASK: usize = 256;

#[inline(always)]
pub(super) fn narrow(z: C) -> Complex32 {
    Complex32::new(z.re as f32, z.im as f32)
}

#[inline(always)]
pub(super) fn wide(z: Complex32) -> C {
    C::new(z.re.into(), z.im.into())
}

/// The perturbations and the pulls at one time step, or along one pattern over time. Single precision halves the memory.
#[derive(Clone, Default)]
pub(super) struct Row<Value = Complex32> {
    pub perturbations: Vec<Value>,
    pub pulls: Vec<Value>,
}

impl Row {
    pub fn is_finite(&self) -> bool {
        self.perturbations.iter().chain(&self.pulls).all(|own| own.is_finite())
    }
}

impl Row<NarrowLanes> {
    /// Whether each lane is.
    #[inline(always)]
    pub fn are_finite(&self) -> [bool; LANES] {
        let mut zeros = [0.0; LANES];
        for values in [&self.perturbations, &self.pulls] {
            for own in values {
                for (lane, zero) in zeros.iter_mut().enumerate() {
                    *zero += 0.0 * (own.re[lane] + own.im[lane]);
                }
            }
        }
        zeros.map(|zero| zero == 0.0)
    }
}

/// Up to [`LANES`] rows. A lane that has none holds zeros.
pub(super) struct Pack {
    /// Of each lane's row, in the order of time.
    pub places: [Option<usize>; LANES],
    pub row: Row<NarrowLanes>,
}

impl Pack {
    /// With no row yet, and room for those like this one.
    fn like(row: &Row) -> Self {
        let zeros = |values: &[Complex32]| vec![NarrowLanes::default(); values.len()];
        Self {
            places: [None; LANES],
            row: Row { perturbations: zeros(&row.perturbations), pulls: zeros(&row.pulls) },
        }
    }

    /// Each lane that has a row, with its place.
    pub fn lanes(&self) -> impl Iterator<Item = (usize, usize)> {
        self.places.iter().enumerate().filter_map(|(lane, place)| Some((lane, (*place)?)))
    }

    /// A value for each lane, given one for each place.
    pub fn of_lanes(&self, values: &[f64]) -> [f64; LANES] {
        self.places.map(|place| place.map_or(0.0, |place| values[place]))
    }

    fn values(&mut self) -> impl Iterator<Item = &mut NarrowLanes> {
        self.row.perturbations.iter_mut().chain(&mut self.row.pulls)
    }
}

/// One of the two halves of a row.
#[derive(Clone, Copy)]
pub(super) enum Half {
    Perturbations,
    Pulls,
}

impl Half {
    fn of(self, row: &Row<NarrowLanes>) -> &[NarrowLanes] {
        match self {
            Self::Perturbations => &row.perturbations,
            Self::Pulls => &row.pulls,
        }
    }

    fn of_mut(self, row: &mut Row<NarrowLanes>) -> &mut [NarrowLanes] {
        match self {
            Self::Perturbations => &mut row.perturbations,
            Self::Pulls => &mut row.pulls,
        }
    }
}

#[derive(Default)]
pub(super) struct Rows {
    pub packs: Vec<Pack>,
    /// The pack and the lane of each place.
    homes: Vec<(usize, usize)>,
}

impl Rows {
    /// Each place has the row that it has `alone`, or else the first that some `packs` have for it.
    pub fn new(mut packs: Vec<Pack>, alone: Vec<Option<Row>>) -> Self {
        let mut homes = vec![None; alone.len()];
        for (index, pack) in packs.iter_mut().enumerate() {
            for lane in 0..LANES {
                pack.places[lane] = pack.places[lane].filter(|&place| homes[place].is_none());
                match pack.places[lane] {
                    Some(place) => homes[place] = Some((index, lane)),
                    None => pack.values().for_each(|own| own.set(lane, ZERO)),
                }
            }
        }

        for (place, row) in alone.into_iter().enumerate().filter_map(|(place, row)| Some((place, row?))) {
            let (index, lane) = *homes[place].get_or_insert_with(|| {
                let free = packs.last().and_then(|last| last.places.iter().position(Option::is_none));
                packs.extend(free.is_none().then(|| Pack::like(&row)));
                (packs.len() - 1, free.unwrap_or_default())
            });
            packs[index].places[lane] = Some(place);
            let values = packs[index].values().zip(row.perturbations.iter().chain(&row.pulls));
            values.for_each(|(own, &value)| own.set(lane, wide(value)));
        }
        Self { packs, homes: homes.into_iter().flatten().collect() }
    }

    pub fn of_each(rows: impl IntoIterator<Item = Row>) -> Self {
        Self::new(Vec::new(), rows.into_iter().map(Some).collect())
    }

    pub fn len(&self) -> usize {
        self.homes.len()
    }

    /// One value of the row at a place.
    #[inline(always)]
    pub fn get(&self, place: usize, half: Half, index: usize) -> C {
        let (pack, lane) = self.homes[place];
        half.of(&self.packs[pack].row)[index].get(lane)
    }

    /// The mean of each value times a pattern over time.
    pub fn along(&self, half: Half, pattern: &[f64]) -> Vec<C> {
        let weights = Vec::from_iter(self.packs.iter().map(|pack| pack.of_lanes(pattern)));
        let mut means = vec![ZERO; self.packs.first().map_or(0, |pack| half.of(&pack.row).len())];

        means.par_chunks_mut(VALUES_PER_TASK).enumerate().for_each(|(task, means)| {
            let mut sums = vec![Lanes::default(); means.len()];
            vectorized(
                #[inline(always)]
                || {
                    for (pack, weights) in self.packs.iter().zip(&weights) {
                        for (sum, own) in sums.iter_mut().zip(&half.of(&pack.row)[task * VALUES_PER_TASK..]) {
                            *sum += own.wide().scaled(weights);
                            keep_in_lanes();
                        }
                    }
                },
            );
            for (mean, sum) in means.iter_mut().zip(sums) {
                *mean = C::new(sum_of_lanes(sum.re), sum_of_lanes(sum.im)) / pattern.len() as f64;
            }
        });
        means
    }

    /// Takes out a pattern that has a mean square of one, and gives the values along it.
    pub fn take_out(&mut self, half: Half, pattern: &[f64]) -> Vec<Complex32> {
        let along = self.along(half, pattern);
        self.packs.par_iter_mut().for_each(|pack| {
            let weights = pack.of_lanes(pattern);
            vectorized(
                #[inline(always)]
                || {
                    for (own, &along) in half.of_mut(&mut pack.row).iter_mut().zip(&along) {
                        *own = NarrowLanes::new(own.wide() - Lanes::all(along).scaled(&weights));
                        keep_in_lanes();
                    }
                },
            );
        });
        along.into_iter().map(narrow).collect()
    }

    /// For each lane of a pack, the pulls of the row that is so many places later. The first follows the last.
    pub fn pulls_later(&self, pack: &Pack, places: usize) -> Vec<NarrowLanes> {
        let mut later = vec![NarrowLanes::default(); pack.row.pulls.len()];
        for (lane, place) in pack.lanes() {
            let (other, its_lane) = self.homes[(place + places) % self.len()];
            let pairs = later.iter_mut().zip(&self.packs[other].row.pulls);
            pairs.for_each(|(own, other)| own.set(lane, other.get(its_lane)));
        }
        later
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_place_keeps_its_own_row_however_it_was_solved_and_unused_lanes_count_for_nothing() {
        let lanes =
            vec![NarrowLanes::new(Lanes::from_fn(|lane| C::new(lane as f64, f64::from(lane < 3).ln())))];
        let places = [Some(4), Some(0), Some(1), Some(1), None, None, None, None];
        let pack = Pack { places, row: Row { perturbations: lanes.clone(), pulls: lanes } };

        let alone =
            |value: f32| Some(Row { perturbations: vec![value.into()], pulls: vec![(-value).into()] });
        let mut rows = Rows::new(vec![pack], vec![None, alone(10.0), alone(20.0), alone(29.0), None]);
        let series =
            |rows: &Rows| Vec::from_iter((0..5).map(|place| rows.get(place, Half::Perturbations, 0).re));
        assert_eq!(series(&rows), [1.0, 10.0, 20.0, 29.0, 0.0]);
        assert_eq!(rows.pulls_later(&rows.packs[0], 3)[0].re, [-20.0, -29.0, 0.0, 1.0, -10.0, 0.0, 0.0, 0.0]);

        assert_eq!(rows.take_out(Half::Perturbations, &[1.0; 5]), [12.0.into()]);
        assert_eq!(series(&rows), [-11.0, -2.0, 8.0, 17.0, -12.0]);
    }
}
