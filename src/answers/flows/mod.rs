//! The current, the power, the loading and the losses of every line and transformer, metered or not.

mod question;

use question::Question;

use super::moment::{Carrier, DEFAULT_AMPS};
use super::replay::{Replay, Step};
use super::table::Headline;
use super::totals::{Peak, Sum};
use super::{Answer, Figure, StepTaker};
use crate::api::Solution;
use crate::base::error::Result;
use crate::base::frame::Frame;
use crate::base::text::counted;
use crate::estimation::RetrieveOptions;
use crate::exports::Readings;
use crate::report::{Page, coloured_feeder};
use crate::with_feeder::calibration::is_added_service;

/// Which flows are wanted. By default they all are.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct FlowOptions {
    /// Lines and transformers, as `line.l7`.
    pub elements: Vec<String>,
    /// Buses or nodes. The branches at them are chosen too, and the worst voltages are then those among them.
    pub nodes: Vec<String>,
}

impl Solution {
    /// Each line's and transformer's peak, hours over its rating and energy lost, the most loaded first; and the feeder's
    /// losses, unaccounted power and worst voltages. The feeder is corrected first, as in [`Solution::retrieve`].
    ///
    /// ```
    /// use phaseless::study::{Simulation, SimulationOptions};
    /// use phaseless::{Feeder, FlowOptions, RetrieveOptions};
    ///
    /// let solution = Feeder::example("three-bus")?.solve()?;
    /// let meters = Simulation::new(&solution, &SimulationOptions::default())?;
    /// let flows = solution.flows(meters.readings(), &RetrieveOptions::default(), &FlowOptions::default())?;
    /// let loadings = flows.table().numbers("loading_percent").unwrap();
    /// assert!(loadings[0] > loadings[1]);
    /// # Ok::<(), phaseless::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Solution::retrieve`], and [`Error::Input`](crate::Error::Input) for an element or a node that the feeder lacks.
    pub fn flows(
        &self,
        readings: &Readings,
        options: &RetrieveOptions,
        wanted: &FlowOptions,
    ) -> Result<Answer> {
        self.replay(readings, options, |_| Ok(Vec::new()), |replay| answer(replay, wanted, None))
    }

    /// The same, and a row for each conductor at each time step. Those are handed to `take` some steps at a time.
    ///
    /// # Errors
    /// As [`Solution::flows`], and whatever `take` returns.
    pub fn flows_by_step(
        &self,
        readings: &Readings,
        options: &RetrieveOptions,
        wanted: &FlowOptions,
        mut take: impl FnMut(Frame) -> Result<()>,
    ) -> Result<Answer> {
        self.replay(readings, options, |_| Ok(Vec::new()), |replay| answer(replay, wanted, Some(&mut take)))
    }
}

/// What one branch comes to over time.
#[derive(Clone, Copy, Default)]
struct BranchTotals {
    /// The amps of its most loaded conductor: which that is, and the kW and kvar of all then.
    peak: Peak<(usize, [Figure; 2])>,
    steps_over: Sum,
    losses: Sum,
}

/// The same for the feeder. A peak is of a node or of a bus, as the question lists them.
#[derive(Default)]
struct Totals {
    branches: Vec<BranchTotals>,
    steps: usize,
    losses: Sum,
    unaccounted: Sum,
    peak_losses: Peak,
    peak_unaccounted: Peak<f64>,
    highest: Peak<usize>,
    /// With its sign turned.
    lowest: Peak<usize>,
    unbalance: Peak<usize>,
}

impl Totals {
    fn add(&mut self, question: &Question, carriers: &[Carrier], t: usize, figures: &[Figure]) {
        let (figures, mut first) = (question.read(figures), 0);
        for ((totals, &index), &loss) in self.branches.iter_mut().zip(&question.chosen).zip(figures.losses) {
            let own = &figures.conductors[first..first + carriers[index].phases];
            first += own.len();

            let total = |part: usize| {
                own.iter().fold(Figure::default(), |sum, own| {
                    Figure { value: sum.value + own[part].value, ..sum }.widened(own[part].sigma)
                })
            };
            let most =
                (0..own.len()).max_by(|&a, &b| own[a][0].value.total_cmp(&own[b][0].value)).unwrap_or(0);
            totals.peak.offer(own[most][0], t, (most, [total(1), total(2)]));
            totals.steps_over.count_over(own[most][0], carriers[index].rated_amps());
            totals.losses.add(loss);
        }

        self.steps += 1;
        self.losses.add(figures.all_losses);
        self.unaccounted.add(figures.unaccounted);
        self.peak_losses.offer(figures.all_losses, t, ());
        let sign = figures.unaccounted.value.signum();
        self.peak_unaccounted.offer(figures.unaccounted.times(sign), t, sign);

        for (node, &volts) in figures.per_unit.iter().enumerate() {
            self.highest.offer(volts, t, node);
            self.lowest.offer(volts.times(-1.0), t, node);
        }
        figures.unbalances.iter().enumerate().for_each(|(bus, &own)| self.unbalance.offer(own, t, bus));
    }
}

