//! Whether two files are the same kind of result, going by the titles in them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, BufReader, Read, Seek};

use serde::de::IgnoredAny;

/// The bytes in which a text has its titles.
const START: u64 = 16 << 10;

/// Every page begins so.
const PAGE: &str = "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
    <meta name=\"viewport\" content=\"width=device-width\">\n<meta http-equiv=\"Content-Security-Policy\"";

/// And every drawing so.
const DRAWING: &str = "<svg class=\"phaseless\"";

/// A table with at least so many columns may have gained or lost some at its end, as that of the angles does with
/// the method.
const TELLING_COLUMNS: usize = 6;

pub enum Kind {
    /// It holds nothing that could be lost.
    Empty,
    Page,
    Drawing,
    /// The keys of a JSON object.
    Document(BTreeSet<String>),
    /// The words of each line that may be a title. A table in any format has its columns for one.
    Titled(Vec<Vec<String>>),
    Unknown,
}

fn words(line: &str) -> Vec<String> {
    line.split([',', ' ']).filter(|word| !word.is_empty()).map(String::from).collect()
}

/// The first line, and any other of several words and no number, since a sentence may stand above a table.
fn titles_of_text(start: &str) -> Vec<Vec<String>> {
    let is_title =
        |words: &Vec<String>| words.len() > 2 && !words.iter().any(|word| word.parse::<f64>().is_ok());
    let mut lines = start.lines().map(words);
    lines.next().into_iter().chain(lines.filter(is_title)).filter(|words| !words.is_empty()).collect()
}

/// The keys of the first row of a JSON table, in their order.
fn keys_of_first_row(start: &str) -> Option<Vec<String>> {
    let key = regex_lite::Regex::new(r#"[{,]\s*"(\w+)":"#).ok()?;
    Some(key.captures_iter(start.split('}').next()?).map(|found| found[1].to_owned()).collect())
}

#[cfg(feature = "parquet")]
fn parquet_columns(file: &File) -> Option<Vec<String>> {
    let about = parquet::file::metadata::ParquetMetaDataReader::new().parse_and_finish(file).ok()?;
    Some(about.file_metadata().schema_descr().columns().iter().map(|column| column.name().into()).collect())
}

#[cfg(not(feature = "parquet"))]
fn parquet_columns(_: &File) -> Option<Vec<String>> {
    None
}

impl Kind {
    pub fn of(mut file: &File) -> io::Result<Self> {
        let mut start = Vec::new();
        file.rewind()?;
        file.take(START).read_to_end(&mut start)?;
        file.rewind()?;

        let table =
            |columns: Option<Vec<String>>| columns.map_or(Self::Unknown, |own| Self::Titled(vec![own]));
        Ok(match String::from_utf8_lossy(&start).trim_start_matches('\u{feff}') {
            start if matches!(start.trim(), "" | "[]") => Self::Empty,
            start if start.starts_with(PAGE) => Self::Page,
            start if start.starts_with(DRAWING) => Self::Drawing,
            start if start.starts_with("PAR1") => table(parquet_columns(file)),
            start if start.starts_with('[') => table(keys_of_first_row(start)),
            start if start.starts_with('{') => {
                let keys = serde_json::from_reader::<_, BTreeMap<String, IgnoredAny>>(BufReader::new(file));
                keys.map_or(Self::Unknown, |keys| Self::Document(keys.into_keys().collect()))
            }
            start => Self::Titled(titles_of_text(start)),
        })
    }

    pub fn may_replace(&self, old: &Self) -> bool {
        match (self, old) {
            (_, Self::Empty) | (Self::Page, Self::Page) | (Self::Drawing, Self::Drawing) => true,
            // Later releases add keys, and some are left out where there is nothing to say.
            (Self::Document(new), Self::Document(old)) => {
                2 * new.intersection(old).count() > new.len().max(old.len())
            }
            (Self::Titled(new), Self::Titled(old)) => {
                let agree = |a: &[String], b: &[String]| {
                    let common = a.len().min(b.len());
                    a == b || (common >= TELLING_COLUMNS && a[..common] == b[..common])
                };
                new.iter().any(|title| old.iter().any(|other| agree(title, other)))
            }
            _ => false,
        }
    }
}
