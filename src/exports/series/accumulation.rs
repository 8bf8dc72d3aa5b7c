//! Whether an energy is that of each interval or a register's running total.
//!
//! Titles seldom say, and those that do are often wrong, so the values decide where they can. A channel whose own
//! values say too little goes with the same channel of the other meters, and then with its meter's other energies.

use rustc_hash::FxHashMap;

use super::track::{MeterTracks, Track};
use crate::base::error::{Remedy, some_of};
use crate::base::linalg::median;
use crate::exports::titles::measure::{Accumulation, Flow, Identity};
use crate::exports::{Audit, Cause};

/// What shows a register, and what shows energies for each interval.
struct Settings {
    /// Energy for each interval rises fewer times in a row by chance.
    least_rises: usize,
    /// Sunshine raises an export for fewer steps than this on end.
    rises_beyond_a_morning: usize,
    /// Meters that rise at least this often each, and twice `least_rises` together, prove a register between them.
    least_shared_rises: usize,
    /// A register may slip back once in this many rises, through a misread.
    rises_for_a_fall: usize,
    /// It may drop to under half once in this many, since it may start again each day.
    rises_for_a_drop: usize,
    /// A value this many times its usual change is large. Loads change by more than a hundredth.
    large_level: f64,
    /// No load is as steady as this, so a few rises are proof enough.
    huge_level: f64,
    /// A load turns between rising and falling at over this share of its changes, where noise would give two
    /// thirds. A net register turns only when its power changes sign.
    least_turns: f64,
    /// Among registers, a series is still a load only if it turns at over this share.
    least_turns_among_registers: f64,
    /// Fewer changes show no share of turns.
    least_changes: usize,
}

const SETTINGS: Settings = Settings {
    least_rises: 12,
    rises_beyond_a_morning: 48,
    least_shared_rises: 4,
    rises_for_a_fall: 50,
    rises_for_a_drop: 10,
    large_level: 100.0,
    huge_level: 1000.0,
    least_turns: 0.3,
    least_turns_among_registers: 0.5,
    least_changes: 6,
};

/// How a series moves.
#[derive(Clone, Copy, Default)]
struct Movement {
    rises: usize,
    falls: usize,
    /// Falls to under half.
    drops: usize,
    turns: usize,
    /// Steps at which it stays at a value other than zero.
    rests: usize,
    /// Its usual size over its usual change.
    level: f64,
}

impl Movement {
    fn of(track: &Track) -> Self {
        let mut movement = Self::default();
        let mut changes: Vec<f64> = Vec::new();
        for (before, after) in
            track.known().zip(track.known().skip(1)).filter(|(before, after)| before != after)
        {
            if after > before {
                movement.rises += 1;
            } else if after >= 0.0 && after < 0.5 * before {
                movement.drops += 1;
            } else {
                movement.falls += 1;
            }
            movement.turns +=
                usize::from(changes.last().is_some_and(|&last| (last > 0.0) != (after > before)));
            changes.push(after - before);
        }
        movement.rests = track
            .known()
            .zip(track.known().skip(1))
            .filter(|&(before, after)| before == after && after != 0.0)
            .count();
        movement.level = median(track.known().map(f64::abs)) / median(changes.into_iter().map(f64::abs));
        movement
    }

    fn changes(&self) -> usize {
        self.rises + self.falls + self.drops
    }

    fn only_rises(&self) -> bool {
        self.falls * SETTINGS.rises_for_a_fall <= self.rises
            && self.drops * SETTINGS.rises_for_a_drop <= self.rises
    }

    /// Whether it is a register, if its own values prove it either way.
    fn proof(&self, hint: Accumulation) -> Option<bool> {
        let turns_often = self.turns as f64 >= SETTINGS.least_turns * self.changes() as f64;
        let is_long = self.changes() >= SETTINGS.least_changes;
        let is_large = self.level > SETTINGS.large_level;
        let rises_enough =
            self.rises >= if is_large { SETTINGS.least_rises } else { SETTINGS.rises_beyond_a_morning };

        // An export register rests all night at what it has counted, where an export for each interval is zero.
        let climbs_in_stages = self.rises >= SETTINGS.least_shared_rises
            && self.rests > self.rises
            && self.rises == self.changes();

        if (self.only_rises() && rises_enough) || climbs_in_stages {
            Some(true)
        } else if self.level > SETTINGS.huge_level {
            (!turns_often && (is_long || (self.falls == 0 && self.rises > 2))).then_some(true)
        } else {
            let may_restart = self.falls == 0 && hint == Accumulation::Daily;
            (turns_often && is_long && !is_large && !may_restart).then_some(false)
        }
    }
}

