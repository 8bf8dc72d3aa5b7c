//! A report as one HTML page that needs nothing else.

use super::Page;

const STYLE: &str = "body{font:16px/1.5 system-ui,sans-serif;color:#222;background:#fff;max-width:1180px;margin:2em auto;padding:0 1em}\
.verdict{background:#eef5fa;border-left:4px solid #0072b2;padding:.4em 1em}.verdict p{margin:.35em 0}\
.verdict p:first-child{font-size:1.2em;font-weight:600}.warning{background:#fdf1e7;border-left:4px solid #d55e00;padding:.5em 1em}\
p,td,h1{overflow-wrap:anywhere}table{border-collapse:collapse;margin:1.5em 0}th,td{padding:.15em .9em;border-bottom:1px solid #ddd;text-align:right}\
th:first-child,td:first-child{text-align:left}.plots{display:grid;grid-template-columns:repeat(auto-fit,minmax(min(100%,460px),1fr));gap:1em 2em}\
figure{margin:0;max-width:700px}svg{width:100%;height:auto}h2{font-size:1.05em;margin:1em 0 0}figcaption{color:#555;font-size:.9em}";

fn element(tag: &str, text: &str) -> String {
    let text = text
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(char::is_control, "\u{fffd}");
    format!("<{tag}>{text}</{}>\n", tag.split(' ').next().unwrap_or(tag))
}

impl Page {
    /// The page, with its plots as inline SVG. It runs no script and loads nothing.
    pub fn html(&self) -> String {
        let verdict: String = self.verdict.iter().map(|line| element("p", line)).collect();
        let warnings: String =
            self.warnings.iter().map(|line| element("p class=\"warning\"", line)).collect();
        let row = |(k, cells): (usize, &Vec<String>)| {
            format!(
                "<tr>{}</tr>",
                cells.iter().map(|cell| element(if k == 0 { "th" } else { "td" }, cell)).collect::<String>()
            )
        };
        let table: String = self.table.iter().enumerate().filter(|_| self.table.len() > 1).map(row).collect();
        let figure = |figure: &super::Figure| {
            format!(
                "<figure>{}{}{}</figure>\n",
                element("h2", &figure.title),
                figure.svg(),
                element("figcaption", &figure.caption)
            )
        };
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             {}<style>{STYLE}</style>\n{}<div class=\"verdict\">\n{verdict}</div>\n{warnings}<div class=\"plots\">\n{}</div>\n<table>{table}</table>\n</html>\n",
            element("title", &self.title),
            element("h1", &self.title),
            self.figures.iter().map(figure).collect::<String>(),
        )
    }
}
