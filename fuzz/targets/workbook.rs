//! Any bytes, as the rows of a sheet of Excel and of OpenDocument, are refused or give finite readings.
#![no_main]

mod readings;

use std::io::{Cursor, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipWriter};

fn zip(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    let stored = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    for &(name, content) in members {
        archive.start_file(name, stored).unwrap();
        archive.write_all(content).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn link(kind: &str, target: &str) -> String {
    let kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    format!(
        r#"<Relationships><Relationship Id="a" Type="{kinds}/{kind}" Target="{target}"/></Relationships>"#
    )
}

fn excel(rows: &[u8]) -> Vec<u8> {
    let book = br#"<workbook><sheets><sheet name="a" sheetId="1" r:id="a"/></sheets></workbook>"#;
    // The second style fills an id with zeros, and the third is a date.
    let styles = br#"<styleSheet><numFmts><numFmt numFmtId="164" formatCode="00000"/></numFmts>
        <cellXfs><xf numFmtId="0"/><xf numFmtId="164"/><xf numFmtId="22"/></cellXfs></styleSheet>"#;
    zip(&[
        ("_rels/.rels", link("officeDocument", "xl/workbook.xml").as_bytes()),
        ("xl/workbook.xml", book),
        ("xl/_rels/workbook.xml.rels", link("worksheet", "worksheets/a.xml").as_bytes()),
        ("xl/styles.xml", styles),
        ("xl/worksheets/a.xml", &[b"<worksheet><sheetData>", rows, b"</sheetData></worksheet>"].concat()),
    ])
}

fn open_document(rows: &[u8]) -> Vec<u8> {
    let start = br#"<office:spreadsheet><table:table table:name="a">"#;
    zip(&[
        ("mimetype", b"application/vnd.oasis.opendocument.spreadsheet"),
        ("META-INF/manifest.xml", b"<manifest:manifest/>"),
        ("content.xml", &[start, rows, b"</table:table></office:spreadsheet>"].concat()),
    ])
}

libfuzzer_sys::fuzz_target!(|rows: &[u8]| {
    let workbook = if rows.starts_with(b"<row") { excel(rows) } else { open_document(rows) };
    readings::check(b"", &workbook, &Default::default());
});
