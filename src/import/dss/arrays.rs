//! Arrays of numbers, written out or read from files.

use std::path::PathBuf;

use super::report::Outcome;
use super::syntax::{Parameters, abbreviated};
use super::value::Value;
use super::{limits, rpn};
use crate::base::files::{Files, decode};
use crate::grid::circuit::Series;

#[derive(Clone, Copy, Debug)]
pub(super) enum Layout {
    /// One column of a text file, counted from 0.
    Text { column: usize, header: bool },
    /// Every `stride`-th binary number of `width` bytes, starting at `column`.
    Binary { width: usize, column: usize, stride: usize },
}

fn read(files: &dyn Files, path: &std::path::Path, layout: Layout, most: usize) -> Result<Vec<f64>, String> {
    let name = path.display();
    let bytes = files.read(path).map_err(|error| format!("cannot read `{name}`: {error}"))?;
    match layout {
        Layout::Text { column, header } => {
            let text = decode(&bytes);
            let rows = text.lines().enumerate().skip(usize::from(header)).take(most);
            let number = |(index, row): (usize, &str)| match Parameters::of(row)
                .nth(column)
                .map_or("", |item| item.value)
            {
                // OpenDSS reads an empty field as zero.
                "" => Ok(0.0),
                field => rpn::number(field)
                    .ok_or_else(|| format!("{name}:{}: `{field}` is not a number", index + 1)),
            };
            rows.map(number).collect()
        }
        Layout::Binary { width, column, stride } => {
            let single =
                |bytes: &[u8]| bytes.try_into().map_or(f64::NAN, |bytes| f32::from_le_bytes(bytes).into());
            let number = |bytes: &[u8]| bytes.try_into().map_or_else(|_| single(bytes), f64::from_le_bytes);
            let numbers: Vec<f64> =
                bytes.chunks_exact(width).skip(column).step_by(stride).take(most).map(number).collect();
            if numbers.iter().all(|x| x.is_finite()) {
                Ok(numbers)
            } else {
                Err(format!("`{name}` holds a value that is not a number"))
            }
        }
    }
}

impl Value<'_> {
    /// The first `most` numbers of a file, read when they are first asked for.
    pub fn file_series(&mut self, name: &str, layout: Layout, most: usize) -> Outcome<Series> {
        let (path, files): (PathBuf, _) = (self.script.resolve(name), self.script.files.clone());
        self.script.charge(limits::WORK_PER_LINE * 16 + 8 * most.min(100))?;
        if !files.exists(&path) {
            return Err(format!("the file `{name}` does not exist").into());
        }
        Ok(Series::later(move || read(&*files, &path, layout, most)))
    }

    /// The file that `(file=name column=2 header=yes)`, `(sngfile=name)` or `(dblfile=name)` refers to.
    fn in_file(&mut self, most: usize) -> Outcome<Option<Series>> {
        let mut items = Parameters::of(self.text);
        let Some((kind, name)) = items.next().and_then(|item| Some((item.name?, item.value))) else {
            return Ok(None);
        };
        let (mut column, mut header) = (0, false);
        for item in items {
            match abbreviated(item.name.unwrap_or_default(), ["column", "header"].into_iter()) {
                Some(0) => column = self.part(item.value, false, |item| item.index(10_000))?,
                Some(_) => header = self.part(item.value, false, |item| item.flag())?,
                None => return Err(self.invalid("a file with `column=` and `header=` at most")),
            }
        }
        let layout = match abbreviated(kind, ["file", "sngfile", "dblfile"].into_iter()) {
            Some(0) => Layout::Text { column, header },
            Some(kind) => Layout::Binary { width: 4 * kind, column: 0, stride: 1 },
            None => return Err(self.invalid("numbers, or `file=`, `sngfile=` or `dblfile=`")),
        };
        self.part(name, false, |name| name.file_series(name.text, layout, most)).map(Some)
    }

    /// Up to `most` numbers.
    pub fn numbers(&mut self, most: usize) -> Outcome<Vec<f64>> {
        let numbers = match self.in_file(most)? {
            Some(series) => self.script.load(&series)?.to_vec(),
            None => self.each(most, |item| item.number())?,
        };
        self.script.charge(8 * numbers.len())?;
        Ok(numbers)
    }

    /// Exactly `count` numbers; OpenDSS fills up with zeros.
    pub fn exactly(&mut self, count: usize) -> Outcome<Vec<f64>> {
        let mut numbers = self.numbers(count)?;
        if numbers.len() < count {
            self.warn(&format!(
                "`{}` has {} of {count} values, and the rest are zero",
                self.property,
                numbers.len()
            ));
            self.script.charge(8 * count)?;
            numbers.resize(count, 0.0);
        }
        Ok(numbers)
    }

    /// As [`Value::exactly`], but a file is not read yet.
    pub fn series(&mut self, count: usize) -> Outcome<Series> {
        if let Some(series) = self.in_file(count)? {
            return Ok(series);
        }
        let numbers = self.exactly(count)?;
        Ok(Series::later(|| Ok(numbers)))
    }
}

impl Layout {
    /// One of `columns` columns in the file that a property such as `csvfile` or `sngfile` names.
    pub fn of_property(property: &str, column: usize, columns: usize) -> Self {
        match property {
            "sngfile" => Self::Binary { width: 4, column, stride: columns },
            "dblfile" => Self::Binary { width: 8, column, stride: columns },
            _ => Self::Text { column, header: false },
        }
    }
}
