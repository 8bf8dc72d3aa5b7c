//! Flags that would do nothing beside the others. They are refused, and no hint names them.

use std::collections::BTreeSet;
use std::sync::OnceLock;

use clap::parser::ValueSource;
use clap::{ArgMatches, Command};

use super::retrieve::Method;

/// The flags that have an effect in this run, without their dashes.
static USEFUL: OnceLock<BTreeSet<String>> = OnceLock::new();

/// Those that say how to read meter files.
const DIALECT: [&str; 8] =
    ["map", "column", "columns", "date-order", "timezone", "decimal", "power-unit", "voltage-unit"];

/// Some flags, and the circumstance in which they do nothing.
type Idle = (&'static [&'static str], &'static str);

fn is_given(arguments: &ArgMatches, flag: &str) -> bool {
    let id = flag.replace('-', "_");
    arguments.ids().any(|own| *own == *id) && arguments.value_source(&id) == Some(ValueSource::CommandLine)
}

fn idle_flags(command: &str, arguments: &ArgMatches) -> Vec<Idle> {
    const LEARNING: &str = "with no feeder: a bias in power is learned along with the network";
    const STORED: &str = "with --learned: the network holds what it was learned with";

    let mut idle: Vec<Idle> = Vec::new();
    if command == "matrix" && !is_given(arguments, "at") {
        idle.push((&DIALECT, "without --at"));
    }
    let is_linear = matches!(arguments.try_get_one("method"), Ok(Some(Method::Linear)));
    if is_linear {
        idle.push((&["model-error", "volts"], "with --method linear"));
    }
    if is_linear && ["feeder", "learned", "dp-dv"].iter().any(|flag| is_given(arguments, flag)) {
        idle.push((&["voltage-bias"], "with --method linear on a network that is given"));
    }
    if !["retrieve", "hosting", "learn"].contains(&command) || is_given(arguments, "feeder") {
        return idle;
    }

    idle.push((&["model-error"], "without --feeder"));
    if is_linear {
        return idle;
    }
    idle.push((&["power-bias"], LEARNING));
    if is_given(arguments, "learned") {
        idle.push((&["head", "head-noise", "power-noise", "x-over-r", "estimated-taps"], STORED));

        // The limit on a meter's voltage is held against a reading that has noise and a bias.
        idle.push((if command == "hosting" { &[] } else { &["voltage-noise", "voltage-bias"] }, STORED));
    }
    idle
}

/// Gives the reason to refuse a flag on the command line, if there is one.
pub fn check(program: &Command, matches: &ArgMatches) -> Option<String> {
    let (command, arguments) = matches.subcommand()?;
    let idle = idle_flags(command, arguments);
    let reason = |flag: &str| idle.iter().find(|(flags, _)| flags.contains(&flag)).map(|&(_, reason)| reason);

    let flags = || program.find_subcommand(command).into_iter().flat_map(Command::get_arguments);
    let names = || flags().filter_map(|flag| flag.get_long());
    USEFUL.get_or_init(|| names().filter(|flag| reason(flag).is_none()).map(String::from).collect());

    let mut given = names().filter(|flag| is_given(arguments, flag));
    given.find_map(|flag| Some(format!("--{flag} does nothing {}", reason(flag)?)))
}

/// Whether this run could be given a flag, to some effect.
pub fn is_useful(flag: &str) -> bool {
    USEFUL.get().is_some_and(|flags| flags.contains(flag))
}
