//! A square sparse matrix in compressed rows.

use std::ops::{AddAssign, Mul, Range};

#[derive(Clone, Debug, Default)]
pub(crate) struct Sparse<T> {
    pub starts: Vec<usize>,
    /// Ascending within a row.
    pub columns: Vec<usize>,
    pub values: Vec<T>,
}

impl<T: Copy + Default + AddAssign> Sparse<T> {
    /// Entries in the same place add up.
    pub fn from_entries(order: usize, entries: &[(usize, usize, T)]) -> Self {
        let mut ends = vec![0; order + 1];
        for &(row, ..) in entries {
            ends[row + 1] += 1;
        }
        for row in 0..order {
            ends[row + 1] += ends[row];
        }
        let mut by_row = vec![(0u32, 0u32); entries.len()];
        for (index, &(row, column, _)) in entries.iter().enumerate() {
            by_row[ends[row]] = (column as u32, index as u32);
            ends[row] += 1;
        }
        let mut matrix = Self {
            starts: vec![0],
            columns: Vec::with_capacity(entries.len()),
            values: Vec::with_capacity(entries.len()),
        };
        let mut start = 0;
        for &end in &ends[..order] {
            by_row[start..end].sort_unstable();
            for same in by_row[start..end].chunk_by(|a, b| a.0 == b.0) {
                let mut sum = T::default();
                same.iter().for_each(|&(_, index)| sum += entries[index as usize].2);
                matrix.columns.push(same[0].0 as usize);
                matrix.values.push(sum);
            }
            matrix.starts.push(matrix.columns.len());
            start = end;
        }
        matrix
    }

    /// Zeros on the diagonal, and between all members of each group. Members from `order` up are left out.
    pub fn coupling<'a>(order: usize, groups: impl Iterator<Item = &'a [usize]>) -> Self {
        let (mut members, mut ends) = (Vec::<u32>::new(), vec![0; order + 1]);
        let mut spans = Vec::new();
        for group in groups {
            let first = members.len() as u32;
            members.extend(group.iter().filter(|&&member| member < order).map(|&member| member as u32));
            spans.push((first, members.len() as u32));
        }
        members.iter().for_each(|&member| ends[member as usize + 1] += 1);
        (0..order).for_each(|row| ends[row + 1] += ends[row]);
        let mut by_row = vec![(0, 0); members.len()];
        for &(first, end) in &spans {
            for &member in &members[first as usize..end as usize] {
                by_row[ends[member as usize]] = (first, end);
                ends[member as usize] += 1;
            }
        }
        let (mut starts, mut columns) = (vec![0], Vec::with_capacity(4 * members.len() + order));
        let (mut seen, mut from) = (vec![u32::MAX; order], 0);
        for row in 0..order {
            seen[row] = row as u32;
            columns.push(row);
            for &(first, end) in &by_row[from..ends[row]] {
                for &member in &members[first as usize..end as usize] {
                    if std::mem::replace(&mut seen[member as usize], row as u32) != row as u32 {
                        columns.push(member as usize);
                    }
                }
            }
            columns[starts[row]..].sort_unstable();
            starts.push(columns.len());
            from = ends[row];
        }
        Self { values: vec![T::default(); columns.len()], starts, columns }
    }

    pub fn order(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    pub fn slots(&self, row: usize) -> Range<usize> {
        self.starts[row]..self.starts[row + 1]
    }

    #[inline]
    pub fn row(&self, row: usize) -> impl Iterator<Item = (usize, T)> + '_ {
        self.columns[self.slots(row)].iter().copied().zip(self.values[self.slots(row)].iter().copied())
    }

    pub fn entries(&self) -> impl Iterator<Item = (usize, usize, T)> + '_ {
        (0..self.order()).flat_map(|i| self.row(i).map(move |(k, value)| (i, k, value)))
    }

    #[inline]
    fn slot(&self, row: usize, column: usize) -> Option<usize> {
        let columns = &self.columns[self.slots(row)];
        // Most rows are short, and there a scan beats bisection.
        let found = match columns.len() {
            ..16 => columns.iter().position(|&other| other == column),
            _ => columns.binary_search(&column).ok(),
        };
        Some(self.starts[row] + found?)
    }

    pub fn get(&self, row: usize, column: usize) -> T {
        self.slot(row, column).map_or_else(T::default, |slot| self.values[slot])
    }

    /// Adds to an entry that the pattern already has.
    #[inline]
    pub fn add(&mut self, row: usize, column: usize, value: T) {
        let slot = self.slot(row, column).expect("the pattern holds every entry that is added later");
        self.values[slot] += value;
    }

    pub fn map<S>(&self, mut change: impl FnMut(usize, usize, T) -> S) -> Sparse<S> {
        let values = self.entries().map(|(i, k, value)| change(i, k, value)).collect();
        Sparse { starts: self.starts.clone(), columns: self.columns.clone(), values }
    }

    pub fn transposed(&self) -> Self {
        Self::from_entries(
            self.order(),
            &self.entries().map(|(i, k, value)| (k, i, value)).collect::<Vec<_>>(),
        )
    }

    /// The rows and columns in `kept`, in that order.
    pub fn submatrix(&self, kept: &[usize]) -> Self {
        let mut place = vec![None; self.order()];
        kept.iter().enumerate().for_each(|(new, &old)| place[old] = Some(new));
        let entries = self.entries().filter_map(|(i, k, value)| Some((place[i]?, place[k]?, value)));
        Self::from_entries(kept.len(), &entries.collect::<Vec<_>>())
    }

    pub fn times(&self, x: &[T]) -> Vec<T>
    where
        T: Mul<Output = T> + std::iter::Sum,
    {
        (0..self.order()).map(|i| self.row(i).map(|(k, value)| value * x[k]).sum()).collect()
    }
}
