//! The `phaseless` command: arguments and printing, and no mathematics.
//!
//! It is in the library so that the Python package can run it too.

mod answers;
mod audit;
mod batch;
mod calibrate;
mod certify;
mod drafts;
mod feeder;
mod hints;
mod idle;
mod kind;
mod learn;
mod lemma;
mod matrix;
mod meter_flags;
mod output;
mod overwrite;
#[cfg(feature = "parquet")]
mod parquet;
mod progress;
mod readings;
mod report;
mod retrieve;
mod rows;
mod scores;
mod series;
mod simulate;
mod simulation_flags;
mod solve;
mod study;
mod table;
mod text_formats;

use std::ffi::OsString;

use crate::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use output::{Format, Output};

/// Voltage phase angles from smart meters, with the feeder's OpenDSS model or with none
#[derive(Debug, Parser)]
#[command(
    name = "phaseless",
    version,
    after_help = "\
Examples:
  phaseless study
  phaseless study master.dss --html report.html
  phaseless retrieve meters.csv --feeder master.dss -o angles.csv
  phaseless retrieve meters.csv --head sourcebus -o angles.csv

Wherever a feeder is asked for, example:north-american, example:european, example:three-bus, example:solar-day and example:two-bus are embedded.
Exit status: 0 done, 1 bad input or no trustworthy result, 2 wrong usage."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Threads to use; results do not depend on it [default: all cores]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Exit with 1 if there is any warning; the results are still written
    #[arg(long, global = true)]
    strict: bool,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Simulate meters on a feeder, retrieve their angles, and hold them against the truth
    #[command(after_help = "\
Examples:
  phaseless study example:european --html report.html
  phaseless study master.dss --sweep voltage-noise --sweep metered=1,0.9,0.5 --repeats 5 -o sweep.csv
  phaseless study --paper cases")]
    Study(Box<study::Study>),
    /// Retrieve angles from readings, with a feeder, a learned network or neither
    #[command(after_help = "\
Examples:
  phaseless retrieve meters.csv --feeder master.dss --taps taps.csv -o angles.csv
  phaseless retrieve export/ --map map.csv --feeder master.dss --html report.html -o angles.csv
  phaseless retrieve meters.csv --head sourcebus")]
    Retrieve(Box<retrieve::Retrieve>),
    /// Correct a feeder's phases, taps and impedances from readings
    #[command(after_help = "\
Examples:
  phaseless calibrate meters.csv --feeder master.dss -o calibrated --html findings.html")]
    Calibrate(Box<calibrate::Calibrate>),
    /// Give the current, loading and losses of every line and transformer
    #[command(after_help = "\
Examples:
  phaseless flows meters.csv --feeder master.dss --html loading.html
  phaseless flows meters.csv --feeder master.dss --steps --element line.l7 -o l7.csv")]
    Flows(Box<answers::Flows>),
    /// Say what closing each open switch would do, and when that is safest
    #[command(after_help = "\
Examples:
  phaseless ties meters.csv --feeder master.dss
  phaseless ties meters.csv --feeder master.dss --between 151 300 --steps -o tie.csv")]
    Ties(Box<answers::Ties>),
    /// Say how much more each customer could export, or what one connection would do
    #[command(after_help = "\
Examples:
  phaseless hosting meters.csv --feeder master.dss --max-volts 253
  phaseless hosting meters.csv --learned network.json --max-volts 253 --add house7=-5")]
    Hosting(Box<answers::Hosting>),
    /// Learn the network from readings, and store it
    #[command(after_help = "\
Examples:
  phaseless learn march.csv --head sourcebus -o network.json
  phaseless retrieve today.csv --learned network.json")]
    Learn(learn::Learn),
    /// Say what is understood of meter files, name suspects, and draft a map
    #[command(after_help = "Examples:\n  phaseless inspect export/ --feeder master.dss --draft-map map.csv")]
    Inspect(readings::Inspect),
    /// Solve the power flow
    #[command(
        after_help = "Examples:\n  phaseless solve master.dss -o voltages.csv\n  phaseless solve --manifest feeders.txt -o results"
    )]
    Solve(solve::Solve),
    /// Run a script's daily, yearly or duty solve
    #[command(after_help = "\
