//! `contractmon attach`.

use std::{io, time::Duration};

use contractmon_core::budget::Budget;
use contractmon_probe::signals::{Signals, Stops};

use super::{
    CLEAN, FINDINGS,
    live::{self, Live, LiveFlags, Mode},
};

const AFTER_HELP: &str = "\
Example:
  contractmon attach --pid 4242 --duration 1m
  contractmon attach -c shop.contract --pid 4242 --duration 1m --record shop.jsonl

A line that starts with `attached` goes to standard error once the probes are live.
Exit status: 0 clean, 1 findings, 2 error.";

/// Watch a running process until it exits, the time is up or a signal comes
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The process to watch
    #[arg(short, long)]
    pid: u32,
    /// Stop after this long, such as 10s or 5m
    #[arg(short, long, value_name = "TIME", value_parser = duration)]
    duration: Option<Duration>,
    /// Watch only this process, and not its descendants
    #[arg(long)]
    no_follow: bool,
    #[command(flatten)]
    live: LiveFlags,
}

/// A bare number is seconds.
fn duration(text: &str) -> Result<Duration, humantime::DurationError> {
    let unit = if text.parse::<f64>().is_ok() { "s" } else { "" };
    humantime::parse_duration(&format!("{text}{unit}"))
}

pub(super) fn run(args: &Args) -> anyhow::Result<u8> {
    let (signals, _) = Signals::take(&[libc::SIGHUP, libc::SIGINT, libc::SIGTERM])?;
    let program = std::fs::read_link(format!("/proc/{}/exe", args.pid))
        .or_else(|_| {
            std::fs::read_to_string(format!("/proc/{}/comm", args.pid))
                .map(|name| name.trim_end().into())
        })
        .unwrap_or_default();
    live::raise_descriptor_limit()?;
    live::runtime()?.block_on(async {
        let signals = signals.listen()?;
        let stops = Stops::hold()?;
        let is_jvm = contractmon_jvm::is_jvm(args.pid);
        let mode = Mode {
            default_budget: Budget::DEFAULT,
            follows_children: false,
            follows_descendants: !args.no_follow,
            default_output: Box::new(io::stdout()),
            program: &program,
            is_jvm,
            announces: true,
            noise_seed: None,
        };
        let mut live = Live::start(&args.live, mode)?;
        args.live.wanted(&live).fetch_for_process(args.pid, !args.no_follow)?;
        live.sink.first_pid = args.pid;
        live.source.attach(live.watch, args.pid, &mut live.sink)?;
        live.hurry_if_unbudgeted();
        live.announce();
        let timer = || tokio::time::sleep(args.duration.unwrap_or(Duration::MAX));
        let mut time_up = std::pin::pin!(timer());
        while live.source.status(live.watch).has_work {
            // A JVM takes a while to rewrite its classes, which is no part of the time that was asked for.
            if is_jvm && !live.sink.has_resolved {
                time_up.set(timer());
            }
            tokio::select! {
                () = live.source.wait() => live.step(),
                () = &mut time_up => break,
                _ = signals.next() => break,
                asked = stops.asked() => {
                    asked?;
                    live.stop_for(&stops);
                }
            }
        }
        Ok(if live.finish()? { FINDINGS } else { CLEAN })
    })
}
