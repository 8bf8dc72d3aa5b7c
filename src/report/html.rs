//! A report as one HTML page that needs nothing else, or its plots as one SVG drawing.

use super::explorer::Explorer;
use super::page::Placing;
use super::plot::SIZE;
use super::time_line::Bar;
use super::{Figure, Page, TimeLine};

/// The pixels above each plot of a drawing, for its title.
const TITLE_HEIGHT: u32 = 40;

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace(char::is_control, "\u{fffd}")
}

fn enclosed(tag: &str, html: &str) -> String {
    format!("<{tag}>{html}</{}>\n", tag.split(' ').next().unwrap_or(tag))
}

fn element(tag: &str, text: &str) -> String {
    enclosed(tag, &escaped(text))
}

/// The same, with what stands between backticks set as code.
fn sentence(tag: &str, text: &str) -> String {
    let parts: Vec<String> = text.split('`').map(escaped).collect();
    if parts.len().is_multiple_of(2) {
        return element(tag, text);
    }
    let set = |(k, part): (usize, String)| if k % 2 == 1 { format!("<code>{part}</code>") } else { part };
    enclosed(tag, &parts.into_iter().enumerate().map(set).collect::<String>())
}

fn figure(figure: &Figure) -> String {
    enclosed(
        "figure",
        &(element("h2", &figure.title) + &figure.svg() + &sentence("figcaption", &figure.caption)),
    )
}

fn scripts(explorer: &Explorer) -> String {
    // With no `<` in it, no name can end the element that holds the data.
    let data = serde_json::to_string(explorer).unwrap_or_default().replace('<', "\\u003c");
    enclosed("script id=\"angles\" type=\"application/json\"", &data)
        + &enclosed("script", include_str!("explorer.js"))
}

/// From a header row and the other rows; nothing if there are none of those.
fn table(rows: &[Vec<String>]) -> String {
    if rows.len() <= 1 {
        return String::new();
    }

    // The cell that names a row stays in sight while a wide table is scrolled.
    let key = rows[0].iter().position(|title| title == "element").unwrap_or(0);
    let row = |(number, cells): (usize, &Vec<String>)| {
        let tag = if number == 0 { "th" } else { "td" };
        let cell = |(column, text): (usize, &String)| match column == key {
            true => element(&format!("{tag} class=\"key\""), text),
            false => element(tag, text),
        };
        enclosed("tr", &cells.iter().enumerate().map(cell).collect::<String>())
    };
    let written: String = rows.iter().enumerate().map(row).collect();
    enclosed("div class=\"rows\" tabindex=\"0\"", &enclosed("table", &written))
}

fn time_line(line: &TimeLine) -> String {
    if line.bars.is_empty() {
        return String::new();
    }
    let bar = |Bar { label, shares: [start, end] }: &Bar| {
        let style = format!("margin-left: {:.1}%; width: {:.1}%", 100.0 * start, 100.0 * (end - start));
        element("p", label)
            + &enclosed("div class=\"track\"", &element(&format!("div style=\"{style}\""), ""))
    };
    let more = (line.more > 0).then(|| format!("The list of findings has {} more with dates.", line.more));

    let parts = [
        element("h2", "When the findings hold"),
        line.bars.iter().map(bar).collect(),
        enclosed("p class=\"ends\"", &line.ends.each_ref().map(|time| element("span", time)).concat()),
        more.map(|text| element("p", &text)).unwrap_or_default(),
    ];
    enclosed("section id=\"time-line\"", &parts.concat())
}

impl Page {
    /// Those with one placing, between an opening and a closing. Nothing if there are none.
    fn plots(&self, placing: Placing, [opening, closing]: [&str; 2]) -> String {
        match self.figures.iter().filter(|own| own.placing == placing).map(figure).collect::<String>() {
            all if all.is_empty() => all,
            all => format!("{opening}{}{closing}", enclosed("div class=\"plots\"", &all)),
        }
    }

    /// All its plots as one SVG file, each under its title.
    pub fn svg(&self) -> String {
        let (width, pitch) = (SIZE.0, TITLE_HEIGHT + SIZE.1);
        let height = pitch * self.figures.len() as u32;
        let plot = |(figure, top): (&Figure, u32)| {
            let title =
                element(&format!("text x=\"10\" y=\"{}\"", top + TITLE_HEIGHT * 3 / 4), &figure.title);
            let moved = format!("g transform=\"translate(0 {})\"", top + TITLE_HEIGHT);
            title + &enclosed(&moved, &(element("desc", &figure.caption) + &figure.svg()))
        };
        let plots: String = self.figures.iter().zip((0..).step_by(pitch as usize)).map(plot).collect();

        format!(
            "<svg class=\"phaseless\" xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
             font-family=\"sans-serif\" font-size=\"17\">\n{}<rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{plots}</svg>\n",
            element("title", &self.title)
        )
    }

    /// The page, with its plots as inline SVG. It loads nothing, and only a page of angles runs a script.
    pub fn html(&self) -> String {
        let allowed = if self.explorer.is_some() { "; script-src 'unsafe-inline'" } else { "" };
        let head = format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width\">\n<meta http-equiv=\"Content-Security-Policy\" \
             content=\"default-src 'none'; style-src 'unsafe-inline'{allowed}\">\n"
        );
        let verdict: String = self.verdict.iter().map(|line| sentence("p", line)).collect();

        [
            head,
            element("title", &self.title),
            enclosed("style", include_str!("page.css")),
            element("h1", &self.title),
            enclosed("div class=\"verdict\"", &verdict),
            self.warnings.iter().map(|line| sentence("p class=\"warning\"", line)).collect(),
            self.explorer.iter().map(|_| include_str!("explorer.html")).collect(),
            time_line(&self.time_line),
            self.plots(Placing::WithoutScript, ["<noscript>", "</noscript>\n"]),
            self.plots(Placing::Shown, ["", ""]),
            table(&self.findings),
            table(&self.table),
            self.plots(
                Placing::Theory,
                ["<details><summary>The Jacobian behind the method</summary>", "</details>\n"],
            ),
            self.explorer.iter().map(scripts).collect(),
            "</html>\n".into(),
        ]
        .concat()
    }
}
