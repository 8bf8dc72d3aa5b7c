//! The channel of each value in a row: what its column's title says, with what the row's other cells add.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::role::{Describes, Ratio, Role};
use super::usage::Fate;
use crate::base::error::Remedy;
use crate::exports::cells::keys::{Keys, key_of};
use crate::exports::cells::sheet::{Row, plain};
use crate::exports::fault::Fault;
use crate::exports::read::Intake;
use crate::exports::titles::measure::{Flow, Identity, Measure, Quantity, Side};
use crate::exports::titles::obis;
use crate::exports::titles::title::{self, LAGGING, LEADING, Title};
use crate::exports::titles::unit::symbol;
use crate::exports::titles::words::Words;
use crate::exports::{Cause, Decimal, Phase};

/// The different descriptions of a row that are remembered. Each multiplier makes another.
const MOST_DESCRIPTIONS: usize = 100_000;

#[derive(Clone, Debug, Default)]
pub(crate) struct ValueColumn {
    pub column: usize,
    /// As written, and as it is understood.
    pub shown: String,
    pub title: String,
    /// Absent where other cells or the file's name say what the values are.
    pub quantity: Option<Quantity>,
    pub of_file: Option<String>,
    pub is_stated: bool,
    /// Its title is the name of a meter.
    pub is_meter: bool,
    /// Its meter in the table, unless the rows name it.
    pub meter: usize,
    /// The flags that are about it, as indices into the layout's.
    pub flags: Vec<usize>,
}

impl ValueColumn {
    pub fn titled(column: usize, shown: &str, title: &str, is_stated: bool) -> Self {
        let quantity = title::measure(title).map(|measure| measure.quantity());
        Self { column, shown: shown.into(), title: title.into(), quantity, is_stated, ..Self::default() }
    }

