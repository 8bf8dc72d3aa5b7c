//! What closing each open switch would do, and when that is safest.

mod tie;

use tie::{Closed, Tie};

use super::moment::Moment;
use super::replay::{Replay, Step};
use super::table::Headline;
use super::totals::Peak;
use super::{Answer, Figure, StepTaker};
use crate::api::Solution;
use crate::base::error::Remedy;
use crate::base::error::{Diagnostic, Result, some_of};
use crate::base::frame::Frame;
use crate::base::linalg::abs;
use crate::estimation::RetrieveOptions;
use crate::exports::{Cause, Readings, Timeline};
use crate::grid::flow::State;
use crate::report::{Page, Style, over_hours};

/// The hours in a row that a switching job is given.
const WINDOW_HOURS: usize = 3;

/// The ties that get a plot, and the points of one. Each point is the highest of its steps, so no peak is lost.
const PLOTTED_TIES: usize = 6;
const PLOTTED_POINTS: usize = 700;

/// Which ties are wanted.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TieOptions {
    /// Pairs of buses to try a tie of no impedance between, in place of the script's open lines. `a.1` and `b.2` join
    /// just those nodes.
    pub between: Vec<[String; 2]>,
    /// The zone in which hours of the day count, such as `Europe/London`. By default they are as written.
    pub timezone: Option<String>,
}

impl TieOptions {
    fn ties(&self, state: &State) -> Result<Vec<Tie>> {
        if !self.between.is_empty() {
            return self.between.iter().map(|names| Tie::between(state, names)).collect();
        }
        let none =
            Diagnostic::error("the feeder has no line that is open or disabled between two live buses");
        let ties = Tie::in_script(state);
        if ties.is_empty() {
            Err(none.advise("name the two buses of a tie").remedy(Remedy::Between).into())
        } else {
            Ok(ties)
        }
    }
}

impl Solution {
    /// For each open switch: the voltage and the angle across it, the steady current if it alone were closed, the element
    /// that would then be most loaded, and the hours at which that current is least. The feeder is corrected first, as in
    /// [`Solution::retrieve`].
    ///
    /// # Errors
    /// As [`Solution::retrieve`], and [`Error::Input`](crate::Error::Input) if there is no tie.
    pub fn ties(
        &self,
        readings: &Readings,
        options: &RetrieveOptions,
        wanted: &TieOptions,
    ) -> Result<Answer> {
        self.answer_ties(readings, options, wanted, None)
    }

    /// The same, and a row for each conductor at each time step. Those are handed to `take` some steps at a time.
    ///
    /// # Errors
    /// As [`Solution::ties`], and whatever `take` returns.
    pub fn ties_by_step(
        &self,
        readings: &Readings,
        options: &RetrieveOptions,
        wanted: &TieOptions,
        mut take: impl FnMut(Frame) -> Result<()>,
    ) -> Result<Answer> {
        self.answer_ties(readings, options, wanted, Some(&mut take))
    }

    fn answer_ties(
        &self,
        readings: &Readings,
        options: &RetrieveOptions,
        wanted: &TieOptions,
        take: StepTaker<'_>,
    ) -> Result<Answer> {
        // A mistake in a name should not wait for a calibration.
        wanted.ties(&self.state)?;
        let ends = |state: &State| {
            Ok(wanted
                .ties(state)?
                .iter()
                .flat_map(|tie| &tie.conductors)
                .flat_map(|(_, port)| [port.plus, port.minus])
                .collect())
        };
        self.replay(readings, options, ends, |replay| answer(replay, wanted, take))
    }
}

/// What stands beside a tie's figures.
#[derive(Clone, Copy, Default)]
struct Outcome {
    /// The branch that would be most loaded; none if that is the tie itself.
    most_loaded: Option<usize>,
    has_settled: bool,
}

fn largest(figures: impl Iterator<Item = Figure>) -> Figure {
    figures.max_by(|a, b| a.value.abs().total_cmp(&b.value.abs())).unwrap_or(Figure::NONE)
}

/// The highest loading in per cent once a tie is closed and carries so many `amps`, with its branch.
fn highest_loading(moment: &Moment<'_>, tie: &Tie, closed: &Closed, amps: Figure) -> (Figure, Option<usize>) {
    let mut voltages = moment.grid.at_all_nodes(&closed.change);
    voltages.iter_mut().zip(&moment.voltages).for_each(|(change, before)| *change += before);

    let conductors = moment.grid.carriers.iter().flat_map(|carrier| {
        let currents = moment.currents(carrier, carrier.phases, &voltages).into_iter().enumerate();
        currents.map(move |(conductor, current)| {
            (abs(current) / carrier.rated_amps(), carrier, conductor, current)
        })
    });
    let of_tie = tie.rated_amps.map_or(Figure::default(), |rated| amps.times(100.0 / rated));
    match conductors.filter(|own| !own.0.is_nan()).max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((share, carrier, conductor, current)) if 100.0 * share >= of_tie.value => {
            let before = moment.currents(carrier, carrier.phases, &moment.voltages)[conductor];
            let of_change = abs(current - before) * (amps.sigma / amps.value).min(1.0);
            let sigma = moment.current_errors(carrier, conductor).sigma_of_size(current);
            let own = Figure { value: abs(current), sigma }
                .widened(of_change)
                .widened(moment.unexplained.share * abs(before));
            (own.times(100.0 / carrier.rated_amps()), Some(carrier.branch))
        }
        _ => (of_tie, None),
    }
}

