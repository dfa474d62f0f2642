//! Throughput lost at the default budget, and how soon a planted bug is reported.

use std::{path::PathBuf, process::Command, time::Instant};

use anyhow::Result;

use super::{
    heading, numbers,
    tools::{Running, Tools},
};
use crate::shell;

pub(super) const SOURCE: &str = "xtask/programs/service.c";
pub(super) const CONTRACT: &str = "contract planted: get(C) set(C) <- set(C);";
pub(super) const WORKLOADS: [[&str; 3]; 4] = [
    ["1 thousand calls/s", "calls", "1e3"],
    ["100 thousand calls/s", "calls", "1e5"],
    ["10 million calls/s", "calls", "1e7"],
    ["10 million locks/s", "locks", "1e7"],
];

pub(super) fn c_library() -> Result<PathBuf> {
    system_library("libc.so.6")
}

pub(super) fn system_library(name: &str) -> Result<PathBuf> {
    let path = shell::output(Command::new("gcc").arg(format!("-print-file-name={name}")))?;
    Ok(PathBuf::from(path.trim()).canonicalize()?)
}

/// The share of all time that watched requests took beyond what unwatched ones did. `bias` is their
/// ratio with no monitor.
pub(super) fn loss(watched: f64, unwatched: f64, bias: f64) -> f64 {
    (watched - unwatched * bias) / (watched + unwatched)
}

pub(super) fn run(tools: &Tools, seconds: f64) -> Result<()> {
    let twin = tools.scratch("libtwin.so");
    std::fs::copy(c_library()?, &twin)?;
    let columns = [
        "Workload",
        "Rate",
        "Lost",
        "Exported",
        "Calls watched",
        "Bug reported",
        "p99 watched / not",
        "Longest request",
    ];
    heading("At the default budget", &columns);
    for [name, kind, rate] in WORKLOADS {
        let built =
            shell::compile(SOURCE, "service", if kind == "locks" { "-DTWIN_LIBC" } else { "" })?;
        let mut program =
            Running::until(Command::new(built).args([kind, rate]).arg(&twin), "ready")?;
        let [calls, watched, _, _, _, unwatched] = numbers(&program.ask("4 1")?)?;
        let (rate, bias) = (calls / (watched + unwatched), watched / unwatched);

        // The monitor attaches to a program that is already hot.
        program.tell(&format!("{seconds} 1"))?;
        let mut monitor = tools.attach(program.pid(), CONTRACT, "2%")?;
        let (attached, monitor_pid) = (Instant::now(), monitor.pid());
        let (answer, reported) = std::thread::scope(|scope| {
            let waiter = scope.spawn(|| {
                program
                    .line_with("")
                    .and_then(|answer| Running::interrupt(monitor_pid).map(|()| answer))
            });
            let reported = monitor.line_with("violation of").map(|_| attached.elapsed());
            (waiter.join(), reported)
        });
        let [_, watched, p99, longest, _, unwatched, plain_p99] =
            numbers(&answer.map_err(|_| anyhow::anyhow!("a thread panicked"))??)?;
        let (reported, summary) = (reported?, monitor.summary()?);
        let percent = |field: &str| summary[field].as_f64().unwrap_or(f64::NAN) * 100.0;
        println!(
            "| {name} | {rate:.2e} | {:.2}% | {:.2}% | {:.0}% | {:.2} s | {:.0} / {:.0} µs | {:.0} ms |",
            loss(watched, unwatched, bias) * 100.0,
            percent("overhead"),
            percent("coverage"),
            reported.as_secs_f64(),
            p99 * 1e6,
            plain_p99 * 1e6,
            longest * 1e3,
        );
    }
    Ok(())
}