/// How many series are registers, and how many are not.
#[derive(Clone, Copy, Default)]
struct Votes([usize; 2]);

impl Votes {
    fn add(&mut self, is_register: Option<bool>) {
        is_register.into_iter().for_each(|is_register| self.0[usize::from(is_register)] += 1);
    }

    fn majority(self) -> Option<bool> {
        let [intervals, registers] = self.0;
        (intervals != registers).then_some(registers > intervals)
    }
}

/// What is known of one energy of one meter.
struct Case {
    meter: usize,
    track: usize,
    /// The same number for the same channel of other meters.
    kind: usize,
    movement: Movement,
    is_register: Option<bool>,
}

/// The verdicts on the same channel of all meters, and on all channels of each meter.
fn count_votes(cases: &[Case], kinds: usize, meters: usize) -> (Vec<Votes>, Vec<Votes>) {
    let mut by_kind = vec![Votes::default(); kinds];
    let mut by_meter = vec![Votes::default(); meters];
    for case in cases {
        by_kind[case.kind].add(case.is_register);
        by_meter[case.meter].add(case.is_register);
    }
    (by_kind, by_meter)
}

/// The verdicts of earlier windows, by meter and channel.
pub(crate) type Verdicts = FxHashMap<(String, usize), bool>;

/// Settles the accumulation of every energy.
pub(crate) fn settle(meters: &mut [MeterTracks], verdicts: &mut Verdicts, audit: &mut Audit) {
    let (mut cases, kinds) = open_cases(meters, verdicts);
    find_net_registers(&mut cases, kinds, meters);
    judge_moving(&mut cases, kinds, meters, audit);
    judge_still(&mut cases, kinds, meters);
    report_exceptions(&cases, kinds, meters, audit);

    for case in cases {
        let meter = &mut meters[case.meter];
        let track = &mut meter.tracks[case.track];
        let is_register = case.is_register == Some(true);
        if case.movement.changes() > 0 {
            verdicts.insert((meter.id.clone(), track.channel), is_register);
        }

        let accumulation = &mut track.measure.identity.accumulation;
        *accumulation = match *accumulation {
            Accumulation::Daily if is_register => Accumulation::Daily,
            _ if is_register => Accumulation::Register,
            _ => Accumulation::Interval,
        };
    }
}

/// A case for each energy, decided where it is certain or proves itself; and the number of kinds.
fn open_cases(meters: &[MeterTracks], verdicts: &Verdicts) -> (Vec<Case>, usize) {
    let mut kinds = FxHashMap::<&Identity, usize>::default();
    let mut cases = Vec::new();
    for (m, meter) in meters.iter().enumerate() {
        for (k, track) in meter.tracks.iter().enumerate().filter(|(_, track)| track.measure.unit.energy) {
            let hint = track.measure.identity.accumulation;
            let movement = Movement::of(track);
            let certain = (track.measure.is_certain && hint != Accumulation::Unsaid)
                .then_some(hint != Accumulation::Interval);
            let earlier = || verdicts.get(&(meter.id.clone(), track.channel)).copied();
            let is_register = certain.or(movement.proof(hint)).or_else(earlier);

            let count = kinds.len();
            let kind = *kinds.entry(&track.measure.identity).or_insert(count);
            cases.push(Case { meter: m, track: k, kind, movement, is_register });
        }
    }
    (cases, kinds.len())
}

/// A young net register is small, and turns with every cloud. The other meters, or its title, give it away.
fn find_net_registers(cases: &mut [Case], kinds: usize, meters: &[MeterTracks]) {
    let (by_kind, _) = count_votes(cases, kinds, meters.len());
    for case in cases
        .iter_mut()
        .filter(|case| case.is_register == Some(false) && by_kind[case.kind].majority() == Some(true))
    {
        let measure = &meters[case.meter].tracks[case.track].measure;
        let is_titled =
            measure.identity.flow == Flow::Net || measure.identity.accumulation == Accumulation::Register;
        let turns_seldom = (case.movement.turns as f64)
            < SETTINGS.least_turns_among_registers * case.movement.changes() as f64;
        let may_be_net = matches!(measure.identity.flow, Flow::Net | Flow::Unsaid) && !measure.is_certain;
        case.is_register = Some(may_be_net && (is_titled || turns_seldom));
    }
}