/// For each tie in turn: the three figures of each conductor, and then the highest loading.
fn ask(moment: &Moment<'_>, ties: &[Tie]) -> Step<Vec<Outcome>> {
    let (what_if, mut step) = (moment.what_if(), Step { figures: Vec::new(), beside: Vec::new() });
    for tie in ties {
        let closed = tie.closed(moment, &what_if);
        let figures = tie.figures(moment, closed.as_ref());
        let amps = largest(figures.iter().map(|own| own[2]));
        let (loading, most_loaded) =
            closed.as_ref().map_or((Figure::NONE, None), |closed| highest_loading(moment, tie, closed, amps));

        step.figures.extend(figures.into_iter().flatten().chain([loading]));
        step.beside
            .push(Outcome { most_loaded, has_settled: closed.is_some_and(|closed| closed.has_settled) });
    }
    step
}

/// Each tie's figures by conductor, with its highest loading.
fn read<'a>(
    ties: &'a [Tie],
    figures: &'a [Figure],
) -> impl Iterator<Item = (&'a [[Figure; 3]], Figure)> + Clone {
    ties.iter().scan(figures, |rest, tie| {
        let (own, later) = rest.split_at(3 * tie.conductors.len());
        *rest = &later[1..];
        Some((own.as_chunks().0, later[0]))
    })
}

/// What one tie comes to over time.
#[derive(Clone, Default)]
struct Totals {
    volts: Peak,
    /// Its size, with its sign.
    angle: Peak<f64>,
    amps: Peak,
    loading: Peak<Option<usize>>,
    /// The amps in each hour of the day, and in each stretch of the plot.
    by_hour: [Peak; 24],
    plotted: Vec<Peak>,
    is_a_fault: bool,
}

impl Totals {
    /// The first hour of the window whose highest current is least, with that current.
    fn safest(&self) -> Option<(usize, Figure)> {
        let window = |first: usize| {
            let hours = || (first..first + WINDOW_HOURS).map(|hour| &self.by_hour[hour % 24]);
            hours().all(|own| own.step.is_some()).then(|| (first, largest(hours().map(|own| own.figure))))
        };
        (0..24).filter_map(window).min_by(|a, b| a.1.value.total_cmp(&b.1.value))
    }

    fn safest_hours(&self) -> String {
        self.safest().map_or(String::new(), |(first, _)| {
            format!("{first:02}:00 to {:02}:00", (first + WINDOW_HOURS) % 24)
        })
    }
}

fn rows_of_steps(timeline: &Timeline, ties: &[Tie], steps: &[(usize, Step<Vec<Outcome>>)]) -> Frame {
    let mut rows = Vec::new();
    for (t, step) in steps {
        for (index, (figures, _)) in read(ties, &step.figures).enumerate() {
            rows.extend(
                ties[index]
                    .conductors
                    .iter()
                    .zip(figures)
                    .filter(|(_, own)| !own[0].value.is_nan())
                    .map(|((conductor, _), own)| (*t, index, conductor + 1, own)),
            );
        }
    }
    Frame::default()
        .with_times("time", timeline, rows.iter().map(|row| Some(row.0)))
        .with_texts("element", rows.iter().map(|row| ties[row.1].name.clone()))
        .with_counts("conductor", rows.iter().map(|row| row.2))
        .with_figures(["volts", "sigma_volts"], rows.iter().map(|row| row.3[0]))
        .with_figures(["angle_deg", "sigma_deg"], rows.iter().map(|row| row.3[1]))
        .with_figures(["amps_if_closed", "sigma_amps"], rows.iter().map(|row| row.3[2]))
}