Examples:
  phaseless series example:solar-day --html day.html -o day.csv
  phaseless series master.dss --mode yearly --nodes feederhead,n284.2 -o year.parquet")]
    Series(Box<series::Series>),
    /// Give the admittance matrix, a Jacobian block or an inverse sensitivity
    #[command(
        after_help = "Examples:\n  phaseless matrix master.dss -o ybus.mtx\n  phaseless matrix network.json --kind dv-dp"
    )]
    Matrix(matrix::Matrices),
    /// Check on each phase that ds/dθ follows from ds/dv, magnitudes and powers
    #[command(after_help = "Examples:\n  phaseless lemma master.dss\n  phaseless lemma case14.m --newton")]
    Lemma(lemma::Lemma),
    /// Try to prove the angle blocks and the Jacobian invertible, without an angle
    #[command(after_help = "Examples:\n  phaseless certify case14.m --nodes 9,10,14")]
    Certify(certify::Certify),
    /// Write simulated readings and their true angles
    #[command(after_help = "Examples:\n  phaseless simulate master.dss --days 7 --controls -o meters")]
    Simulate(simulate::Simulate),
    /// Print a completion script for a shell
    #[command(after_help = "Examples:\n  source <(phaseless completions bash)")]
    Completions {
        /// The shell that will run the script
        shell: clap_complete::Shell,
    },
}

/// Ends the program as `clap` does for wrong usage.
fn misuse(message: &str) -> ! {
    Cli::command().error(clap::error::ErrorKind::ArgumentConflict, message).exit()
}

/// Looks at the format of the result before any work is done.
fn check_format(command: &Command) {
    let (output, is_folder) = match command {
        Command::Study(command) => (&command.output, command.batch.manifest.is_some()),
        Command::Solve(command) => (&command.output, command.batch.manifest.is_some()),
        Command::Retrieve(command) => (&command.output, false),
        Command::Flows(command) => (&command.asked.output, false),
        Command::Ties(command) => (&command.asked.output, false),
        Command::Hosting(command) => (&command.asked.output, false),
        Command::Inspect(command) => (&command.output, false),
        Command::Series(command) => (&command.output, false),
        Command::Matrix(command) => (&command.output, false),
        Command::Lemma(command) => (&command.output, false),
        Command::Certify(command) => (&command.output, false),
        _ => return,
    };

    if output.format() == Format::Mtx && !matches!(command, Command::Matrix(_)) {
        misuse("only `matrix` writes Matrix Market");
    }
    if !is_folder {
        output.warn_of_unknown_extension("a text table");
    }
}

fn run_command(command: &Command) -> Result<()> {
    check_format(command);
    match command {
        Command::Study(command) => command.run(),
        Command::Retrieve(command) => command.run(),
        Command::Calibrate(command) => command.run(),
        Command::Flows(command) => command.run(),
        Command::Ties(command) => command.run(),
        Command::Hosting(command) => command.run(),
        Command::Learn(command) => command.run(),
        Command::Inspect(command) => command.run(),
        Command::Solve(command) => command.run(),
        Command::Series(command) => command.run(),
        Command::Matrix(command) => command.run(),
        Command::Lemma(command) => command.run(),
        Command::Certify(command) => command.run(),
        Command::Simulate(command) => command.run(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Cli::command(), "phaseless", &mut script);
            Output::default().write(&String::from_utf8_lossy(&script))
        }
    }
}

/// Gives the exit status. `prepare_heap` is called for the commands that gain by it, before any thread starts.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let matches = Cli::command().get_matches_from(arguments);
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    if let Some(reason) = idle::check(&Cli::command(), &matches) {
        misuse(&reason);
    }
    if let Some(threads) = cli.threads {
        // It fails only if a pool exists already, and none does.
        drop(rayon::ThreadPoolBuilder::new().num_threads(threads.into()).use_current_thread().build_global());
    }
    match overwrite::check_arguments(&matches)
        .and_then(|()| run_command(&cli.command))
        .and_then(|()| drafts::publish())
    {
        Err(error) => {
            output::say(output::describe(&error));
            1
        }
        Ok(()) if cli.strict && !audit::warnings().is_empty() => {
            let warnings = output::counted(audit::warnings().len(), "warning");
            output::say(format!("error: {warnings}, and `--strict` allows none"));
            1
        }
        Ok(()) => 0,
    }
}
