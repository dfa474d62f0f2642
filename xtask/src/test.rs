//! Runs the tests: those of `cargo test`, then the suites that need root or other tools.
//!
//! A slow test is marked `#[ignore = "slow: why"]`, and only `--full` runs it.

use std::{fs, num::NonZero, path::PathBuf, process::Command, time::Instant};

use anyhow::{Context, Result, ensure};

use crate::{shell, vm};

/// The test targets that `cargo test` leaves out.
const SUITES: &[&str] = &["live", "language", "check", "service", "java", "prove"];

/// Most tests spend much of their time waiting for the kernel or for another process.
const TESTS_PER_CPU: usize = 2;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Run only this suite
    #[arg(long, value_parser = SUITES.to_vec())]
    suite: Option<String>,
    /// Add the slow tests, such as the soak and the compiler matrices, and those of --vm
    #[arg(long)]
    full: bool,
    /// Run only what --full adds; the quick tests must have run, since they build what the VM runs
    #[arg(long, requires = "full")]
    skip_quick: bool,
    /// Then run the live tests that depend on the kernel again on Debian's 6.1, in QEMU
    #[arg(long)]
    vm: bool,
    /// Passed to the test binaries, such as a name to filter by
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    test_args: Vec<String>,
}

impl Args {
    fn wants(&self, suite: &str) -> bool {
        self.suite.as_deref().is_none_or(|only| only == suite)
    }

    /// Makes a test binary run the tests that were asked for.
    fn select<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        if std::env::var_os("RUST_TEST_THREADS").is_none() {
            let cpus = std::thread::available_parallelism().map_or(1, NonZero::get);
            command.env("RUST_TEST_THREADS", (cpus * TESTS_PER_CPU).to_string());
        }
        if self.full {
            command.arg(if self.skip_quick { "--ignored" } else { "--include-ignored" });
        }
        command.args(&self.test_args)
    }
}

/// The parts of a run. One that fails does not keep the others from running.
#[derive(Default)]
struct Stages {
    summary: Vec<String>,
    failed: Vec<&'static str>,
}

impl Stages {
    fn run(&mut self, name: &'static str, stage: impl FnOnce() -> Result<()>) {
        let start = Instant::now();
        let outcome = stage();
        if let Err(error) = &outcome {
            eprintln!("error: {error:#}");
            self.failed.push(name);
        }
        let verdict = if outcome.is_ok() { "ok" } else { "FAILED" };
        self.summary.push(format!("{name:<12}{verdict:<8}{:>5} s", start.elapsed().as_secs()));
    }

    fn finish(self) -> Result<()> {
        eprintln!("\n{}", self.summary.join("\n"));
        ensure!(self.failed.is_empty(), "tests failed in: {}", self.failed.join(", "));
        Ok(())
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    install_packages()?;
    let wanted: Vec<&str> = SUITES.iter().copied().filter(|suite| args.wants(suite)).collect();
    let binaries = build_suites(&wanted)?;
    let mut stages = Stages::default();
    if args.suite.is_none() {
        let mut cargo = shell::cargo();
        cargo.args(["test", "--locked", "--no-fail-fast"]);
        // No example in the documentation is slow.
        cargo.args(args.skip_quick.then_some("--tests")).arg("--");
        stages.run("cargo test", || shell::run(args.select(&mut cargo)));
    }
    for (suite, binary) in wanted.into_iter().zip(binaries) {
        stages.run(suite, || shell::run(args.select(&mut shell::as_root(binary))));
    }
    if args.vm || (args.full && args.wants("live")) {
        let live = &build_suites(&["live"])?[0];
        let tests = vm::select(live, &args.test_args)?;
        // A filter that is given with `--full` may well name a test that is not for the VM.
        if args.vm || !tests.is_empty() {
            stages.run("VM", || vm::run(live, &tests));
        }
    }
    stages.finish()
}

fn install_packages() -> Result<()> {
    let mut lists = String::new();
    for list in fs::read_dir(shell::root().join("xtask/packages"))? {
        lists += &fs::read_to_string(list?.path())?;
        lists.push('\n');
    }
    shell::install(
        &lists
            .lines()
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
            .collect::<Vec<_>>(),
    )
}

/// The test binary of each suite. They are built as the user, so that only the tests run as root.
fn build_suites(suites: &[&str]) -> Result<Vec<PathBuf>> {
    let mut build = shell::cargo();
    build.args(["test", "--locked", "--no-run", "--message-format=json-render-diagnostics"]);
    build.args(suites.iter().map(|suite| format!("--test={suite}")));
    let messages = shell::output(&mut build)?;
    let binary_of = |suite: &&str| {
        let executable = messages.lines().find_map(|line| {
            let message: serde_json::Value = serde_json::from_str(line).ok()?;
            let is_wanted = message["target"]["name"] == *suite;
            Some(PathBuf::from(message["executable"].as_str().filter(|_| is_wanted)?))
        });
        executable.with_context(|| format!("cargo built no test binary for {suite}"))
    };
    suites.iter().map(binary_of).collect()
}
