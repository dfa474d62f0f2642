//! `contractmon run`.

mod noise;
mod witness;

use std::{
    ffi::OsString,
    io,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::Context;
use contractmon_core::budget::Budget;
use contractmon_probe::signals::{Signals, Stops};
use rustix::{
    fs::Access,
    process::{Pid, Signal, getpgid, getpgrp, kill_process},
};

use super::live::{self, Live, LiveFlags, Mode};

const VIOLATIONS: u8 = 66;
pub(super) const OWN_ERROR: u8 = 125;

const PASSED_ON: [i32; 8] = [
    libc::SIGHUP,
    libc::SIGINT,
    libc::SIGQUIT,
    libc::SIGTERM,
    libc::SIGUSR1,
    libc::SIGUSR2,
    libc::SIGALRM,
    libc::SIGWINCH,
];

const AFTER_HELP: &str = "\
Example:
  contractmon run -- ./shop --port 8080
  contractmon run -c libc -c shop.contract -- ./shop --port 8080

The report goes to standard error.
Exit status: 66 on violations, 125 on contractmon's own error, or else the program's.";

/// Start a program and watch it from its first instruction
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    #[command(flatten)]
    live: LiveFlags,
    #[command(flatten)]
    noise: noise::NoiseFlags,
    /// Watch only the first program, and stop tracing it once it starts, so that a debugger can attach
    #[arg(long)]
    no_follow: bool,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

/// The file that a command's name will start.
fn find_in_path(program: &Path) -> PathBuf {
    let is_bare = program.file_name() == Some(program.as_os_str());
    let directories = std::env::var_os("PATH").filter(|_| is_bare).unwrap_or_default();
    let mut candidates =
        std::env::split_paths(&directories).map(|directory| directory.join(program));
    let is_runnable =
        |path: &PathBuf| path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok();
    candidates.find(is_runnable).unwrap_or_else(|| program.to_owned())
}

pub(super) fn run(args: &Args) -> anyhow::Result<u8> {
    let (signals, inherited) = Signals::take(&[&PASSED_ON[..], &[libc::SIGCHLD]].concat())?;
    let program = Path::new(&args.command[0]);
    live::runtime()?.block_on(async {
        let signals = signals.listen()?;
        let stops = Stops::hold()?;
        let path = find_in_path(program);
        let mode = Mode {
            default_budget: Budget::OFF,
            follows_children: !args.no_follow,
            follows_descendants: false,
            default_output: Box::new(io::stderr()),
            program: &path,
            is_jvm: contractmon_jvm::is_launcher(&path),
            announces: false,
            noise_seed: args.noise.seed(),
        };
        let mut live = Live::start(&args.live, mode)?;
        let files = args.command.iter().map(|word| find_in_path(Path::new(word)));
        args.live.wanted(&live).fetch_for_command(files)?;
        let mut command = Command::new(program);
        let cannot_run = || format!("cannot run {}", program.display());
        command.args(live.source.launch_arguments(live.watch, &path).with_context(cannot_run)?);
        command.args(&args.command[1..]);
        inherited.pass_to(&mut command);
        let pid = live.source.launch(live.watch, command).with_context(cannot_run)?;
        live.sink.first_pid = pid;
        let child = Pid::from_raw(pid.cast_signed()).context("the program has no process id")?;
        let mut witness = witness::Witness::start();
        live.hurry_if_unbudgeted();
        let status = loop {
            live.step();
            if let Some(status) = live.source.status(live.watch).exit_status {
                break status;
            }
            tokio::select! {
                () = live.source.wait() => {}
                asked = stops.asked() => {
                    asked?;
                    live.stop_for(&stops);
                }
                signal = signals.next() => {
                    let signal = signal?;
                    if signal.number != libc::SIGCHLD {
                        let is_for_group = witness.has_also_had(signal.number);
                        let is_in_our_group = getpgid(Some(child)) == Ok(getpgrp());
                        if !(signal.is_from_kernel || is_for_group && is_in_our_group)
                            && let Some(signal) = Signal::from_named_raw(signal.number)
                        {
                            // It has not been reaped, so the id is still its own. It may have ended.
                            let _ = kill_process(child, signal);
                        }
                    }
                }
            }
        };
        Ok(if live.finish()? { VIOLATIONS } else { status })
    })
}
