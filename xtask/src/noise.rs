//! Measures how much more often a rare bug is observed with `run --noise`.

use std::{path::Path, process::Command};

use anyhow::{Context, Result, ensure};

use crate::shell::{self, root};

/// As in `rare.c`.
const TRIALS_PER_RUN: u32 = 200;
const GOAL: f64 = 10.0;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Runs of the program with noise, and as many without
    #[arg(long, default_value_t = 25, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    runs: u32,
    /// Measure this contractmon, and do not build one
    #[arg(long, value_name = "FILE")]
    binary: Option<std::path::PathBuf>,
}

#[derive(Default)]
struct Counts {
    observed: u32,
    /// By the program's own count.
    overdrawn: u32,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    shell::install(&["gcc", "libc6-dev"])?;
    let monitor = args.binary.clone().map_or_else(shell::release_binary, Ok)?;
    let (source, program) =
        (root().join("tests/language/programs/rare.c"), shell::target_dir().join("rare"));
    shell::run(
        Command::new("gcc").args(["-g", "-O2", "-pthread", "-o"]).arg(&program).arg(&source),
    )?;
    let contract = source.with_extension("contract");
    let (mut quiet, mut noisy) = (Counts::default(), Counts::default());
    // In turns, so that a change in the machine's load touches both alike.
    for seed in 0..args.runs {
        quiet.add_run(&monitor, &contract, &program, &[])?;
        noisy.add_run(
            &monitor,
            &contract,
            &program,
            &["--noise", &format!("--noise-seed={seed}")],
        )?;
    }
    let trials = args.runs * TRIALS_PER_RUN;
    for (name, Counts { observed, overdrawn }) in
        [("without noise", &quiet), ("with noise", &noisy)]
    {
        let share = f64::from(*observed) / f64::from(trials) * 100.0;
        println!(
            "{name:14} {observed:5} observed in {trials} trials ({share:.2}%); the program went wrong in {overdrawn}"
        );
    }
    let gain = f64::from(noisy.observed) / f64::from(quiet.observed.max(1));
    let at_least = if quiet.observed == 0 { "at least " } else { "" };
    println!("noise makes it {at_least}{gain:.1} times as frequent; the goal is {GOAL}");
    Ok(())
}

impl Counts {
    fn add_run(
        &mut self,
        monitor: &Path,
        contract: &Path,
        program: &Path,
        flags: &[&str],
    ) -> Result<()> {
        let mut command = shell::as_root(monitor);
        command.args(["run", "--evidence=observed", "-c"]).arg(contract).args(flags);
        let output = command.arg("--").arg(program).arg("bug").output()?;
        let (printed, report) =
            (String::from_utf8(output.stdout)?, String::from_utf8(output.stderr)?);
        ensure!(matches!(output.status.code(), Some(0 | 66)), "{command:?} failed:\n{report}");
        let number_after =
            |text: &str, words| text.split_once(words)?.1.split(' ').next()?.parse::<u32>().ok();
        self.observed += number_after(&report, "VIOLATED: ").unwrap_or(0);
        self.overdrawn +=
            number_after(&printed, "overdrawn ").context("the program printed no count")?;
        Ok(())
    }
}
