//! The parts that need no kernel: probe placement, the detector and replay.

use std::{fs::File, process::Command, time::Instant};

use anyhow::Result;

use super::{budget::system_library, heading, median, numbers, tools::Tools};
use crate::shell;

pub(super) fn cheap(tools: &Tools) -> Result<()> {
    heading(
        "Cheap entry probes",
        &["Library", "Exported functions", "In the function", "There or on its callers"],
    );
    for name in ["libc.so.6", "libsqlite3.so.0", "libstdc++.so.6"] {
        let [all, inside, at_calls] =
            numbers(&tools.measure(&["cheap", &system_library(name)?.to_string_lossy()])?)?;
        println!(
            "| {name} | {all} | {:.1}% | {:.1}% |",
            100.0 * inside / all,
            100.0 * (inside + at_calls) / all
        );
    }
    Ok(())
}

fn median_of_five(mut measure: impl FnMut() -> Result<f64>) -> Result<f64> {
    Ok(median((0..5).map(|_| measure()).collect::<Result<_>>()?))
}

pub(super) fn detector(tools: &Tools) -> Result<()> {
    const TRACE_EVENTS: u32 = 3_000_000;
    heading("Detector", &["Case", "Million events/s"]);
    for (threads, events, kind) in
        [("8", "12000000", "correct"), ("256", "3000000", "correct"), ("8", "6000000", "buggy")]
    {
        let rate = median_of_five(|| {
            Ok(numbers::<1>(&tools.measure(&["detector", threads, events, kind])?)?[0])
        })?;
        println!("| {threads} threads, {kind} | {:.1} |", rate / 1e6);
    }
    let (trace, contract) = (tools.scratch("bench.jsonl"), tools.scratch("bench.contract"));
    shell::run(
        Command::new(&tools.measure)
            .args(["trace", &TRACE_EVENTS.to_string()])
            .stdout(File::create(&trace)?),
    )?;
    std::fs::write(&contract, super::budget::CONTRACT)?;
    let seconds = median_of_five(|| {
        let start = Instant::now();
        shell::output(
            Command::new(&tools.contractmon).args(["replay", "-c"]).arg(&contract).arg(&trace),
        )?;
        Ok(start.elapsed().as_secs_f64())
    })?;
    println!("| `replay`, 8 threads | {:.1} |", f64::from(TRACE_EVENTS) / seconds / 1e6);
    Ok(std::fs::remove_file(trace)?)
}

pub(super) fn memory(tools: &Tools) -> Result<()> {
    heading(
        "Memory",
        &["Million events", "Seconds", "ns for each", "Detector state", "Peak resident"],
    );
    // 17 million calls are 51 million of these events.
    for millions in [10, 51, 100] {
        let [seconds, before, after] =
            numbers(&tools.measure(&["churn", &format!("{millions}000000")])?)?;
        let each = seconds * 1e3 / f64::from(millions);
        println!(
            "| {millions} | {seconds:.1} | {each:.0} | {:.1} MiB | {:.1} MiB |",
            (after - before) / 1024.0,
            after / 1024.0
        );
    }
    Ok(())
}
