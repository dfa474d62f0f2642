//! The command line. Each subcommand has a file, with its `Args` and its `run`.

mod attach;
mod check;
mod doctor;
mod flags;
mod infer;
mod lint;
mod live;
mod output;
mod packs;
mod replay;
mod run;
mod serve;

use std::{io::Write, process::ExitCode};

use clap::Parser;
use contractmon_core::text::printable;

const CLEAN: u8 = 0;
const FINDINGS: u8 = 1;
const ERROR: u8 = 2;

/// Finds atomicity violations in running programs, with no rebuild, restart or source change.
#[derive(Parser)]
#[command(name = "contractmon", version, max_term_width = 100)]
pub enum Command {
    Run(run::Args),
    Attach(attach::Args),
    Replay(replay::Args),
    Serve(serve::Args),
    Lint(lint::Args),
    Packs(packs::Args),
    Check(check::Args),
    Infer(infer::Args),
    Doctor(doctor::Args),
}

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

/// Messages quote the target's paths and symbols, so they are made safe here, once.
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
