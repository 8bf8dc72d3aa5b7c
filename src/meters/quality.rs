//! Flags that mark readings as estimated, substituted or invalid.

use rustc_hash::FxHashMap;

use super::keys::Keys;
use super::role::{FLAGS_IF_BAD, FLAGS_IF_GOOD};
use super::sheet::{Row, text};
use super::words::Words;
use super::{Audit, Cause};
use crate::error::Remedy;

/// What is made of a flag that is not known.
struct Settings {
    /// The commonest flag means "good" if at least this share of the first rows has it. Every system has its
    /// own code for that, and most readings are good.
    usual_share: f64,
    /// Any other flag of at most this many letters is a fault code. A longer word may be about anything.
    longest_code: usize,
    /// The different flags that are remembered. A column with more is free text.
    most_flags: usize,
}

const SETTINGS: Settings = Settings { usual_share: 0.2, longest_code: 3, most_flags: 1000 };

const GOOD: &str = "a act actual ok good valid validated measured real raw normal verified passed pass w";
const BAD: &str = "e est estimate estimated estimation s sub subst substitute substituted substitution f n null \
     missing invalid bad error fail failed fault faulty interpolated imputed filled edited manual suspect \
     questionable uncertain gap nodata no not ersatzwert";
const YES: &str = "1 y yes true t x";
const NO: &str = "0 n no false f";

/// Whether cells spell out qualities, so that their column holds flags whatever its title.
pub(super) fn are_flags(cells: &[String]) -> bool {
    let is_spelt = |cell: &String| cell.len() > SETTINGS.longest_code && Words::of(cell).has(FLAGS_IF_BAD);
    let is_good = |cell: &String| Words::of(cell).are_all("actual measured valid good read reading");
    !cells.is_empty() && cells.iter().all(|cell| is_good(cell) || is_spelt(cell))
}

pub(super) struct FlagColumn {
    pub column: usize,
    title: String,
    /// For a title such as `Estimated` or `Valid`: whether a yes means good.
    yes_is_good: Option<bool>,
    usual: Option<Vec<u8>>,
    /// The flags that have been met, and whether readings under each are used.
    flags: Keys,
    verdicts: Vec<bool>,
}

impl FlagColumn {
    pub fn new(column: usize, title: &str, sample: &[&Row]) -> Self {
        let mut counts = FxHashMap::<&[u8], usize>::default();
        for row in sample.iter().filter(|row| !row.cell(column).is_empty()) {
            *counts.entry(row.cell(column)).or_default() += 1;
        }
        let commonest = counts.into_iter().max_by_key(|&(flag, count)| (count, flag));
        let usual =
            commonest.filter(|&(_, count)| count as f64 >= SETTINGS.usual_share * sample.len() as f64);

        let words = Words::of(title);
        let yes_is_good =
            (words.has(FLAGS_IF_GOOD) != words.has(FLAGS_IF_BAD)).then(|| words.has(FLAGS_IF_GOOD));
        Self {
            column,
            title: title.into(),
            yes_is_good,
            usual: usual.map(|(flag, _)| flag.into()),
            flags: Keys::default(),
            verdicts: Vec::new(),
        }
    }

    /// Whether the readings that this row's flag is about are used.
    pub fn allows(&mut self, row: &Row, audit: &mut Audit) -> bool {
        let flag = row.cell(self.column);
        if let Some(known) = self.flags.find(flag) {
            return self.verdicts[known];
        }
        let verdict = self.judge(flag, audit);
        if self.verdicts.len() < SETTINGS.most_flags {
            self.flags.add(flag);
            self.verdicts.push(verdict);
        }
        verdict
    }

    /// The number of a flag that [`FlagColumn::allows`] has passed before.
    #[inline]
    pub fn find_allowed(&mut self, flag: &[u8]) -> Option<usize> {
        self.flags.find(flag).filter(|&known| self.verdicts[known])
    }

    fn known(&self, flag: &str) -> Option<bool> {
        let words = Words::of(flag);
        match self.yes_is_good {
            _ if ["", "-", "n/a", "na", "nan", "none", "no error"]
                .contains(&flag.to_lowercase().as_str()) =>
            {
                Some(true)
            }
            Some(good) if words.are_all(YES) => Some(good),
            Some(good) if words.are_all(NO) => Some(!good),
            _ if words.are_all("true false") => None,
            _ if words.has(BAD) => Some(false),
            _ => words.has(GOOD).then_some(true),
        }
    }

    fn judge(&self, written: &[u8], audit: &mut Audit) -> bool {
        let flag: String = text(written).chars().take(40).collect();
        let title = &self.title;
        if let Some(is_good) = self.known(&flag) {
            if !is_good {
                audit.note(format!("readings with `{flag}` under `{title}` are left out"));
            }
            return is_good;
        } else if self.usual.as_deref() == Some(written) || (self.usual.is_none() && flag == "0") {
            audit.note(format!("`{flag}` is the usual flag under `{title}`, and is taken to mean good"));
            return true;
        }

        let is_code = flag.len() <= SETTINGS.longest_code || flag.contains(|c: char| c.is_ascii_digit());
        let is_left_out = is_code || Words::of(&flag).are_all("true false");
        let fate = if is_left_out { "left out" } else { "used" };
        let message =
            format!("`{flag}` under `{title}` is not a known flag; readings that have it are {fate}");
        audit.warn_once(
            Cause::Unread,
            message,
            "with the meaning `ignore`, no flag of a column counts",
            Some(Remedy::Columns),
        );
        !is_left_out
    }
}