fn add_up(
    replay: &mut Replay<'_>,
    wanted: &TieOptions,
    ties: &[Tie],
    mut take: StepTaker<'_>,
) -> Result<Vec<Totals>> {
    let timeline = replay.inputs.readings.timeline();
    let (hours, stride) =
        (timeline.hours_of_day(wanted.timezone.as_deref())?, timeline.texts.len().div_ceil(PLOTTED_POINTS));
    let mut all =
        vec![Totals { plotted: vec![Peak::default(); PLOTTED_POINTS], ..Totals::default() }; ties.len()];

    // Each other feeder has impedances of its own in the ties.
    let question = |moment: &Moment<'_>| {
        ask(moment, &wanted.ties(moment.solver.problem().inputs.state).unwrap_or_else(|_| ties.to_vec()))
    };
    replay.figures_at_each_step(10 * ties.len(), question, |_, steps| {
        for (t, step) in steps {
            for ((totals, (figures, loading)), outcome) in
                all.iter_mut().zip(read(ties, &step.figures)).zip(&step.beside)
            {
                let [volts, angle, amps] = [0, 1, 2].map(|part| largest(figures.iter().map(|own| own[part])));
                totals.volts.offer(volts, *t, ());
                totals.angle.offer(angle.times(angle.value.signum()), *t, angle.value.signum());
                totals.amps.offer(amps, *t, ());
                totals.loading.offer(loading, *t, outcome.most_loaded);
                totals.plotted[t / stride].offer(amps, *t, ());
                hours.iter().for_each(|hours| totals.by_hour[hours[*t] as usize % 24].offer(amps, *t, ()));
                totals.is_a_fault |= !outcome.has_settled;
            }
        }
        take.iter_mut().try_for_each(|take| take(rows_of_steps(timeline, ties, steps)))
    })?;
    Ok(all)
}

fn answer(mut replay: Replay<'_>, wanted: &TieOptions, take: StepTaker<'_>) -> Result<Answer> {
    replay.inputs.options.progress.report("closing the ties");
    let (state, timeline) = (replay.inputs.state, replay.inputs.readings.timeline());
    let ties = wanted.ties(state)?;
    let mut rows = Vec::from_iter(ties.iter().zip(add_up(&mut replay, wanted, &ties, take)?));
    rows.sort_by(|a, b| b.1.amps.figure.value.total_cmp(&a.1.amps.figure.value));

    let faults = some_of(rows.iter().filter(|(_, own)| own.is_a_fault).map(|(tie, _)| &tie.name));
    if !faults.is_empty() {
        let message = format!(
            "closing {faults} leaves no power flow that carries the loads, so the current is given with theirs held"
        );
        replay.audit.find(
            Cause::Unsolved,
            Vec::new(),
            message,
            "check that both ends are of the same phase; closing it is otherwise a short circuit",
        );
    }

    let most_loaded = |(tie, own): &(&Tie, Totals)| {
        own.loading.about.map_or(tie.name.clone(), |branch| state.circuit().branches[branch].name.to_string())
    };
    let totals = || rows.iter().map(|(_, own)| own);
    let table = Frame::default()
        .with_texts("element", rows.iter().map(|(tie, _)| tie.name.clone()))
        .with_figures(["amps_if_closed", "sigma_amps"], totals().map(|own| own.amps.figure))
        .with_times("time", timeline, totals().map(|own| own.amps.step))
        .with_figures(["volts", "sigma_volts"], totals().map(|own| own.volts.figure))
        .with_figures(["angle_deg", "sigma_deg"], totals().map(|own| own.angle.figure.times(own.angle.about)))
        .with_texts("most_loaded", rows.iter().map(most_loaded))
        .with_figures(["loading_percent", "sigma_loading_percent"], totals().map(|own| own.loading.figure))
        .with_texts("safest_hours", totals().map(Totals::safest_hours))
        .with_figures(
            ["safest_amps", "sigma_safest_amps"],
            totals().map(|own| own.safest().map_or(Figure::NONE, |own| own.1)),
        );

    let sentence = |row: &(&Tie, Totals)| {
        let (name, own) = (&row.0.name, &row.1);
        let safest = own.safest().map(|(_, amps)| {
            format!(" It is safest from {}, with {} A at most.", own.safest_hours(), amps.in_words())
        });
        format!(
            "Closed, {name} would carry up to {} A, and load {} to {} %.{}",
            own.amps.figure.in_words(),
            most_loaded(row),
            own.loading.figure.in_words(),
            safest.unwrap_or_default()
        )
    };
    let plot = |(tie, own): &(&Tie, Totals)| {
        let points = own
            .plotted
            .iter()
            .filter_map(|peak| Some((peak.step?, peak.figure.value, 2.0 * peak.figure.sigma)));
        let caption =
            "The steady current in its most loaded conductor if it alone were closed. The band is two sigma.";
        over_hours(
            timeline,
            &format!("Current in {}", tie.name),
            caption,
            "amps if closed",
            Style::Line,
            points,
        )
    };

    let headlines = Vec::from_iter(rows.iter().take(1).map(|(tie, own)| Headline {
        name: "largest_tie_current",
        figure: own.amps.figure,
        unit: "A",
        place: tie.name.clone(),
        step: own.amps.step,
    }));
    let shown = || rows.iter().take(PLOTTED_TIES);
    let page = Page::new(
        format!("Ties on {}", state.circuit().name),
        shown().map(sentence).collect(),
        shown().map(plot).collect(),
    );
    Ok(Answer::new(
        table,
        Headline::table(headlines.iter(), timeline),
        page,
        replay.audit.clone(),
        replay.findings(),
    ))
}
