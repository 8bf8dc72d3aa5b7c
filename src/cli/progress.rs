//! What a long run is doing, on standard error.

use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::output::say;
use crate::Progress;

/// Between two redraws on a terminal, and between two lines in a log file.
const REDRAW: Duration = Duration::from_millis(200);
const LOG_INTERVAL: Duration = Duration::from_secs(30);

/// A bar on a terminal; without a length, a spinner. A log file gets a line now and then.
pub struct Bar {
    bar: ProgressBar,
    /// The thread that writes those lines ends when this is dropped.
    _running: Sender<()>,
}

impl std::ops::Deref for Bar {
    type Target = ProgressBar;

    fn deref(&self) -> &ProgressBar {
        &self.bar
    }
}

fn log_line(bar: &ProgressBar) -> String {
    let count =
        bar.length().filter(|&length| length > 0).map(|length| format!(", {} of {length}", bar.position()));
    format!("progress: {}{}, after {} s", bar.message(), count.unwrap_or_default(), bar.elapsed().as_secs())
}

pub fn progress(message: &'static str, length: Option<usize>) -> Bar {
    let template =
        if length.is_some() { "{msg} {wide_bar} {pos}/{len} {eta}" } else { "{spinner} {msg} {elapsed}" };
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(length.unwrap_or(0) as u64)
        .with_style(style)
        .with_message(message)
        .with_finish(ProgressFinish::AndClear);

    let (running, has_ended) = channel();
    if bar.is_hidden() {
        let bar = bar.clone();
        // With no thread to spare, the run goes on in silence.
        drop(std::thread::Builder::new().spawn(move || {
            while has_ended.recv_timeout(LOG_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                say(log_line(&bar));
            }
        }));
    } else {
        bar.enable_steady_tick(REDRAW);
    }
    Bar { bar, _running: running }
}

/// Shows each stage of a long call beside a spinner.
pub fn follow(bar: &ProgressBar) -> Progress {
    let bar = bar.downgrade();
    Progress::new(move |stage| bar.upgrade().into_iter().for_each(|bar| bar.set_message(stage.to_owned())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_log_line_has_the_stage_and_the_count() {
        let (spinner, bar) = (progress("reading", None), progress("feeders", Some(5)));
        follow(&spinner).report("calibrating: phases");
        bar.inc(2);
        assert!(log_line(&spinner).starts_with("progress: calibrating: phases, after "));
        assert!(log_line(&bar).starts_with("progress: feeders, 2 of 5, after "));
    }
}