fn names(replay: &Replay<'_>, question: &Question) -> Vec<String> {
    let branches = &replay.inputs.state.circuit().branches;
    question
        .chosen
        .iter()
        .map(|&index| branches[replay.grid.carriers[index].branch].name.to_string())
        .collect()
}

fn rows_of_steps(replay: &Replay<'_>, question: &Question, steps: &[(usize, Step<()>)]) -> Frame {
    let carrier = |element: usize| &replay.grid.carriers[question.chosen[element]];
    let conductors = Vec::from_iter(
        (0..question.chosen.len())
            .flat_map(|element| (0..carrier(element).phases).map(move |own| (element, own))),
    );
    let rows = || {
        steps.iter().flat_map(|(t, step)| {
            conductors
                .iter()
                .zip(question.read(&step.figures).conductors)
                .filter(|(_, flow)| !flow[0].value.is_nan())
                .map(move |(own, flow)| (*t, *own, flow))
        })
    };

    Frame::default()
        .with_times("time", replay.inputs.readings.timeline(), rows().map(|(t, ..)| Some(t)))
        .with_names("element", &names(replay, question), rows().map(|(_, (element, _), _)| Some(element)))
        .with_counts("conductor", rows().map(|(_, (_, conductor), _)| conductor + 1))
        .with_figures(["amps", "sigma_amps"], rows().map(|(.., flow)| flow[0]))
        .with_figures(["kw", "sigma_kw"], rows().map(|(.., flow)| flow[1]))
        .with_figures(["kvar", "sigma_kvar"], rows().map(|(.., flow)| flow[2]))
        .with_figures(
            ["loading_percent", "sigma_loading_percent"],
            rows().map(|(_, (element, _), flow)| flow[0].times(100.0 / carrier(element).rated_amps())),
        )
}

fn headlines(replay: &Replay<'_>, question: &Question, totals: &Totals) -> [Headline; 7] {
    let (topology, hours) = (replay.inputs.state.topology(), replay.inputs.readings.timeline().step_hours());
    let node = |peak: &Peak<usize>| {
        question.nodes.get(peak.about).map_or(String::new(), |own| topology.node_name(own.0))
    };
    let bus = question
        .buses
        .get(totals.unbalance.about)
        .map_or(String::new(), |own| topology.buses[own.bus].name.to_string());
    let headline = |name, figure, unit, place, step| Headline { name, figure, unit, place, step };

    let Totals { peak_losses, peak_unaccounted: unread, highest, lowest, unbalance, .. } = totals;
    [
        headline("losses", totals.losses.0.times(hours), "kWh", String::new(), None),
        headline("peak_losses", peak_losses.figure, "kW", String::new(), peak_losses.step),
        headline(
            "mean_unaccounted",
            totals.unaccounted.0.times((totals.steps as f64).recip()),
            "kW",
            String::new(),
            None,
        ),
        headline("peak_unaccounted", unread.figure.times(unread.about), "kW", String::new(), unread.step),
        headline("lowest_voltage", lowest.figure.times(-1.0), "pu", node(lowest), lowest.step),
        headline("highest_voltage", highest.figure, "pu", node(highest), highest.step),
        headline("worst_unbalance", unbalance.figure, "%", bus, unbalance.step),
    ]
}

/// The words that lead each of the [`headlines`].
const LEADS: [&str; 7] = [
    "The feeder's lines and transformers lose",
    "The losses peak at",
    "The power that no meter accounts for averages",
    "It is largest at",
    "The lowest voltage is",
    "The highest voltage is",
    "The worst voltage unbalance, negative over positive sequence, is",
];

