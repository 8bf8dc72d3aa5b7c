//! The words of a column's title.

use super::unit::symbol;

/// Titles are read only this far, so that a row of prose costs little.
const LONGEST_TITLE: usize = 200;

/// Words that mark a row of totals.
pub(crate) const TOTALS: &str = "total totals sum subtotal average mean count summe gesamt";

/// Units that are written against another word, as in `kWhImport`. The longer come first.
const GLUED_UNITS: [&str; 8] = ["kvarh", "kvah", "kvar", "varh", "kwh", "kva", "kw", "wh"];

#[derive(Clone, Debug)]
pub(crate) struct Word {
    pub written: String,
    pub lower: String,
    pub in_brackets: bool,
}

impl Word {
    pub fn new(written: &str, in_brackets: bool) -> Self {
        Self { written: written.into(), lower: written.to_lowercase(), in_brackets }
    }

    /// Whether it is in a list of words with blanks between them.
    pub fn is(&self, list: &str) -> bool {
        // Most words are not even part of the list, which is far quicker to find out.
        list.contains(&self.lower) && list.split_ascii_whitespace().any(|known| known == self.lower)
    }

    pub fn number(&self) -> Option<u32> {
        self.lower.parse().ok()
    }
}

/// A title split at punctuation, at `camelCase` and between letters and digits. A sign, `%` and `/` are words
/// of their own. Whoever understands a word takes it out, so that no word has two meanings.
#[derive(Clone, Debug, Default)]
pub(crate) struct Words(pub Vec<Word>);

impl Words {
    pub fn of(title: &str) -> Self {
        let chars: Vec<char> = title.chars().take(LONGEST_TITLE).collect();
        let mut words = Self::default();
        let mut word = String::new();
        let mut in_brackets = false;

        for (k, &c) in chars.iter().enumerate() {
            if !c.is_alphanumeric() || starts_word(&chars, k) {
                words.add(&std::mem::take(&mut word), in_brackets);
            }
            match c {
                '(' | '[' => in_brackets = true,
                ')' | ']' => in_brackets = false,
                '+' | '%' | '/' => words.add(&c.to_string(), in_brackets),
                '-' | '\u{2212}' | '\u{2013}' if is_minus(&chars, k) => words.add("-", in_brackets),
                _ if c.is_alphanumeric() => word.push(c),
                _ => {}
            }
        }
        words.add(&word, in_brackets);
        words
    }

    /// Adds a word, as part of the one before where they spell a unit, as in `k W` or `kilowatt hours`.
    fn add(&mut self, written: &str, in_brackets: bool) {
        if written.is_empty() {
            return;
        }
        let word = Word::new(written, in_brackets);

        if let Some(before) = self.0.last_mut() {
            let is_prefix = before.is("k kilo m mega milli");
            let is_hours = word.is("h hours") || (word.is("hour") && before.lower.ends_with("watt"));
            let joined = format!("{}{written}", before.written);
            if (is_prefix || is_hours) && symbol(&joined).is_some() {
                *before = Word::new(&joined, before.in_brackets);
                return;
            }
        }

        match glued_unit(&word) {
            Some(at) => {
                self.0.extend([&written[..at], &written[at..]].map(|half| Word::new(half, in_brackets)))
            }
            None => self.0.push(word),
        }
    }

    pub fn position(&self, list: &str) -> Option<usize> {
        self.0.iter().position(|word| word.is(list))
    }

    pub fn has(&self, list: &str) -> bool {
        self.position(list).is_some()
    }

    /// Whether the word at `k` is in the list.
    pub fn is_at(&self, k: usize, list: &str) -> bool {
        self.0.get(k).is_some_and(|word| word.is(list))
    }

    /// Whether there are words, and all are in the list.
    pub fn are_all(&self, list: &str) -> bool {
        !self.0.is_empty() && self.0.iter().all(|word| word.is(list))
    }

    /// Takes out every word of the list; says whether there was one.
    pub fn take(&mut self, list: &str) -> bool {
        let count = self.0.len();
        self.0.retain(|word| !word.is(list));
        self.0.len() < count
    }

    /// Takes out a word of the first list that a word of the second follows, and gives the second.
    pub fn take_pair(&mut self, first: &str, second: &str) -> Option<Word> {
        let at = (0..self.0.len()).find(|&k| self.is_at(k, first) && self.is_at(k + 1, second))?;
        self.0.drain(at..at + 2).next_back()
    }

    /// Takes out a word of the list that a number follows, and gives the number.
    pub fn take_numbered(&mut self, list: &str) -> Option<u32> {
        let at = self.0.windows(2).position(|pair| pair[0].is(list) && pair[1].number().is_some())?;
        self.0.drain(at..at + 2).next_back()?.number()
    }
}

fn starts_word(chars: &[char], k: usize) -> bool {
    let Some(&before) = k.checked_sub(1).map(|before| &chars[before]) else { return false };
    // Two lower-case letters must come first, so that `kWh` and `kVAr` stay whole.
    let is_camel = k > 1 && chars[k].is_uppercase() && before.is_lowercase() && chars[k - 2].is_lowercase();
    let is_kilo = before == 'k' && matches!(chars[k], 'W' | 'V');
    (is_camel && !is_kilo) || chars[k].is_ascii_digit() != before.is_ascii_digit()
}

/// Whether a dash is a sign, as in `A-` or `-A`, and neither a hyphen nor a separator.
fn is_minus(chars: &[char], k: usize) -> bool {
    let before = k.checked_sub(1).map(|before| chars[before]);
    let touches = |c: Option<char>| c.is_some_and(char::is_alphanumeric);
    let next_mark = chars[k + 1..].iter().find(|c| **c != ' ');
    match (touches(before), touches(chars.get(k + 1).copied())) {
        (true, true) => false,
        (false, false) => before != Some(' ') || next_mark.is_none_or(|c| "([=".contains(*c)),
        _ => true,
    }
}

/// Where a word splits into a unit and something else.
fn glued_unit(word: &Word) -> Option<usize> {
    let lower = &word.lower;
    if !word.written.is_ascii() || symbol(&word.written).is_some() {
        return None;
    }
    // The k of `peakWh` belongs to the peak.
    if let Some(at) = lower.find("peak").map(|at| at + 4).filter(|&at| symbol(&lower[at..]).is_some()) {
        return Some(at);
    }
    GLUED_UNITS.into_iter().find_map(|unit| {
        let rest = lower.len().checked_sub(unit.len()).filter(|&rest| rest >= 2)?;
        if lower.starts_with(unit) && unit.starts_with('k') {
            Some(unit.len())
        } else {
            lower.ends_with(unit).then_some(rest)
        }
    })
}