/// Names the meters whose energies are of another kind than the other meters' under the same title.
fn report_exceptions(cases: &[Case], kinds: usize, meters: &[MeterTracks], audit: &mut Audit) {
    let (by_kind, _) = count_votes(cases, kinds, meters.len());
    let is_exception = |case: &&Case| {
        case.is_register.is_some_and(|own| by_kind[case.kind].majority().unwrap_or(false) != own)
    };
    let mut names: Vec<String> =
        cases.iter().filter(is_exception).map(|case| meters[case.meter].id.clone()).collect();
    names.dedup();
    if !names.is_empty() {
        let message = format!(
            "the energies of {} are registers where other meters' are for each interval, or the reverse; each is read as it looks",
            some_of(&names)
        );
        let help =
            "if they are all alike, give the column a meaning such as `kWh register` or `interval kWh`";
        audit.find(Cause::Unit, names, message, help).remedied_by(Remedy::Columns);
    }
}

fn judge_moving(cases: &mut [Case], kinds: usize, meters: &[MeterTracks], audit: &mut Audit) {
    let (by_kind, by_meter) = count_votes(cases, kinds, meters.len());
    let mut together = vec![Movement::default(); kinds];
    for Case { kind, movement, .. } in cases.iter() {
        together[*kind].falls += movement.falls + movement.drops;
        if movement.rises >= SETTINGS.least_shared_rises || movement.level > SETTINGS.huge_level {
            together[*kind].rises += movement.rises;
        }
    }

    for case in cases.iter_mut().filter(|case| case.is_register.is_none() && case.movement.changes() > 0) {
        let movement = case.movement;
        let identity = &meters[case.meter].tracks[case.track].measure.identity;
        let is_titled_register = identity.accumulation.is_register();
        let wanders = !movement.only_rises() && movement.falls > 0 && movement.level <= SETTINGS.large_level;
        let rises_enough = movement.only_rises() && movement.rises >= SETTINGS.least_rises;
        let shared = together[case.kind];
        let needed = if movement.level > SETTINGS.huge_level {
            SETTINGS.least_shared_rises
        } else {
            2 * SETTINGS.least_rises
        };

        let is_register = match (by_kind[case.kind].majority(), by_meter[case.meter].majority()) {
            (Some(of_kind), _) => of_kind,
            _ if is_titled_register && (!wanders || identity.flow == Flow::Net) => true,
            (_, Some(true)) if wanders => {
                identity.flow == Flow::Net && movement.turns * SETTINGS.least_changes < movement.changes()
            }
            _ if wanders || (identity.accumulation == Accumulation::Interval && !rises_enough) => false,
            (_, Some(of_meter)) => of_meter,
            _ => rises_enough || (shared.falls == 0 && shared.rises >= needed),
        };
        if !is_register && movement.rises == movement.changes() && by_meter[case.meter].majority().is_none() {
            let rises = SETTINGS.least_rises;
            audit.note(format!(
                "energies that rise under {rises} times are read as per interval, not as registers"
            ));
        }
        case.is_register = Some(is_register);
    }
}

/// A register that rests and a load that never changes look alike.
fn judge_still(cases: &mut [Case], kinds: usize, meters: &[MeterTracks]) {
    let (by_kind, by_meter) = count_votes(cases, kinds, meters.len());
    let mut overall = Votes::default();
    cases.iter().for_each(|case| overall.add(case.is_register));

    for case in cases.iter_mut().filter(|case| case.is_register.is_none()) {
        let track = &meters[case.meter].tracks[case.track];
        let identity = &track.measure.identity;
        // Nothing feeds back the very same energy for hours.
        let is_outward = matches!(identity.flow, Flow::Export | Flow::Generation);
        let rests =
            is_outward && track.known().filter(|&value| value != 0.0).count() >= SETTINGS.least_changes;
        let is_titled_register = identity.accumulation.is_register();

        let by_itself =
            (rests || (is_titled_register && track.known().any(|value| value != 0.0))).then_some(true);
        case.is_register = by_kind[case.kind]
            .majority()
            .or(by_itself)
            .or(by_meter[case.meter].majority())
            .or(overall.majority());
    }
}