fn note_guessed_ratings(replay: &mut Replay<'_>, question: &Question) {
    let (circuit, carriers) =
        (replay.inputs.state.circuit(), || question.chosen.iter().map(|&own| &replay.grid.carriers[own]));
    let unrated = carriers().filter(|carrier| carrier.stated_amps.is_none()).count();
    let has_added = carriers().any(|carrier| is_added_service(&circuit.branches[carrier.branch].name));

    if unrated > 0 {
        let lines = counted(unrated, "line");
        replay.audit.note(format!(
            "the script gives no `normamps` for {lines}, so their loading is of OpenDSS's {DEFAULT_AMPS} A"
        ));
    }
    if has_added {
        replay.audit.note("the ratings of the services that were put in are guessed from their load".into());
    }
}

fn answer(mut replay: Replay<'_>, wanted: &FlowOptions, mut take: StepTaker<'_>) -> Result<Answer> {
    replay.inputs.options.progress.report("working out the flows");
    let question = Question::new(replay.inputs.state, &replay.grid, wanted)?;
    let mut totals =
        Totals { branches: vec![BranchTotals::default(); question.chosen.len()], ..Totals::default() };

    let ask = |moment: &super::moment::Moment<'_>| Step { figures: question.ask(moment), beside: () };
    replay.figures_at_each_step(question.size(), ask, |replay, steps| {
        steps.iter().for_each(|(t, step)| totals.add(&question, &replay.grid.carriers, *t, &step.figures));
        take.iter_mut().try_for_each(|take| take(rows_of_steps(replay, &question, steps)))
    })?;
    note_guessed_ratings(&mut replay, &question);

    let (state, timeline) = (replay.inputs.state, replay.inputs.readings.timeline());
    let carrier = |element: usize| &replay.grid.carriers[question.chosen[element]];
    let loading =
        |element: usize| totals.branches[element].peak.figure.times(100.0 / carrier(element).rated_amps());
    let mut order = Vec::from_iter(0..question.chosen.len());
    order.sort_by(|&a, &b| loading(b).value.total_cmp(&loading(a).value));

    let (names, rows, hours) =
        (names(&replay, &question), || order.iter().map(|&own| &totals.branches[own]), timeline.step_hours());
    let table = Frame::default()
        .with_names("element", &names, order.iter().copied().map(Some))
        .with_figures(["loading_percent", "sigma_loading_percent"], order.iter().map(|&own| loading(own)))
        .with_times("time", timeline, rows().map(|own| own.peak.step))
        .with_counts("conductor", rows().map(|own| own.peak.about.0 + 1))
        .with_figures(["amps", "sigma_amps"], rows().map(|own| own.peak.figure))
        .with_numbers("rated_amps", order.iter().map(|&own| carrier(own).rated_amps()))
        .with_figures(["kw", "sigma_kw"], rows().map(|own| own.peak.about.1[0]))
        .with_figures(["kvar", "sigma_kvar"], rows().map(|own| own.peak.about.1[1]))
        .with_figures(["hours_over", "sigma_hours_over"], rows().map(|own| own.steps_over.0.times(hours)))
        .with_figures(["loss_kwh", "sigma_loss_kwh"], rows().map(|own| own.losses.0.times(hours)));

    let most_loaded = order.first().map(|&own| Headline {
        name: "peak_loading",
        figure: loading(own),
        unit: "%",
        place: names[own].clone(),
        step: totals.branches[own].peak.step,
    });
    let over = order.iter().filter(|&&own| loading(own).value > 100.0).count();
    let first = most_loaded.iter().map(|own| {
        let branches = counted(order.len(), "element");
        format!(
            "The highest loading is {}. Over the rating at some time: {over} of {branches}.",
            own.in_words(timeline)
        )
    });
    let headlines = headlines(&replay, &question, &totals);
    let known = LEADS.iter().zip(&headlines).filter(|(_, own)| own.figure.value.is_finite());
    let verdict =
        first.chain(known.map(|(lead, own)| format!("{lead} {}.", own.in_words(timeline)))).collect();

    let far_bus = |own: usize| {
        state.circuit().branches[carrier(own).branch]
            .connection
            .nodes
            .iter()
            .filter_map(|&node| Some(state.topology().nodes.get(node)?.bus))
    };
    let shades = order.iter().map(|&own| (far_bus(own).collect(), loading(own).value));
    let drawing = coloured_feeder(state, "Loading at each element's own peak", "loading (%)", shades);

    let summary = Headline::table(most_loaded.iter().chain(&headlines), timeline);
    let page = Page::new(format!("Flows on {}", state.circuit().name), verdict, vec![drawing]);
    Ok(Answer::new(table, summary, page, replay.audit.clone(), replay.findings()))
}
