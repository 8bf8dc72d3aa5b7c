//! Formats that are not read, so that each is refused by its name.

use memchr::memmem;

use super::Stream;

/// The first bytes of a file, and what they show it to be.
const SIGNATURES: [(&[u8], &str); 10] = [
    (b"%PDF-", "a PDF document"),
    (b"SQLite format 3", "an SQLite database"),
    (b"ARROW1", "an Arrow or Feather file"),
    (b"Obj\x01", "an Avro file"),
    (b"\x89HDF", "an HDF5 file"),
    (b"7z\xbc\xaf", "a 7-Zip archive"),
    (b"Rar!\x1a", "a RAR archive"),
    (b"\xfd7zXZ", "packed with xz"),
    (b"\x28\xb5\x2f\xfd", "packed with Zstandard"),
    (b"\x1b\x1b\x1b\x1b\x01", "a meter's telegram in SML"),
];

/// A word that only one kind of XML has.
const MARKUP: [(&str, &str); 5] = [
    ("MeterReadings", "an XML message of IEC 61968-9"),
    ("urn:schemas-microsoft-com:office:spreadsheet", "an XML spreadsheet of Excel 2003"),
    ("opendocument", "a flat OpenDocument file"),
    ("<html", "a web page"),
    ("<table", "a web page"),
];

/// What a file is, if it is of a known format that is not read.
pub(super) fn kind(stream: &Stream<'_>) -> Option<&'static str> {
    let start = stream.start();
    let has = |text: &str| memmem::find(start, text.as_bytes()).is_some();
    let starts = |text: &str| start.starts_with(text.as_bytes());
    let is_half_zeros =
        stream.head.get(..8).is_some_and(|first| first.chunks(2).all(|two| (two[0] == 0) != (two[1] == 0)));

    if let Some((_, kind)) = SIGNATURES.iter().find(|(first, _)| stream.head.starts_with(first)) {
        Some(kind)
    } else if is_half_zeros {
        Some("UTF-16 with no byte-order mark")
    } else if ["UNA:", "UNB+", "UNH+"].into_iter().any(starts) {
        Some(if has("MSCONS") { "an MSCONS message of EDIFACT" } else { "an EDIFACT message" })
    } else if starts("ISA*") || starts("ISA~") {
        Some("an X12 message of EDI")
    } else if has("*kWh)") && (has("1.8.0(") || has("1.8.1(")) {
        Some("a log of P1 telegrams (DSMR, IEC 62056-21)")
    } else if starts("<") {
        let named = MARKUP.iter().find(|(word, _)| has(word)).map(|&(_, kind)| kind);
        named.or((starts("<?xml") || has("</")).then_some("XML other than Green Button"))
    } else {
        None
    }
}
