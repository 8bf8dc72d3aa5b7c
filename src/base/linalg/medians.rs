//! The medians of several series at once. Each is found bit by bit, by counting the values below a guess, which needs no
//! branch and so runs in vector lanes.

/// So many series are taken together. With fewer, the compiler would vectorize along the series, which is twenty times slower.
pub(crate) const ABREAST: usize = 64;

/// With all but the sign of a negative number's bits turned, integers are in the order of the numbers. It is its own inverse.
#[inline(always)]
fn turned(bits: i32) -> i32 {
    bits ^ ((bits >> 31) & i32::MAX)
}

#[inline(always)]
fn count_below(keys: &[[i32; ABREAST]], limits: &[i32; ABREAST]) -> [u32; ABREAST] {
    let mut counts = [0; ABREAST];
    for row in keys {
        for series in 0..ABREAST {
            counts[series] += u32::from(row[series] < limits[series]);
        }
    }
    counts
}

/// The [`median`](super::median) of each column of some rows.
#[inline(always)]
pub(crate) fn medians(rows: &[[f32; ABREAST]]) -> [f32; ABREAST] {
    // The largest key is that of a NaN, which is then also the median of no numbers.
    let mut keys = vec![[0; ABREAST]; rows.len()];
    for (key, value) in keys.as_flattened_mut().iter_mut().zip(rows.as_flattened()) {
        *key = if value.is_nan() { i32::MAX } else { turned(value.to_bits().cast_signed()) };
    }
    let numbers = count_below(&keys, &[i32::MAX; ABREAST]);

    let mut found = [i32::MIN; ABREAST];
    for bit in (0..i32::BITS).rev() {
        let mut guesses = found;
        for guess in &mut guesses {
            *guess = guess.wrapping_add(1 << bit);
        }
        let below = count_below(&keys, &guesses);
        for series in 0..ABREAST {
            found[series] =
                if below[series] <= numbers[series] / 2 { guesses[series] } else { found[series] };
        }
    }
    found.map(|key| f32::from_bits(turned(key).cast_unsigned()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::linalg::median;

    #[test]
    fn each_is_the_median_of_its_numbers_and_no_numbers_have_none() {
        let value = |row: usize, series: usize| match row < 2 * series {
            true => (((7 * row + series) as f64).sin() * 10f64.powi(series as i32 % 16 - 8)) as f32,
            false => f32::NAN,
        };
        let rows = Vec::from_iter((0..25).map(|row| std::array::from_fn(|series| value(row, series))));

        let found = medians(&rows);
        assert!(found[0].is_nan());
        for series in 1..ABREAST {
            assert_eq!(f64::from(found[series]), median(rows.iter().map(|row| f64::from(row[series]))));
        }
    }
}
