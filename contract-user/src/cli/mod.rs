//! The command line.
//!
//! Each subcommand has a file, with its `Args` and a `run` that returns its exit status. They share
//! `flags` (common flags, and the report that they choose), `output` (files that are written) and
//! `live` (the one watch of `run` and `attach`). Doc comments on `Args` are the text of `--help`.

mod agent;
mod attach;
mod check;
mod doctor;
mod flags;
mod infer;
mod lint;
mod live;
mod misreadings;
mod output;
mod packs;
mod prove;
mod replay;
mod run;
mod serve;
#[cfg(test)]
mod tests;

use std::{io::Write, process::ExitCode};

use clap::Parser;
use contractmon_core::text::printable;

// The exit statuses of every subcommand but `run`, which passes on its program's.
const CLEAN: u8 = 0;
const FINDINGS: u8 = 1;
const ERROR: u8 = 2;

const AFTER_HELP: &str = "\
Example:
  contractmon run -c sqlite3 -- ./shop

`contractmon COMMAND --help` has the flags of each command, and an example.";

/// Finds atomicity violations in running programs, with no rebuild, restart or source change.
#[derive(Parser)]
#[command(name = "contractmon", version, max_term_width = 100, after_help = AFTER_HELP)]
#[allow(missing_docs, reason = "a comment on a variant would replace its `Args`' text in `--help`")]
pub enum Command {
    Run(run::Args),
    Attach(attach::Args),
    Replay(replay::Args),
    Serve(serve::Args),
    Lint(lint::Args),
    Packs(packs::Args),
    Check(check::Args),
    Infer(infer::Args),
    Prove(prove::Args),
    Doctor(doctor::Args),
    Agent(agent::Args),
}

/// Parses the process's arguments, runs the subcommand, and prints any error.
pub fn main() -> ExitCode {
    start_logging();
    // `run` passes on its program's status, so its own errors need one that programs rarely use.
    let is_run = std::env::args_os().nth(1).is_some_and(|subcommand| subcommand == "run");
    let own_error = if is_run { run::OWN_ERROR } else { ERROR };
    let outcome = match Command::try_parse() {
        Ok(Command::Run(args)) => run::run(&args),
        Ok(Command::Attach(args)) => attach::run(&args),
        Ok(Command::Doctor(args)) => doctor::run(&args),
        Ok(Command::Replay(args)) => replay::run(&args),
        Ok(Command::Serve(args)) => serve::run(&args),
        Ok(Command::Lint(args)) => lint::run(&args),
        Ok(Command::Packs(args)) => packs::run(&args),
        Ok(Command::Check(args)) => check::run(&args),
        Ok(Command::Infer(args)) => infer::run(&args),
        Ok(Command::Prove(args)) => prove::run(&args),
        Ok(Command::Agent(args)) => agent::run(&args),
        Err(usage) => {
            // There is nowhere to report a failure to print.
            let _ = usage.print();
            Ok(if usage.use_stderr() { own_error } else { CLEAN })
        }
    };
    ExitCode::from(outcome.unwrap_or_else(|error| {
        log::error!("{error:#}");
        own_error
    }))
}

/// Sends the log to standard error. Messages quote paths and symbols of the watched program, so
/// control characters are escaped here, for all of them.
fn start_logging() {
    env_logger::Builder::from_env(
        env_logger::Env::default().default_filter_or("warn,contractmon=info"),
    )
    .format(|output, record| {
        let label = match record.level() {
            log::Level::Error => "error: ",
            log::Level::Warn => "warning: ",
            log::Level::Info => "",
            log::Level::Debug | log::Level::Trace => "debug: ",
        };
        let lines: Vec<_> =
            record.args().to_string().lines().map(|line| printable(line).into_owned()).collect();
        writeln!(output, "contractmon: {label}{}", lines.join("\n"))
    })
    .init();
}
