//! Reverse Polish arithmetic, as in `kv=(12.47 3 sqrt /)`. Angles are in degrees.

/// A plain finite number.
pub(super) fn number(text: &str) -> Option<f64> {
    fast_float2::parse(text).ok().filter(|x: &f64| x.is_finite())
}

/// The value left on top of the stack, or the cause of failure.
pub(super) fn evaluate<S: AsRef<str>>(words: impl Iterator<Item = S>) -> Result<f64, String> {
    let mut stack = Vec::<f64>::new();
    for word in words {
        let word = word.as_ref();
        let mut pop = || stack.pop().ok_or_else(|| format!("`{word}` has too few numbers before it"));
        let result = match (number(word), word.to_ascii_lowercase().as_str()) {
            (Some(x), _) => x,
            (_, "pi") => std::f64::consts::PI,
            (_, "+") => pop()? + pop()?,
            (_, "-") => -pop()? + pop()?,
            (_, "*") => pop()? * pop()?,
            (_, "/") => pop().and_then(|x| Ok(pop()? / x))?,
            (_, "^") => pop().and_then(|x| Ok(f64::powf(pop()?, x)))?,
            (_, "atan2") => pop().and_then(|x| Ok(f64::atan2(pop()?, x)))?.to_degrees(),
            (_, "sqrt") => f64::sqrt(pop()?),
            (_, "sqr") => f64::powi(pop()?, 2),
            (_, "inv") => 1.0 / pop()?,
            (_, "ln") => f64::ln(pop()?),
            (_, "log10") => f64::log10(pop()?),
            (_, "exp") => f64::exp(pop()?),
            (_, "sin") => f64::to_radians(pop()?).sin(),
            (_, "cos") => f64::to_radians(pop()?).cos(),
            (_, "tan") => f64::to_radians(pop()?).tan(),
            (_, "asin") => f64::asin(pop()?).to_degrees(),
            (_, "acos") => f64::acos(pop()?).to_degrees(),
            (_, "atan") => f64::atan(pop()?).to_degrees(),
            (_, "swap") => {
                let (top, under) = (pop()?, pop()?);
                stack.push(top);
                under
            }
            (_, "rollup") => pop().inspect(|&top| stack.push(top))?,
            (_, "rolldn") => pop().and_then(|_| pop())?,
            _ => return Err(format!("`{word}` is not a number or an operator")),
        };
        stack.push(result);
    }
    stack.pop().filter(|x| x.is_finite()).ok_or_else(|| "the expression has no finite value".into())
}
