//! The entries of a Green Button feed, as they are written.

use std::io::Read;

use crate::base::error::{Location, Result};
use crate::exports::cells::number::LARGEST;
use crate::exports::fault::Fault;
use crate::exports::formats::xml::{Step, Walk};
use crate::exports::table::LIMITS;
use crate::exports::titles::reading_type::ReadingType;

/// Each takes five times the memory of a value in the table.
const MOST_READINGS: usize = LIMITS.values / 5;

/// The codes of quality for valid, raw, validated, verified and revenue-grade readings. All others are for
/// readings that were edited, estimated, derived or doubted.
const MEASURED: [i64; 5] = [0, 14, 17, 18, 19];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Resource {
    #[default]
    Other,
    UsagePoint,
    MeterReading,
    ReadingType,
    IntervalBlock,
}

/// In seconds, and from 1970 in UTC.
#[derive(Clone, Copy, Default)]
pub(super) struct Period {
    pub start: Option<i64>,
    pub duration: Option<i64>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    pub period: Period,
    pub value: Option<f64>,
    /// If its own quality is stated.
    pub is_measured: Option<bool>,
    pub line: usize,
}

#[derive(Default)]
pub(super) struct Block {
    pub period: Period,
    pub readings: Vec<Reading>,
}

#[derive(Default)]
pub(super) struct Entry {
    pub resource: Resource,
    pub title: String,
    pub line: usize,

    /// The addresses of itself, of the collection that it is in, and of what belongs to it.
    pub own: String,
    pub up: String,
    pub related: Vec<String>,

    /// Of a usage point: its service is not electricity.
    pub is_other_service: bool,
    /// Of a reading type.
    pub reading_type: ReadingType,
    pub interval: Option<i64>,
    pub is_estimated: bool,
    /// An entry may hold several blocks.
    pub blocks: Vec<Block>,
}

impl Entry {
    fn open(&mut self, name: &str, line: usize) {
        match name {
            "UsagePoint" => self.resource = Resource::UsagePoint,
            "MeterReading" => self.resource = Resource::MeterReading,
            "ReadingType" => self.resource = Resource::ReadingType,
            "IntervalBlock" => {
                self.resource = Resource::IntervalBlock;
                self.blocks.push(Block::default());
            }
            "IntervalReading" => self
                .blocks
                .last_mut()
                .into_iter()
                .for_each(|block| block.readings.push(Reading { line, ..Reading::default() })),
            _ => {}
        }
    }

    fn link(&mut self, relation: &str, address: &str) {
        let address = address.trim().trim_end_matches('/').to_owned();
        match relation {
            "self" => self.own = address,
            "up" => self.up = address,
            "related" => self.related.push(address),
            _ => {}
        }
    }

    /// Takes the text of an element, if that is of use.
    fn close(&mut self, parent: &str, name: &str, text: &str) -> Result<(), Fault> {
        let wrong = |wanted| Fault::Cell { cell: text.chars().take(40).collect(), wanted };
        let number = || {
            text.parse().ok().filter(|number: &f64| number.abs() < LARGEST).ok_or_else(|| wrong("a number"))
        };
        let whole = || {
            number().and_then(|number| {
                if number.fract() == 0.0 { Ok(number as i64) } else { Err(wrong("a whole number")) }
            })
        };

        match (parent, name) {
            ("entry", "title") => self.title = text.into(),
            ("ServiceCategory", "kind") => self.is_other_service = whole()? != 0,
            ("ReadingType", "intervalLength") => self.interval = Some(whole()?),
            ("ReadingType", "defaultQuality") => self.is_estimated = !MEASURED.contains(&whole()?),
            ("ReadingType", _) | ("interharmonic", "numerator") => {
                if let Some(field) = field_named(&mut self.reading_type, name) {
                    *field = whole()?;
                }
            }
            _ => {}
        }

        let Some(block) = self.blocks.last_mut() else { return Ok(()) };
        match (parent, name, block.readings.last_mut()) {
            ("interval", "start", _) => block.period.start = Some(whole()?),
            ("timePeriod", "start", Some(reading)) => reading.period.start = Some(whole()?),
            ("timePeriod", "duration", Some(reading)) => reading.period.duration = Some(whole()?),
            ("IntervalReading", "value", Some(reading)) => reading.value = Some(number()?),
            ("ReadingQuality", "quality", Some(reading)) => {
                reading.is_measured =
                    Some(reading.is_measured != Some(false) && MEASURED.contains(&whole()?));
            }
            _ => {}
        }
        Ok(())
    }
}

fn field_named<'a>(of: &'a mut ReadingType, element: &str) -> Option<&'a mut i64> {
    Some(match element {
        "accumulationBehaviour" => &mut of.accumulation,
        "commodity" => &mut of.commodity,
        "consumptionTier" => &mut of.tier,
        "cpp" => &mut of.critical_peak,
        "dataQualifier" => &mut of.aggregate,
        "flowDirection" => &mut of.flow,
        "kind" => &mut of.kind,
        "numerator" => &mut of.harmonic,
        "phase" => &mut of.phases,
        "powerOfTenMultiplier" => &mut of.power_of_ten,
        "tou" => &mut of.time_of_use,
        "uom" => &mut of.unit,
        _ => return None,
    })
}

pub(super) fn entries(name: &str, bytes: impl Read) -> Result<Vec<Entry>> {
    let mut walk = Walk::new(name, bytes);
    let mut entries = Vec::new();
    let mut entry = Entry::default();
    let mut readings = 0;

    while let Some(step) = walk.next()? {
        match step {
            Step::Open(element) => match element.name() {
                "entry" => entry = Entry { line: walk.line(), ..Entry::default() },
                "link" => entry.link(
                    &element.attribute("rel").unwrap_or_default(),
                    &element.attribute("href").unwrap_or_default(),
                ),
                other => entry.open(other, walk.line()),
            },
            Step::Close(element, _) if element == "entry" => entries.push(std::mem::take(&mut entry)),
            Step::Close(element, _) if element == "IntervalReading" => readings += 1,
            Step::Close(_, text) if text.is_empty() => {}
            Step::Close(element, text) => entry.close(walk.parent(), &element, &text).map_err(|fault| {
                fault.at(Location::line(name, walk.line(), &format!("<{element}>{text:.40}</{element}>")))
            })?,
        }

        // An entry takes as much memory as ten readings.
        if readings + 10 * entries.len() > MOST_READINGS {
            return Err(
                Fault::Limit { what: "a Green Button file", limit: MOST_READINGS, unit: "readings" }.into()
            );
        }
    }
    Ok(entries)
}
