//! Any text is refused or understood as the title of a column, or as the name of a channel: an OBIS code, a reading
//! type of IEC 61968-9, or words. Each line of the text is one title.
#![no_main]

mod readings;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let titles: Vec<String> = text.lines().take(4).map(|title| format!("\"{title}\"")).collect();
    let mut by_column = format!("time,meter,{}\n", titles.join(","));
    let mut by_row = String::from("time,meter,channel,value\n");
    for hour in 10..13 {
        by_column += &format!("2026-03-02 {hour}:00,a{}\n", format!(",2{hour}").repeat(titles.len()));
        by_row.extend(titles.iter().map(|title| format!("2026-03-02 {hour}:00,a,{title},2{hour}\n")));
    }
    for table in [by_column, by_row] {
        readings::check(b"", table.as_bytes(), &Default::default());
    }
});
