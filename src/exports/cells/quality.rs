//! Flags that mark readings as estimated, substituted or invalid.

use rustc_hash::FxHashMap;

use super::keys::Keys;
use super::sheet::{Row, text};
use crate::base::error::{Error, Remedy, Result};
use crate::exports::columns::channels::is_direction;
use crate::exports::columns::role::{FLAGS_IF_BAD, FLAGS_IF_GOOD};
use crate::exports::fault::Fault;
use crate::exports::read::Intake;
use crate::exports::table::{Channel, Column, Contents, MeterColumns};
use crate::exports::titles::measure::{Flow, Quantity};
use crate::exports::titles::title;
use crate::exports::titles::words::Words;
use crate::exports::{Cause, bulk};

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
pub(crate) fn are_flags(cells: &[String]) -> bool {
    let is_spelt = |cell: &String| cell.len() > SETTINGS.longest_code && Words::of(cell).has(FLAGS_IF_BAD);
    let is_good = |cell: &String| Words::of(cell).are_all("actual measured valid good read reading");
    !cells.is_empty() && cells.iter().all(|cell| is_good(cell) || is_spelt(cell))
}

/// What a flag says of its readings. Of several flags, the later kind here counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Good,
    /// The user says that the active power beside it is fed back.
    Export,
    /// It is not known, and is taken for a fault.
    Doubtful,
    Bad,
}

/// The active powers that unknown flags have cost each meter, and the error that names the first such flag.
#[derive(Default)]
pub(crate) struct Doubts(FxHashMap<String, (usize, Error)>);

impl Doubts {
    pub fn add(&mut self, meter: &str, error: impl FnOnce() -> Error) {
        self.0.entry(meter.into()).or_insert_with(|| (0, error())).0 += 1;
    }

    /// Faults are rare. A code on many powers that have no sign may be their direction, as in a meter's status word.
    pub fn check(&mut self, contents: &Contents, channels: &[Channel]) -> Result<()> {
        let mut doubts = std::mem::take(&mut self.0);
        let is_active = |column: &&Column| channels[column.channel].measure.quantity() == Quantity::Active;
        let has_direction = |column: &Column| {
            channels[column.channel].measure.identity.flow == Flow::Export
                || column.values.iter().any(|&value| value < 0.0)
        };
        if doubts.is_empty() || contents.columns().filter(is_active).any(has_direction) {
            return Ok(());
        }

        let refusal = |meter: &MeterColumns| {
            let (count, error) = doubts.remove(&meter.id)?;
            bulk::is_much(
                count,
                meter.columns.iter().filter(is_active).map(|column| column.values.len()).sum(),
            )
            .then_some(error)
        };
        contents.meters.iter().find_map(refusal).map_or(Ok(()), Err)
    }
}

pub(crate) struct FlagColumn {
    pub column: usize,
    title: String,
    /// For a title such as `Estimated` or `Valid`: whether a yes means good.
    yes_is_good: Option<bool>,
    usual: Option<Vec<u8>>,
    /// The flags that have been met, and what each says.
    flags: Keys,
    verdicts: Vec<Verdict>,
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

    /// What this row's flag says.
    pub fn verdict(&mut self, row: &Row, intake: &mut Intake<'_>) -> Result<Verdict, Fault> {
        let flag = row.cell(self.column);
        if let Some(known) = self.flags.find(flag) {
            return Ok(self.verdicts[known]);
        }
        let verdict = self.judge(row, intake)?;
        if self.verdicts.len() < SETTINGS.most_flags {
            self.flags.add(flag);
            self.verdicts.push(verdict);
        }
        Ok(verdict)
    }

    /// The number of a flag that [`FlagColumn::verdict`] has found good before.
    #[inline]
    pub fn find_allowed(&mut self, flag: &[u8]) -> Option<usize> {
        self.flags.find(flag).filter(|&known| self.verdicts[known] == Verdict::Good)
    }

    pub fn may_be_direction(&self, row: &Row) -> Fault {
        Fault::StatusOrDirection { flag: self.shown(row), title: self.title.clone() }
    }

    fn shown(&self, row: &Row) -> String {
        text(row.cell(self.column)).chars().take(40).collect()
    }

    /// What the meaning that the user gives a flag says, if it is one for a flag.
    fn stated(&self, meaning: &str) -> Option<Verdict> {
        if is_direction(meaning) {
            let is_export = title::measure(meaning)?.identity.flow == Flow::Export;
            return Some(if is_export { Verdict::Export } else { Verdict::Good });
        }
        self.known(meaning).map(|is_good| if is_good { Verdict::Good } else { Verdict::Bad })
    }

    fn known(&self, flag: &str) -> Option<bool> {
        let mut words = Words::of(flag);

        // The letters of a hexadecimal word such as `1a2` stand for nothing. That of `E52` is followed by its method.
        let has_method = words.is_at(0, "e s f") && words.0.len() == 2;
        if flag.contains(char::is_numeric) && !has_method {
            words.0.retain(|word| word.lower.len() > 1 || word.number().is_some());
        }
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

    fn judge(&self, row: &Row, intake: &mut Intake<'_>) -> Result<Verdict, Fault> {
        let (flag, title) = (self.shown(row), &self.title);
        if let Some(stated) = intake.meaning_of(&flag).and_then(|meaning| self.stated(meaning)) {
            return Ok(stated);
        }

        // `Received` may be the state of the record, or the direction of its power.
        let is_usual =
            self.usual.as_deref() == Some(row.cell(self.column)) || (self.usual.is_none() && flag == "0");
        let is_other_sign =
            matches!((self.usual.as_deref(), flag.as_str()), (Some(b"+"), "-") | (Some(b"-"), "+"));
        let usual_is_direction = self.usual.as_deref().is_some_and(|usual| is_direction(&text(usual)));
        if is_other_sign || (!is_usual && usual_is_direction && is_direction(&flag)) {
            return Err(self.may_be_direction(row));
        }

        if let Some(is_good) = self.known(&flag) {
            if !is_good {
                intake.audit.note(format!("readings with `{flag}` under `{title}` are left out"));
            }
            return Ok(if is_good { Verdict::Good } else { Verdict::Bad });
        } else if is_usual {
            intake
                .audit
                .note(format!("`{flag}` is the usual flag under `{title}`, and is taken to mean good"));
            return Ok(Verdict::Good);
        }

        let is_code = flag.len() <= SETTINGS.longest_code || flag.contains(|c: char| c.is_ascii_digit());
        let is_left_out = is_code || Words::of(&flag).are_all("true false");
        let fate = if is_left_out { "left out" } else { "used" };
        let message =
            format!("`{flag}` under `{title}` is not a known flag; readings that have it are {fate}");
        let help =
            "give the flag the meaning `actual`, `estimated` or `export`, or its column the meaning `ignore`";
        intake.audit.warn_once(Cause::Unread, message, help, Some(Remedy::Columns));
        Ok(if is_left_out { Verdict::Doubtful } else { Verdict::Good })
    }
}
