//! The measurements that need the library itself. `cargo xtask bench` runs them.

mod streams;

use std::{collections::BTreeMap, io::Write, path::Path, sync::Arc, time::Instant};

use anyhow::{Context, Result, bail, ensure};
use contractmon::{
    analysis::Analysis,
    binary::{
        Binary, DebugSearch, SymbolKind,
        callers::{Sought, find_uses},
        code::{Step, step_of},
        flow::Body,
        slide::{Rules, Wanted, slide},
    },
    contract::Contracts,
    detect::Options,
    trace::{Event, Writer},
};

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["detector", threads, events, kind] => {
            detector(threads.parse()?, events.parse()?, kind == "buggy")
        }
        ["churn", events] => churn(events.parse()?),
        ["trace", events] => trace(events.parse()?),
        ["cheap", library] => cheap(library.as_ref()),
        ["empty", pid, function] => {
            Ok(contractmon::probe::with_empty_probes(pid.parse()?, function, || {
                println!("attached");
                std::io::stdin().lines().for_each(drop);
            })?)
        }
        _ => bail!("run this through `cargo xtask bench`"),
    }
}

fn analysis() -> Result<Analysis> {
    Ok(Analysis::new(Arc::new(Contracts::from_text(streams::CONTRACT)?), Options::default()))
}

/// Prints events a second.
fn detector(threads: u64, events: u64, is_buggy: bool) -> Result<()> {
    let mut analysis = analysis()?;
    let start = Instant::now();
    streams::steady(threads, events, is_buggy, &mut |event| analysis.apply(event));
    let summary = analysis.summary();
    ensure!(
        (summary.findings > 0) == is_buggy && summary.contracts[0].targets > events / 20,
        "{summary:?}"
    );
    println!("{}", summary.events as f64 / start.elapsed().as_secs_f64());
    Ok(())
}

/// Prints seconds, then peak resident KiB before and after.
fn churn(events: u64) -> Result<()> {
    let peak = || -> Result<String> {
        let status = std::fs::read_to_string("/proc/self/status")?;
        Ok(status
            .split("VmHWM:")
            .nth(1)
            .and_then(|rest| rest.split_whitespace().next())
            .context("no VmHWM")?
            .to_owned())
    };
    let mut analysis = analysis()?;
    let (before, start) = (peak()?, Instant::now());
    streams::churning(events, &mut |event| analysis.apply(event));
    let summary = analysis.summary();
    ensure!(summary.findings == 0 && summary.evictions > 0, "{summary:?}");
    println!("{} {before} {}", start.elapsed().as_secs_f64(), peak()?);
    Ok(())
}

fn trace(events: u64) -> Result<()> {
    let mut output = std::io::BufWriter::new(std::io::stdout().lock());
    let mut writer = Writer::new(&mut output)?;
    let mut outcome = Ok(());
    streams::steady(8, events, false, &mut |event: Event| {
        if outcome.is_ok() {
            outcome = writer.write(&event);
        }
    });
    Ok(outcome.and(output.flush())?)
}

/// Prints how many exported functions there are; how many get an emulated entry probe that reads the
/// first argument; and how many more get one on their callers, if the program calls them directly.
fn cheap(library: &Path) -> Result<()> {
    let binary = Binary::open(library, &DebugSearch::default())?;
    let mut functions: BTreeMap<u64, Vec<&str>> = BTreeMap::new();
    for symbol in binary
        .functions()
        .filter(|symbol| symbol.is_exported && symbol.kind == SymbolKind::Function)
    {
        functions.entry(symbol.address).or_default().push(&symbol.name);
    }
    let sought: Vec<_> = functions
        .iter()
        .map(|(&address, names)| Sought { address: Some(address), exported_as: names })
        .collect();
    let rules = Rules {
        wanted: &[Wanted { register: contract_common::arch::ARGUMENTS[0], bytes: 8 }],
        ..Rules::default()
    };
    let (mut inside, mut at_calls) = (0, 0);
    for ((&address, names), uses) in functions.iter().zip(find_uses(&binary, &sought)) {
        let landing = Body::at(&binary, address).and_then(|body| slide(&body, address, rules));
        let has_versions = binary.functions().any(|other| {
            other.is_exported && other.address != address && names.contains(&&*other.name)
        });
        if landing.is_some_and(|landing| landing.step == Step::Emulated) {
            inside += 1;
        } else if !uses.escapes
            && !has_versions
            && uses.calls.iter().all(|call| step_of(call) == Some(Step::Emulated))
        {
            at_calls += 1;
        }
    }
    println!("{} {inside} {at_calls}", functions.len());
    Ok(())
}
