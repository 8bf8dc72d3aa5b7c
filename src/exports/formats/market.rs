//! The Matrix Market exchange format: a banner, comments, a line of sizes, and the entries.
//!
//! The format has no labels. They stand in comments such as `% 1 bus.1`, as the command writes them.

use std::io::Read;

use super::stream::{Limited, Stream};
use crate::base::error::{Error, Location, Result};
use crate::base::files::{MAX_FILE_BYTES, decode};
use crate::base::matrix::MatrixKind;
use crate::exports::cells::number::LARGEST;
use crate::exports::fault::Fault;
use crate::exports::matrix_file::Entries;

const BANNER: &[u8] = b"%%matrixmarket";

pub(in crate::exports) fn is_market(stream: &Stream<'_>) -> bool {
    stream.start().get(..BANNER.len()).is_some_and(|start| start.eq_ignore_ascii_case(BANNER))
}

/// What the banner says.
struct Form {
    /// Every entry is given, column by column, with no indices.
    is_array: bool,
    is_complex: bool,
    /// The factor from the real part of an entry to that of its mirror image, if only one triangle is given.
    mirror: Option<f64>,
}

impl Form {
    fn parse(banner: &str) -> Option<Self> {
        let lower = banner.to_lowercase();
        let [
            _,
            "matrix",
            storage @ ("coordinate" | "array"),
            field @ ("real" | "integer" | "complex"),
            symmetry,
        ] = lower.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let mirror = match symmetry {
            "general" => None,
            "symmetric" | "hermitian" => Some(1.0),
            "skew-symmetric" => Some(-1.0),
            _ => return None,
        };
        Some(Self { is_array: storage == "array", is_complex: field == "complex", mirror })
    }

    /// The places of an array's entries, in their order.
    fn array_places(&self, order: usize) -> impl Iterator<Item = [usize; 2]> + use<> {
        let below_diagonal = self.mirror.map(|factor| usize::from(factor < 0.0));
        (0..order).flat_map(move |k| (below_diagonal.map_or(0, |skip| k + skip)..order).map(move |i| [i, k]))
    }
}

struct Reader {
    form: Form,
    kind: MatrixKind,
    entries: Entries,
    /// Once the sizes are read: the entries that they promise, and the places of an array's.
    promised: Option<usize>,
    places: Box<dyn Iterator<Item = [usize; 2]>>,
    count: usize,
}

fn wrong(line: &str, wanted: &'static str) -> Fault {
    Fault::Cell { cell: line.chars().take(60).collect(), wanted }
}

impl Reader {
    fn comment(&mut self, comment: &str) -> Result<(), Fault> {
        if comment.parse::<MatrixKind>().is_ok_and(|stated| stated != self.kind) {
            return Err(wrong(comment, "the kind of matrix that is asked for"));
        }
        let next = self.entries.order() + 1;
        if let Some((_, label)) = comment.split_once(' ').filter(|(number, _)| number.parse() == Ok(next))
            && self.entries.label(label.trim())? + 1 != next
        {
            return Err(Fault::ListedTwice { kind: "label", name: label.into() });
        }
        Ok(())
    }

    fn sizes(&mut self, line: &str) -> Result<(), Fault> {
        let order = self.entries.order();
        let sizes: Option<Vec<usize>> = line.split_whitespace().map(|word| word.parse().ok()).collect();
        let (rows, columns, promised) = match (sizes.as_deref(), self.form.is_array) {
            (Some(&[rows, columns]), true) => (rows, columns, self.form.array_places(order).count()),
            (Some(&[rows, columns, count]), false) => (rows, columns, count),
            _ => return Err(wrong(line, "the line of sizes")),
        };
        if rows != order || columns != order {
            return Err(wrong(
                line,
                "the size of a square matrix with a comment such as `% 1 bus.1` for each row",
            ));
        }
        self.promised = Some(promised);
        self.places = Box::new(self.form.array_places(order));
        Ok(())
    }

    fn entry(&mut self, line: &str) -> Result<(), Fault> {
        let order = self.entries.order();
        let mut words = line.split_whitespace();
        let mut index = || words.next()?.parse::<usize>().ok()?.checked_sub(1).filter(|&index| index < order);
        let place =
            if self.form.is_array { self.places.next() } else { index().zip(index()).map(Into::into) };
        let [i, k] = place.ok_or_else(|| wrong(line, "an entry within the matrix"))?;

        // Fortran writes the exponent of a double with a D.
        let number =
            |word: &str| word.replace(['d', 'D'], "e").parse().ok().filter(|x: &f64| x.abs() < LARGEST);
        let real = match (words.map(number).collect::<Vec<_>>().as_slice(), self.form.is_complex) {
            (&[Some(real)], false) | (&[Some(real), Some(0.0)], true) => real,
            _ => return Err(wrong(line, "an entry with one real number")),
        };

        self.count += 1;
        self.entries.set([i, k], real)?;
        self.form.mirror.filter(|_| i != k).map_or(Ok(()), |factor| self.entries.set([k, i], factor * real))
    }
}

pub(in crate::exports) fn read(stream: Stream<'_>, kind: MatrixKind) -> Result<Entries> {
    let name = stream.name;
    let too_long = Fault::Limit { what: "it", limit: MAX_FILE_BYTES >> 20, unit: "MiB" };
    let mut limited = Limited::new(stream.bytes, |bytes| {
        if bytes > MAX_FILE_BYTES as u64 { Err(too_long.clone()) } else { Ok(()) }
    });
    let mut bytes = Vec::new();
    limited.read_to_end(&mut bytes).map_err(|error| Error::io(&name, error))?;

    let text = decode(&bytes);
    let mut lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty());
    let (number, banner) = lines.next().unwrap_or_default();
    let unknown =
        || wrong(banner, "the banner of a matrix of numbers").at(Location::line(&name, number, banner));
    let form = Form::parse(banner).ok_or_else(unknown)?;

    let mut reader = Reader {
        form,
        kind,
        entries: Entries::default(),
        promised: None,
        places: Box::new([].into_iter()),
        count: 0,
    };
    for (number, line) in lines {
        let outcome = match (line.strip_prefix('%'), reader.promised) {
            (Some(comment), None) => reader.comment(comment.trim()),
            (Some(_), Some(_)) => Ok(()),
            (None, None) => reader.sizes(line),
            (None, Some(_)) => reader.entry(line),
        };
        outcome.map_err(|fault| fault.at(Location::line(&name, number, line)))?;
    }

    let promised = reader.promised.unwrap_or(0);
    if reader.count != promised {
        let cause = format!("it has {} entries, and says that it has {promised}", reader.count);
        return Err(Fault::Damaged { file: name, format: "Matrix Market", cause }.into());
    }
    Ok(reader.entries)
}
