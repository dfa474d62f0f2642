//! What probes cost with the budget off.

use std::{path::Path, process::Command, time::Duration};

use anyhow::{Context, Result, ensure};

use super::{
    heading, median, numbers,
    tools::{Running, Tools},
};
use crate::shell;

const SOURCE: &str = "xtask/programs/calls.c";
const ROUNDS: u64 = 41;
const CALLS: u64 = 5000;

fn contract(function: &str) -> String {
    format!("fn {function}(i64) -> i64; contract c: {function}(K) unused(K) <- {function}(K);")
}

fn start(program: &Path) -> Result<Running> {
    Running::until(&mut Command::new(program), "ready")
}

/// The microseconds that a call takes in each of the other copies, beyond what it takes in the first.
fn added_times(copies: &mut [Running; 4], function: &str) -> Result<[f64; 3]> {
    let [alone, others @ ..] = times(copies, function)?;
    Ok(others.map(|time| time - alone))
}

/// The microseconds that a call takes in each copy.
fn times<const N: usize>(copies: &mut [Running; N], function: &str) -> Result<[f64; N]> {
    let mut times = [(); N].map(|()| Vec::new());
    for _ in 0..ROUNDS {
        for (copy, times) in copies.iter_mut().zip(&mut times) {
            times.push(numbers::<1>(&copy.ask(&format!("{function} {CALLS} 1"))?)?[0] / 1000.0);
            std::thread::sleep(Duration::from_millis(5));
        }
    }
    Ok(times.map(median))
}

fn cpu_seconds(process: &Running) -> Result<f64> {
    let mut threads = std::fs::read_dir(format!("/proc/{}/task", process.pid()))?;
    threads.try_fold(0.0, |sum, thread| {
        let schedule = std::fs::read_to_string(thread?.path().join("schedstat"))?;
        Ok(sum + numbers::<1>(&schedule)?[0] * 1e-9)
    })
}

pub(super) fn calls(tools: &Tools) -> Result<()> {
    let plain = shell::compile(SOURCE, "calls", "")?;
    // The kernel would apply the peer's uretprobe to any other probed process of the same file.
    let peers_copy = shell::compile(SOURCE, "calls-for-peer", "")?;
    let by_pointer = shell::compile(SOURCE, "calls-by-pointer", "-DBY_POINTER")?;
    heading(
        "One watched call",
        &[
            "First instruction",
            "Exit seen by",
            "contractmon adds",
            "Compared with",
            "It adds",
            "Ratio",
            "Ratio, monitor on another core",
        ],
    );
    for (function, peer_name) in [("stepped", "bpftrace, counting"), ("emulated", "empty probes")] {
        // Four copies, asked in turn: unwatched, under the peer, and watched in both ways.
        let mut copies = [start(&plain)?, start(&peers_copy)?, start(&by_pointer)?, start(&plain)?];
        let _peer = match function {
            "stepped" => tools.bpftrace(copies[1].pid(), &peers_copy, &[function])?,
            _ => Running::until(
                Command::new(&tools.measure).args([
                    "empty",
                    &copies[1].pid().to_string(),
                    function,
                ]),
                "attached",
            )?,
        };
        let monitors =
            [2, 3].map(|copy| tools.attach(copies[copy].pid(), &contract(function), "off"));
        let monitors = monitors.into_iter().collect::<Result<Vec<_>>>()?;
        let [theirs, ours @ ..] = added_times(&mut copies, function)?;
        // The scheduler often wakes the monitor on the core that the program is using.
        copies.iter().try_for_each(|copy| copy.pin(0))?;
        monitors.iter().try_for_each(|monitor| monitor.pin(1))?;
        let [theirs_apart, ours_apart @ ..] = added_times(&mut copies, function)?;
        for (index, (monitor, exit)) in
            monitors.into_iter().zip(["uretprobe", "return site"]).enumerate()
        {
            let summary = monitor.stop()?;
            ensure!(
                summary["contracts"][0]["spoilers"] == 2 * ROUNDS * CALLS,
                "calls were missed: {summary}"
            );
            let ours = ours[index];
            println!(
                "| {function} | {exit} | {ours:.2} µs | {peer_name} | {theirs:.2} µs | {:.2} | {:.2} |",
                ours / theirs,
                ours_apart[index] / theirs_apart
            );
        }
    }
    Ok(())
}

pub(super) fn stacks(tools: &Tools) -> Result<()> {
    let program = shell::compile(SOURCE, "calls", "")?;
    let mut copies = [start(&program)?, start(&program)?, start(&program)?];
    let contract = contract("emulated");
    let mut bare = tools.attach_command(copies[1].pid(), &contract, &["--budget", "off"])?;
    let monitors = [
        Running::until(bare.env("CONTRACTMON_NO_STACKS", "1"), "attached")?,
        tools.attach(copies[2].pid(), &contract, "off")?,
    ];
    copies.iter().try_for_each(|copy| copy.pin(0))?;
    monitors.iter().try_for_each(|monitor| monitor.pin(1))?;
    // The first pass names the stacks, and touches the ring's pages.
    times(&mut copies, "emulated")?;
    let before = [cpu_seconds(&monitors[0])?, cpu_seconds(&monitors[1])?];
    let [alone, without, with] = times(&mut copies, "emulated")?;
    let own_time = |index: usize| -> Result<f64> {
        Ok((cpu_seconds(&monitors[index])? - before[index]) * 1e6 / (ROUNDS * CALLS) as f64)
    };
    let rows =
        [("program", without - alone, with - alone), ("monitor", own_time(0)?, own_time(1)?)];
    for monitor in monitors {
        let summary = monitor.stop()?;
        let calls = &summary["contracts"][0]["spoilers"];
        ensure!(*calls == 2 * ROUNDS * CALLS, "calls were missed: {summary}");
    }
    heading("Stacks", &["Time for each call", "Without stacks", "With stacks", "Added"]);
    let hot_call = without - alone;
    for (whose, without, with) in rows {
        let added = 100.0 * (with - without) / hot_call;
        println!("| The {whose}'s | {without:.2} µs | {with:.2} µs | {added:.1}% |");
    }
    Ok(())
}

pub(super) fn drain(tools: &Tools) -> Result<()> {
    const IDLE: Duration = Duration::from_secs(20);
    let mut program = start(&shell::compile(SOURCE, "calls", "")?)?;
    heading("Draining the ring", &["Case", "Result"]);
    let monitor = tools.attach(program.pid(), &contract("emulated"), "off")?;
    let [nanoseconds] = numbers(&program.ask("emulated 2000000 2")?)?;
    let status = std::fs::read_to_string(format!("/proc/{}/status", monitor.pid()))?;
    let resident = numbers::<1>(status.split("VmRSS:").nth(1).context("no VmRSS")?)?[0] / 1024.0;
    let summary = monitor.stop()?;
    let rate = 4000.0 / nanoseconds;
    println!(
        "| Two threads flat out | {} of {} events lost, at {rate:.2} million a second; {resident:.0} MiB resident |",
        summary["lost"], summary["events"]
    );

    let monitor = tools.attach(program.pid(), &contract("emulated"), "2%")?;
    std::thread::sleep(Duration::from_secs(2));
    let before = cpu_seconds(&monitor)?;
    std::thread::sleep(IDLE);
    println!(
        "| An idle watch | {:.3}% of a core |",
        100.0 * (cpu_seconds(&monitor)? - before) / IDLE.as_secs_f64()
    );
    Ok(())
}