    pub fn bare(column: usize, title: &str, of_file: Option<String>) -> Self {
        // `HH` in `HH1` is no part of the quantity.
        let title = if title::measure(title).is_some() { title } else { "" };
        Self { column, shown: title.into(), title: title.into(), of_file, ..Self::default() }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Target {
    pub channel: usize,
    /// A word gives the sign, so the value's own does not count.
    is_magnitude: bool,
}

impl Target {
    /// The number as its channel takes it.
    #[inline(always)]
    pub fn stored(self, number: f64) -> f64 {
        if self.is_magnitude { number.abs() } else { number }
    }
}

struct RatioSource {
    ratio: Ratio,
    title: String,
    /// A column, or the value that stands above the table.
    place: Result<usize, String>,
}

#[derive(Default)]
pub(crate) struct Channels {
    /// Each with what it says, and its title.
    pub descriptors: Vec<(usize, Describes, String)>,
    pub phase: Option<usize>,
    ratios: Vec<RatioSource>,
    /// Whether a title says that a voltage, and that a power or a current, is as the meter saw it.
    has_secondary_volts: bool,
    has_secondary_powers: bool,

    /// The columns whose cells bear on the channels. With none, every row has the same targets.
    pub columns: Vec<usize>,
    key: Vec<u8>,
    /// What those columns have held, and the targets for each such description.
    pub descriptions: Keys,
    pub targets: Vec<Rc<[Option<Target>]>>,
    by_suffix: FxHashMap<(usize, String), Option<Target>>,
    /// The titles that have come to each meaning, by meter. Each is a channel of its own.
    titles: FxHashMap<(usize, Identity, bool), Vec<(usize, String)>>,
}

pub(crate) fn is_direction(cell: &str) -> bool {
    title::measure(cell).is_some_and(|measure| {
        measure.is_vague
            && matches!(measure.identity.flow, Flow::Import | Flow::Export)
            && measure.unit.scale.is_none()
    })
}

/// Whether a word such as `Lag`, `cap` or `i` says that a power factor leads.
fn leads(word: &str) -> Option<bool> {
    let words = Words::of(word);
    if words.are_all(LAGGING) || words.are_all("i l lg") {
        Some(false)
    } else {
        (words.are_all(LEADING) || words.are_all("c ld")).then_some(true)
    }
}

/// What a column says about its row, if its cells alone show that.
pub(crate) fn described_by(cells: &[String]) -> Option<Describes> {
    let all = |test: &dyn Fn(&str) -> bool| !cells.is_empty() && cells.iter().all(|cell| test(cell));
    if all(&|cell| cell.len() > 2 && (leads(cell).is_some() || plain(cell) == "unity")) {
        Some(Describes::Sense)
    } else if all(&is_direction) {
        Some(Describes::Direction)
    } else if all(&|cell| symbol(cell).is_some()) && cells.iter().any(|cell| cell.len() > 1) {
        Some(Describes::Unit)
    } else {
        // The codes of gas or of a maximum stand among those of readings.
        let is_reading = |cell: &str| {
            title::measure(cell).is_some_and(|measure| !measure.is_vague && cell.len() > 1)
                && !title::has_name(cell)
        };
        (all(&|cell| is_reading(cell) || title::has_code(cell)) && cells.iter().any(|cell| is_reading(cell)))
            .then_some(Describes::Channel)
    }
}

/// `200:5`, `200/5`, `x40` or `40`; one for an empty cell.
fn ratio_in(cell: &str, decimal: Decimal) -> Option<f64> {
    let number = |text: &str| {
        decimal.parse(text.trim_matches(|c: char| c.is_alphabetic() || c == ' ' || c == '×').as_bytes()).ok()
    };
    let ratio = match cell.split_once([':', '/']) {
        _ if decimal.parse(cell.as_bytes()).is_ok_and(f64::is_nan) => 1.0,
        Some((primary, secondary)) => number(primary)? / number(secondary)?,
        None => number(cell)?,
    };
    (1e-9..1e9).contains(&ratio).then_some(ratio)
}

/// The words for a direction's code. The numbers are those of Green Button.
fn spell_direction(cell: &str) -> &str {
    match cell.to_lowercase().as_str() {
        "d" | "i" | "f" | "in" | "1" | "+" | "+1" => "import",
        "r" | "e" | "x" | "o" | "19" | "-" | "-1" => "export",
        "n" | "4" => "net",
        _ => cell,
    }
}

/// What is known of one value's channel so far.
#[derive(Default)]
struct Description {
    shown: Vec<String>,
    words: Vec<String>,
    is_stated: bool,
    is_ignored: bool,
    /// Its cell in a column of units holds something that is no unit.
    has_unknown_unit: bool,
    direction: Option<String>,
    leads: Option<bool>,
}

impl Channels {
    /// `labelled` are the values above the table, where a multiplier may stand.
    pub fn new(values: &[ValueColumn], labelled: &[(&str, &str)]) -> Self {
        let secondary = values
            .iter()
            .filter_map(|value| title::measure(&value.title))
            .filter(|measure| measure.side == Side::Secondary);
        let quantities: Vec<Quantity> = secondary.map(|measure| measure.quantity()).collect();
        let above = labelled.iter().filter_map(|&(label, value)| match Role::of(label) {
            Role::Ratio(ratio) => Some(RatioSource { ratio, title: label.into(), place: Err(value.into()) }),
            _ => None,
        });
        Self {
            ratios: above.collect(),
            has_secondary_volts: quantities.contains(&Quantity::Volts),
            has_secondary_powers: quantities.iter().any(|&quantity| quantity != Quantity::Volts),
            ..Self::default()
        }
    }

    pub fn add_ratio(&mut self, column: usize, ratio: Ratio, title: &str) {
        self.ratios.insert(0, RatioSource { ratio, title: title.into(), place: Ok(column) });
    }

    /// Fills in [`Channels::columns`], once the descriptors, the phase and the ratios are known.
    pub fn list_columns(&mut self) {
        let ratios = self.ratios.iter().filter_map(|source| source.place.as_ref().ok().copied());
        self.columns =
            self.descriptors.iter().map(|(column, ..)| *column).chain(self.phase).chain(ratios).collect();
    }

    /// The channel of each column of values in this row; none for a value that is not used.
    pub fn targets(
        &mut self,
        row: &Row,
        values: &[ValueColumn],
        decimal: Decimal,
        intake: &mut Intake<'_>,
    ) -> Result<Rc<[Option<Target>]>, Fault> {
        if let Some(known) =
            self.descriptions.find(key_of(&self.columns, |column| row.cell(column), &mut self.key))
        {
            return Ok(self.targets[known].clone());
        }

        let targets: Rc<[_]> = values
            .iter()
            .map(|value| self.target(row, value, "", decimal, intake))
            .collect::<Result<_, _>>()?;
        if self.targets.len() * values.len() < MOST_DESCRIPTIONS {
            self.descriptions.add(key_of(&self.columns, |column| row.cell(column), &mut self.key));
            self.targets.push(targets.clone());
        }
        Ok(targets)
    }

    /// The channel of a value that has a unit or a word such as `lag` after it, if that fits its column.
    pub fn with_suffix(
        &mut self,
        plain_target: Target,
        suffix: &str,
        (row, value): (&Row, &ValueColumn),
        decimal: Decimal,
        intake: &mut Intake<'_>,
    ) -> Result<Option<Target>, Fault> {
        let key = (plain_target.channel, suffix.to_owned());
        if let Some(&known) = self.by_suffix.get(&key) {
            return Ok(known);
        }
        let measure = &intake.table.channels[plain_target.channel].measure;
        let fits = match (measure.quantity(), symbol(suffix)) {
            (Quantity::PowerFactor, _) => suffix == "%" || leads(suffix).is_some(),
            (Quantity::Amps, None) => suffix == "A",
            (Quantity::Volts, None) => ["pu", "%"].contains(&suffix),
            (Quantity::Reactive, None) => suffix.len() > 2 && leads(suffix).is_some(),
            // `Power` and `Usage` may head any power.
            (own, Some(unit)) => {
                own == unit.quantity
                    || (own.is_power() && unit.quantity.is_power() && measure.unit.scale.is_none())
            }
            _ => false,
        };
        let target = if fits { self.target(row, value, suffix, decimal, intake)? } else { None };
        self.by_suffix.insert(key, target);
        Ok(target)
    }

    fn target(
        &mut self,
        row: &Row,
        value: &ValueColumn,
        suffix: &str,
        decimal: Decimal,
        intake: &mut Intake<'_>,
    ) -> Result<Option<Target>, Fault> {
        let description = self.describe(row, value, suffix, intake)?;
        let shown = Some(description.shown.join(" "))
            .filter(|shown| !shown.is_empty())
            .unwrap_or_else(|| "(no channel)".into());
        let Some(mut measure) = understand(&description, &shown, intake)? else { return Ok(None) };

        if let Some(direction) = description
            .direction
            .filter(|_| measure.quantity().is_power() && measure.identity.flow == Flow::Unsaid)
        {
            return Err(Fault::TwoMeanings {
                title: direction,
                first: "what is drawn",
                second: "what is fed back",
            });
        }
        let leads = description.leads.filter(|_| {
            measure.quantity() == Quantity::PowerFactor
                || (measure.quantity() == Quantity::Reactive && measure.identity.flow == Flow::Unsaid)
        });
        measure.is_turned = leads.unwrap_or(measure.is_turned);
        measure.is_certain |= description.is_stated;
        measure.identity.phase = self.phase_of(row)?.unwrap_or(measure.identity.phase);

        // An OBIS code has a usual unit, which holds only where the row gives no other.
        let has_scale = measure.quantity() == Quantity::Volts || measure.quantity().is_power();
        if description.has_unknown_unit && has_scale && obis::has_code(&description.words.join(" ")) {
            (measure.strange_unit, measure.unit.scale) = (true, None);
        }
        check_unit(&measure, &shown, intake)?;

        // A column's cells may change their unit, but two columns or two channels never make one.
        let source =
            if value.quantity.is_some() { (value.column, String::new()) } else { (0, shown.to_lowercase()) };
        let alike =
            self.titles.entry((value.meter, measure.identity.clone(), measure.unit.energy)).or_default();
        measure.identity.repeat = alike.iter().position(|other| *other == source).unwrap_or_else(|| {
            alike.push(source);
            alike.len() - 1
        });

        let factor = self.factor(row, &measure, value, decimal, intake)?;
        Ok(Some(Target {
            channel: intake.table.channel(&shown, measure, factor)?,
            is_magnitude: leads.is_some(),
        }))
    }

    fn describe(
        &self,
        row: &Row,
        value: &ValueColumn,
        suffix: &str,
        intake: &mut Intake<'_>,
    ) -> Result<Description, Fault> {
        let mut found = Description { is_stated: value.is_stated, ..Description::default() };
        if !value.title.is_empty() {
            found.shown.push(value.shown.clone());
            found.words.push(value.title.clone());
        }

        for (column, describes, title) in &self.descriptors {
            let cell = row.text(*column);
            // A bare number would read as a phase.
            let is_number = *describes == Describes::Channel && cell.parse::<u32>().is_ok();
            let shown = if is_number { format!("{title} {cell}") } else { cell.clone() };
            let stated = intake.meaning_of(&shown).or_else(|| intake.meaning_of(&cell));
            let words = match (stated, describes) {
                _ if cell.is_empty() => continue,
                (Some(meaning), _) => meaning.into(),
                (_, Describes::Sense) => {
                    let is_unity = ["unity", "", "1", "none"].contains(&plain(&cell).as_str());
                    let unknown =
                        || Fault::Cell { cell: cell.clone(), wanted: "a word for lagging or leading" };
                    found.leads = if is_unity { None } else { Some(leads(&cell).ok_or_else(unknown)?) };
                    continue;
                }
                (_, Describes::Direction) => spell_direction(&cell).into(),
                (_, Describes::Unit) => {
                    let is_unit = title::measure(&cell).is_some_and(|own| own.unit.scale.is_some());
                    found.has_unknown_unit |= !is_unit && cell.contains(char::is_alphanumeric);
                    format!("({cell})")
                }
                _ if is_number => format!("channel {cell}"),
                _ => cell.clone(),
            };
            found.is_ignored |= plain(&words) == "ignore";
            if stated.is_some() || adds_to(value, &words, *describes) {
                found.is_stated |= stated.is_some();
                found.direction =
                    found.direction.or((*describes == Describes::Direction).then(|| cell.clone()));
                found.shown.push(shown);
                found.words.push(words);
            }
        }

        if let Some(of_file) = &value.of_file
            && title::measure(&found.words.join(" ")).is_none_or(|measure| measure.is_vague)
            && !found.words.iter().any(|words| title::has_name(words) && !words.starts_with("channel"))
        {
            found.shown.push(of_file.clone());
            found.words.push(of_file.clone());
        }
        match leads(suffix) {
            _ if suffix.is_empty() => {}
            Some(leads) => found.leads = Some(leads),
            None => found.words.push(format!("({suffix})")),
        }
        Ok(found)
    }

    fn phase_of(&self, row: &Row) -> Result<Option<Phase>, Fault> {
        let word = self.phase.map(|column| row.text(column).to_lowercase()).unwrap_or_default();
        if ["", "total", "all", "abc"].contains(&word.as_str()) {
            return Ok(None);
        }
        let phase = Phase::parse(&plain(&word).replace('l', ""));
        phase.map(Some).ok_or(Fault::Cell { cell: word, wanted: "a phase such as 1, B, L3 or AB" })
    }

    /// The factor that the file's ratios put on a value.
    fn factor(
        &self,
        row: &Row,
        measure: &Measure,
        value: &ValueColumn,
        decimal: Decimal,
        intake: &mut Intake<'_>,
    ) -> Result<f64, Fault> {
        let source = |ratio| self.ratios.iter().find(|source| source.ratio == ratio);
        let current = source(Ratio::Current);
        let voltage = source(Ratio::Voltage);
        let whole = source(Ratio::Multiplier);
        let is_marked = self.has_secondary_volts || self.has_secondary_powers;

        let sources = match measure.quantity() {
            _ if measure.side == Side::Primary || measure.base.is_some() => [None, None],
            Quantity::PowerFactor => [None, None],
            // A row of one value has its own multiplier, which for a voltage is mostly 1.
            Quantity::Volts if value.quantity.is_none() && voltage.is_none() => {
                [whole.filter(|whole| whole.place.is_ok()), None]
            }
            Quantity::Volts => [voltage.filter(|_| self.has_secondary_volts || !is_marked), None],
            _ if is_marked && !self.has_secondary_powers && current.or(whole).is_none() => [None, None],
            Quantity::Amps => [current.or(whole.filter(|_| voltage.is_none())), None],
            _ if whole.is_some() => [whole, None],
            _ => [current, voltage.filter(|_| current.is_some() || self.has_secondary_powers)],
        };

        let mut factor = 1.0;
        for source in sources.into_iter().flatten() {
            let cell = source.place.clone().map_or_else(|above| above, |column| row.text(column));
            let ratio = ratio_in(&cell, decimal)
                .ok_or(Fault::Cell { cell, wanted: "a multiplier such as 40 or 200:5" })?;
            factor *= ratio;

            let title = &source.title;
            if ratio != 1.0 && (is_marked || measure.is_certain) {
                intake.audit.note(format!("readings are multiplied by `{title}`"));
            } else if ratio != 1.0 {
                let message = format!(
                    "readings are multiplied by `{title}`, though the file does not say whether they already are"
                );
                let help = "give the readings a meaning such as `secondary kWh` if that is right, or `primary kWh` if not";
                intake.audit.warn_once(Cause::Multiplier, message, help, Some(Remedy::Columns));
            }
        }
        Ok(factor)
    }
}

/// Whether a descriptor's words are about this column: they must leave a titled one its quantity and its unit.
fn adds_to(value: &ValueColumn, words: &str, describes: Describes) -> bool {
    let Some(own) = title::measure(&value.title).filter(|_| value.quantity.is_some()) else { return true };
    let unit = words.trim_matches(['(', ')']);
    if describes == Describes::Unit && symbol(unit).is_none() && !["A", "%", "pu"].contains(&unit) {
        return false;
    }
    let Some(joined) = title::measure(&format!("{} {words}", value.title)) else { return false };
    let keeps_unit = own.unit.scale.is_none() || own.unit == joined.unit;
    let is_about_powers = own.quantity().is_power() || describes == Describes::Unit;
    joined.quantity() == own.quantity() && keeps_unit && is_about_powers && !joined.strange_unit
}

/// The measure that a description gives; nothing, with a report, if it gives none.
fn understand(
    description: &Description,
    shown: &str,
    intake: &mut Intake<'_>,
) -> Result<Option<Measure>, Fault> {
    let words = description.words.join(" ");
    let fate = match title::understand(&words) {
        _ if description.is_ignored => Fate::Ignored,
        Title::Reading(measure) => return Ok(Some(measure)),
        Title::Ambiguous(first, second) => {
            return Err(Fault::TwoMeanings { title: shown.into(), first, second });
        }
        Title::Other if words.is_empty() => return Err(Fault::UnnamedChannels("in this row".into())),
        Title::Other if title::has_code(&words) => Fate::Ignored,
        Title::Other if words.starts_with("channel ") => {
            return Err(Fault::UnnamedChannels(format!("`{shown}`")));
        }
        Title::Other if Words::of(&words).0.iter().all(|word| word.lower.len() > 2 || word.in_brackets) => {
            Fate::Ignored
        }
        // A short code may be anything.
        Title::Other | Title::Electrical => Fate::Unread,
    };
    intake.usage.column(shown, "", fate);
    Ok(None)
}

fn check_unit(measure: &Measure, shown: &str, intake: &Intake<'_>) -> Result<(), Fault> {
    match measure.quantity() {
        _ if !measure.strange_unit => Ok(()),
        Quantity::Volts if intake.options.voltage_unit.is_none() => {
            Err(Fault::UnknownVoltageUnit(shown.into()))
        }
        Quantity::Active | Quantity::Reactive if intake.options.power_unit.is_none() => {
            Err(Fault::UnknownPowerUnit(shown.into()))
        }
        _ => Ok(()),
    }
}
