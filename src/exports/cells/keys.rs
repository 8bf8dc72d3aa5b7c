//! Numbers for the cells that rows repeat: times, meters' names, descriptions of channels.
//!
//! Exports are regular. A row mostly has the key of the row before, or the key that first came after that one,
//! so those two are tried before a hash is computed.

use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashMap;

#[derive(Default)]
pub(crate) struct Keys {
    /// In the order in which they were added.
    keys: Vec<Rc<[u8]>>,
    numbers: FxHashMap<Rc<[u8]>, usize>,
    last: usize,
    /// 0 while rows repeat a key, and 1 while each has the next.
    stride: usize,
}

/// The bytes that are alike in two rows if these columns are. `joined` is room for them.
#[inline(always)]
pub(crate) fn key_of<'a>(
    columns: &[usize],
    cell: impl Fn(usize) -> &'a [u8],
    joined: &'a mut Vec<u8>,
) -> &'a [u8] {
    if let [only] = columns {
        return cell(*only);
    }
    joined.clear();
    join(columns.iter().map(|&column| cell(column)), joined);
    joined
}

/// Adds the key of several cells to `joined`, and gives its place there.
#[inline(always)]
pub(crate) fn join<'a>(cells: impl Iterator<Item = &'a [u8]>, joined: &mut Vec<u8>) -> Range<usize> {
    let start = joined.len();
    for cell in cells {
        joined.extend_from_slice(cell);
        joined.push(0);
    }
    start..joined.len()
}

/// Keys are so short that comparing their two ends, which overlap, takes less than the call that `==` makes.
#[inline(always)]
fn is_same(a: &[u8], b: &[u8]) -> bool {
    fn ends_agree<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.last_chunk::<N>() == b.last_chunk::<N>() && a.first_chunk::<N>() == b.first_chunk::<N>()
    }
    a.len() == b.len()
        && match a.len() {
            16..=32 => ends_agree::<16>(a, b),
            8..16 => ends_agree::<8>(a, b),
            4..8 => ends_agree::<4>(a, b),
            2..4 => ends_agree::<2>(a, b),
            0..2 => a.first() == b.first(),
            _ => a == b,
        }
}

impl Keys {
    /// The number of a key that has been added.
    #[inline(always)]
    pub fn find(&mut self, key: &[u8]) -> Option<usize> {
        if self.is_at(self.last + self.stride, key) {
            self.last += self.stride;
            return Some(self.last);
        }
        self.search(key)
    }

    #[inline(always)]
    fn is_at(&self, number: usize, key: &[u8]) -> bool {
        self.keys.get(number).is_some_and(|known| is_same(known, key))
    }

    #[inline(never)]
    fn search(&mut self, key: &[u8]) -> Option<usize> {
        let other_stride = 1 - self.stride;
        if self.is_at(self.last + other_stride, key) {
            self.stride = other_stride;
            self.last += other_stride;
        } else {
            self.last = *self.numbers.get(key)?;
        }
        Some(self.last)
    }

    /// Gives the next number to a key that was not found.
    pub fn add(&mut self, key: &[u8]) -> usize {
        let key: Rc<[u8]> = key.into();
        self.last = self.keys.len();
        self.numbers.insert(key.clone(), self.last);
        self.keys.push(key);
        self.last
    }

    /// Forgets the keys before `cut`. The others then count from there.
    pub fn forget_before(&mut self, cut: usize) {
        self.keys.drain(..cut);
        self.numbers.retain(|_, number| number.checked_sub(cut).inspect(|&later| *number = later).is_some());
    }
}

#[cfg(test)]
mod tests {
    use super::is_same;

    #[test]
    fn every_byte_of_a_key_counts() {
        for length in 0..40 {
            let key = vec![b'a'; length];
            assert!(is_same(&key, &key.clone()) && !is_same(&key, &vec![b'a'; length + 1]));
            for place in 0..length {
                let mut other = key.clone();
                other[place] = b'b';
                assert!(!is_same(&key, &other), "byte {place} of {length}");
            }
        }
    }
}
