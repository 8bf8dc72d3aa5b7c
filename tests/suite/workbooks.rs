//! What a workbook stores beside its values: formulas, formats and repeats.

use crate::exports::numbers;
use crate::formats::{read_bytes, zip};
use crate::support::refused;

/// A workbook with one row of readings, whose kW is the given cell.
fn xlsx(kw: &str, calculation: &str) -> Vec<u8> {
    let titles = ["time", "meter", "volts", "kW"]
        .map(|title| format!("<c t=\"inlineStr\"><is><t>{title}</t></is></c>"));
    let sheet = format!(
        "<worksheet><sheetData><row>{}</row><row><c><v>1</v></c><c s=\"1\"><v>42</v></c><c><v>230</v></c><c>{kw}</c></row></sheetData></worksheet>",
        titles.concat()
    );
    let book = format!(
        "<workbook><sheets><sheet name=\"a\" sheetId=\"1\" r:id=\"a\"/></sheets>{calculation}</workbook>"
    );
    let link = |kind: &str, target: &str| {
        format!(
            "<Relationships><Relationship Id=\"a\" Type=\"http://schemas.openxmlformats.org/officeDocument/2006/relationships/{kind}\" Target=\"{target}\"/></Relationships>"
        )
    };
    let styles = "<styleSheet><numFmts><numFmt numFmtId=\"164\" formatCode=\"00000\"/></numFmts>\
        <cellXfs><xf numFmtId=\"0\"/><xf numFmtId=\"164\"/></cellXfs></styleSheet>";
    zip(&[
        ("_rels/.rels", link("officeDocument", "xl/workbook.xml").as_bytes()),
        ("xl/workbook.xml", book.as_bytes()),
        ("xl/_rels/workbook.xml.rels", link("worksheet", "worksheets/a.xml").as_bytes()),
        ("xl/styles.xml", styles.as_bytes()),
        ("xl/worksheets/a.xml", sheet.as_bytes()),
    ])
}

#[test]
fn a_formula_needs_its_saved_value_and_an_id_has_the_zeros_of_its_format() {
    let readings = read_bytes(&xlsx("<f>2*3</f><v>6</v>", "")).unwrap();
    assert_eq!((readings.ids().next(), numbers(&readings)), (Some("00042"), vec![[230.0, 6.0, -1.0]]));
    assert_eq!(numbers(&read_bytes(&xlsx("<f>2*0</f><v>0</v>", "")).unwrap()), [[230.0, 0.0, -1.0]]);

    for (cell, calculation) in
        [("<f>2*3</f><v/>", ""), ("<f>2*3</f>", ""), ("<f>2*3</f><v>0</v>", "<calcPr fullCalcOnLoad=\"1\"/>")]
    {
        refused(
            read_bytes(&xlsx(cell, calculation)),
            &["formula with no saved value", "`kW`", "meters[a]:2"],
        );
    }
}

/// A spreadsheet with one row of readings, which has these attributes on itself and on its last cell.
fn ods(row: &str, last: &str) -> Vec<u8> {
    let cell = |attributes: &str, shown: &str| {
        format!("<table:table-cell {attributes}><text:p>{shown}</text:p></table:table-cell>")
    };
    let titles = ["Date", "Time", "volts", "kW"].map(|title| cell("office:value-type=\"string\"", title));
    let cells = [
        cell("office:value-type=\"date\" office:date-value=\"2026-03-02\"", "03/02/26"),
        cell("office:value-type=\"time\" office:time-value=\"PT13H15M00S\"", "1:15"),
        cell("office:value-type=\"float\" office:value=\"230.25\"", "230"),
        format!("<table:table-cell {last}/>"),
    ];
    let content = format!(
        "<office:document-content><office:body><office:spreadsheet><table:table table:name=\"a\">\
         <table:table-row>{}</table:table-row><table:table-row {row}>{}</table:table-row>\
         <table:table-row table:number-rows-repeated=\"1000000\"><table:table-cell table:number-columns-repeated=\"1024\"/></table:table-row>\
         </table:table></office:spreadsheet></office:body></office:document-content>",
        titles.concat(),
        cells.concat()
    );
    zip(&[
        ("mimetype", b"application/vnd.oasis.opendocument.spreadsheet"),
        ("META-INF/manifest.xml", b"<manifest:manifest/>"),
        ("content.xml", content.as_bytes()),
    ])
}

#[test]
fn open_document_gives_its_values_within_a_limit() {
    let six = "office:value-type=\"float\" office:value=\"6\"";
    let readings = read_bytes(&ods("", six)).unwrap();
    assert_eq!(
        (&readings.times()[0][..], numbers(&readings)),
        ("2026-03-02 13:15:00", vec![[230.25, 6.0, -1.0]])
    );

    refused(read_bytes(&ods("", "table:formula=\"of:=2*3\"")), &["formula with no saved value", "`kW`"]);
    let wide = format!("{six} table:number-columns-repeated=\"90\"");
    refused(read_bytes(&ods("table:number-rows-repeated=\"1000000\"", &wide)), &["limit", "cells"]);
}
