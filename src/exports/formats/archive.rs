//! Zip archives. A workbook is one too, and is told apart by what it holds.

use std::io::{self, BufReader, Cursor, Read, Seek, SeekFrom};

use zip::ZipArchive;

use super::folder::{is_clutter, read_member};
use super::stream::{Limited, Seekable, expansion_limit};
use super::{Outcome, Source, Stream, damaged, open_document, xlsx};
use crate::base::error::{Error, Result};
use crate::exports::fault::Fault;
use crate::exports::read::Intake;

/// What an archive may hold.
struct Settings {
    /// Meter data often comes as a zip of zips, and no deeper.
    deepest: usize,
    /// A sheet of Excel's million rows has about half of this. A workbook's texts are held in memory.
    largest_workbook: u64,
}

const SETTINGS: Settings = Settings { deepest: 2, largest_workbook: 1 << 30 };

pub(super) trait ReadSeek: Read + Seek {}

impl<T: Read + Seek> ReadSeek for T {}

/// A file's bytes from their start, and how many they are.
pub(super) fn rewound(stream: Stream<'_>) -> Result<(Box<dyn ReadSeek>, u64)> {
    let name = stream.name.clone();
    let mut bytes: Box<dyn ReadSeek> = match stream.into_seekable()? {
        Seekable::File(file) => Box::new(BufReader::new(file)),
        Seekable::Memory(bytes) => Box::new(Cursor::new(bytes)),
    };
    let length = bytes.seek(SeekFrom::End(0)).and_then(|length| bytes.rewind().map(|()| length));
    Ok((bytes, length.map_err(|error| Error::io(name, error))?))
}

struct Member {
    index: usize,
    path: String,
    size: u64,
}

struct Archive {
    name: String,
    zip: ZipArchive<Box<dyn ReadSeek>>,
}

impl Archive {
    fn members(&mut self) -> Result<Vec<Member>> {
        let mut members = Vec::new();
        for index in 0..self.zip.len() {
            let entry = self.zip.by_index_raw(index).map_err(|error| damaged(&self.name, "zip", error))?;
            let path = entry.name().map_err(|error| damaged(&self.name, "zip", error))?.replace('\\', "/");
            members.extend((!entry.is_dir()).then_some(Member { index, path, size: entry.size() }));
        }
        members.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(members)
    }

    /// A member's bytes, which may not pass the size that the archive states.
    fn open(&mut self, member: &Member) -> Result<impl Read + use<'_>> {
        let name = format!("{}/{}", self.name, member.path);
        let entry = self.zip.by_index(member.index).map_err(|error| damaged(&name, "zip", error))?;
        let size = member.size;
        let cause = "it is larger than the archive says";
        let check = move |passed| {
            if passed > size {
                Err(Fault::Damaged { file: "it".into(), format: "zip", cause: cause.into() })
            } else {
                Ok(())
            }
        };
        Ok(Limited::new(entry, check))
    }
}

pub(super) fn read(stream: Stream<'_>, source: Source<'_>, intake: &mut Intake<'_>) -> Result<Outcome> {
    let name = stream.name.clone();
    let (bytes, packed) = rewound(stream)?;
    let zip = ZipArchive::new(bytes).map_err(|error| damaged(&name, "zip", error))?;
    let mut archive = Archive { name: name.clone(), zip };
    let mut members = archive.members()?;
    let has = |path: &str| members.iter().any(|member| member.path.eq_ignore_ascii_case(path));

    // The stated sizes refuse a bomb before any of it is unpacked.
    let is_excel = has("xl/workbook.xml");
    let is_open_document = has("content.xml") && has("META-INF/manifest.xml");
    let is_workbook = is_excel || is_open_document;
    let limit = expansion_limit(packed).min(if is_workbook { SETTINGS.largest_workbook } else { u64::MAX });
    if members.iter().fold(0, |sum: u64, member| sum.saturating_add(member.size)) > limit {
        return Err(Fault::Expands { file: name, bytes: limit }.into());
    }

    let unsupported = |kind| Ok(Outcome::NoReadings(Fault::Unsupported { file: name.clone(), kind }.into()));
    if is_workbook {
        // The workbook's reader trusts those sizes, so they are checked first.
        let mut awaits_calculation = false;
        for member in &members {
            let fail = |error| Error::io(&name, error);
            let mut content = archive.open(member)?;
            if is_excel && member.path.eq_ignore_ascii_case("xl/workbook.xml") {
                let mut text = Vec::new();
                content.read_to_end(&mut text).map_err(fail)?;
                awaits_calculation = xlsx::awaits_calculation(&text);
            } else if is_open_document && member.path.eq_ignore_ascii_case("content.xml") {
                open_document::check_size(&name, &mut content)?;
            }
            io::copy(&mut content, &mut io::sink()).map_err(fail)?;
        }

        let bytes = archive.zip.into_inner();
        return if is_excel {
            xlsx::read(&name, bytes, awaits_calculation, source, intake)
        } else {
            open_document::read(&name, bytes, source, intake)
        };
    } else if has("[Content_Types].xml") || has("META-INF/manifest.xml") {
        return unsupported("an office document other than an .xlsx, .xls or .ods workbook");
    } else if source.depth >= SETTINGS.deepest {
        return unsupported("an archive within two others");
    }

    members.retain(|member| !member.path.split('/').any(|part| part != "." && is_clutter(part)));
    if members.len() > 1 {
        intake.expect_several();
    }
    for member in &members {
        let stream = Stream::new(&format!("{name}/{}", member.path), archive.open(member)?)?;
        read_member(stream, &member.path, members.len() == 1 && !source.is_member, source.depth + 1, intake)?;
    }
    Ok(Outcome::Read)
}
