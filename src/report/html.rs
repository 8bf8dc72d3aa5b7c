//! A report as one HTML page that needs nothing else.

use super::explorer::Explorer;
use super::page::Placing;
use super::{Figure, Page};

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
    let row = |(k, cells): (usize, &Vec<String>)| {
        enclosed(
            "tr",
            &cells.iter().map(|cell| element(if k == 0 { "th" } else { "td" }, cell)).collect::<String>(),
        )
    };
    let written: String = rows.iter().enumerate().map(row).collect();
    enclosed("div class=\"rows\"", &enclosed("table", &written))
}

impl Page {
    /// Those with one placing, between an opening and a closing. Nothing if there are none.
    fn plots(&self, placing: Placing, [opening, closing]: [&str; 2]) -> String {
        match self.figures.iter().filter(|own| own.placing == placing).map(figure).collect::<String>() {
            all if all.is_empty() => all,
            all => format!("{opening}{}{closing}", enclosed("div class=\"plots\"", &all)),
        }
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
