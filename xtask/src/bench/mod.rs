//! Benchmarks. Each prints a Markdown table; a ratio's two sides are always measured in one run.

mod alternating;
mod budget;
mod crowded;
mod jvm;
mod libraries;
mod memcached;
mod offline;
mod peers;
mod probes;
mod servers;
mod strikes;
mod tools;

use anyhow::Result;

use self::tools::Tools;
use crate::shell;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Section {
    /// What a call into SQLite, libc or GLib costs under its pack, against bpftrace
    Libraries,
    /// What one watched call costs, against bpftrace and against empty probes
    Calls,
    /// What stacks add to a hot call, in the program and in the monitor
    Stacks,
    /// Two threads flat out, and an idle watch
    Drain,
    /// Throughput lost at the default budget
    Budget,
    /// The share of a bug's strikes that are seen at the default budget
    Strikes,
    /// Throughput lost when the program or the monitor is short of CPU time
    Crowded,
    /// Coverage and cost of every pack that fits, on haproxy, MariaDB, unbound and GStreamer
    Servers,
    /// memcached under load
    Memcached,
    /// The same workloads and bugs under other tools
    Peers,
    /// A whole program under `run`, and under other tools
    Run,
    /// The share of exported functions that get a cheap probe
    Cheap,
    /// The speed of the detector and of replay
    Detector,
    /// Memory, with ever new keys, locks and threads
    Memory,
    /// A watched call in a JVM, and what attaching costs Tomcat
    Jvm,
}

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The default is all
    #[arg(value_enum)]
    sections: Vec<Section>,
    /// For each workload that is watched at the default budget
    #[arg(long, default_value_t = 30.0)]
    seconds: f64,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    shell::install(&[
        "gcc",
        "g++",
        "bpftrace",
        "valgrind",
        "memcached",
        "libsqlite3-dev",
        "libglib2.0-dev",
        "pkgconf",
    ])?;
    let tools = Tools::build()?;
    let all = <Section as clap::ValueEnum>::value_variants();
    for section in if args.sections.is_empty() { all } else { &args.sections } {
        match section {
            Section::Libraries => libraries::run(&tools),
            Section::Calls => probes::calls(&tools),
            Section::Stacks => probes::stacks(&tools),
            Section::Drain => probes::drain(&tools),
            Section::Budget => budget::run(&tools, args.seconds),
            Section::Strikes => strikes::run(&tools, args.seconds),
            Section::Crowded => crowded::run(&tools, args.seconds),
            Section::Servers => servers::run(&tools, args.seconds),
            Section::Run => peers::whole_runs(&tools),
            Section::Memcached => memcached::run(&tools, args.seconds),
            Section::Peers => peers::run(&tools),
            Section::Cheap => offline::cheap(&tools),
            Section::Detector => offline::detector(&tools),
            Section::Jvm => jvm::run(&tools, args.seconds),
            Section::Memory => offline::memory(&tools),
        }?;
    }
    Ok(())
}

fn heading(title: &str, columns: &[&str]) {
    println!("\n## {title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The first `N` numbers of a line.
fn numbers<const N: usize>(line: &str) -> Result<[f64; N]> {
    let numbers: Vec<f64> =
        line.split_whitespace().take(N).map(str::parse).collect::<Result<_, _>>()?;
    numbers.try_into().map_err(|_| anyhow::anyhow!("expected {N} numbers, got {line:?}"))
}
