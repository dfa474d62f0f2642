//! Correct programs, again and again on a busy machine: not one report.

use std::{process::Command, thread::sleep, time::Duration};

use rustix::process::Signal;

use crate::{
    support::{Outcome, Process, Program, wait_until},
    watching::Case,
};

const RUNS: usize = 200;

/// One monitor follows a script that starts the program afresh each time.
fn repeating(case: &Case, runs: usize) -> Command {
    let program = case.command();
    let script =
        format!("i=0; while [ $i -lt {runs} ]; do \"$@\" >/dev/null || exit 3; i=$((i + 1)); done");
    let mut run = case.monitor("run");
    run.args(["--", "sh", "-c", &script, "sh"]).arg(program.get_program()).args(program.get_args());
    run
}

fn repeat(case: &Case, runs: usize) -> Outcome {
    Outcome::of(&mut repeating(case, runs))
}

/// The monitor is stopped for most of the time, so that it cannot keep up however fast it is.
fn repeat_with_stops(case: &Case, runs: usize) -> Outcome {
    let mut monitor = Process::start(&mut repeating(case, runs));
    // The kernel gives up loading eBPF for a process that has a signal waiting.
    wait_until("the script has started", || monitor.has_child());
    while monitor.is_running() {
        for (signal, milliseconds) in [(Signal::STOP, 30), (Signal::CONT, 20)] {
            monitor.signal(signal);
            sleep(Duration::from_millis(milliseconds));
        }
    }
    monitor.finish()
}

fn twins() -> Vec<Case> {
    let plain = [
        "account.c",
        "coord03.c",
        "coord04.c",
        "local.c",
        "nasa.c",
        "link_manager.c",
        "lucky.c",
        "junk.c",
        "string_keys.c",
    ];
    let lists =
        (1..=4).map(|clause| Case::new("array_list.cpp").built_with(&format!("-DCLAUSE={clause}")));
    plain
        .map(Case::new)
        .into_iter()
        .chain(lists)
        .chain([Case::sqlite()])
        .map(|case| case.fixed().rounds(5))
        .collect()
}

/// Each kind of synchronisation, and each way to leave a call or pass a key.
fn other_twins() -> Vec<Case> {
    let kinds = ["primitives.c", "wrappers.cpp"].into_iter().flat_map(|source| {
        let case = Case::new(source).contract("lucky.contract");
        let listed = Outcome::of(&mut case.fixed().command()).stdout;
        listed.lines().map(|kind| case.argument(kind)).collect::<Vec<_>>()
    });
    let unwinding = ["exception", "longjmp", "cancellation", "fiber", "backtrace"]
        .map(|way| Case::new("unwinding.cpp").contract("account.contract").argument(way));
    let tricks = ["-DFIBERS", "-DALTERNATE_STACK"]
        .map(|trick| Case::new("tricks.c").contract("account.contract").built_with(trick));
    let plain = ["accessors.c", "optimised.c", "panics.rs"].map(Case::new);
    kinds.chain(unwinding).chain(tricks).chain(plain).map(|case| case.fixed()).collect()
}

fn hog() -> Process {
    Process::start(&mut Command::new(Program::new("programs/hog.c").build()))
}

#[test]
#[ignore = "slow: the soak"]
fn correct_twins_beside_a_cpu_hog() {
    let _hog = hog();
    twins().iter().for_each(|twin| repeat(twin, RUNS).assert_clean());
}

#[test]
#[ignore = "slow: the soak"]
fn correct_twins_with_a_ring_that_overflows() {
    let _hog = hog();
    for twin in twins() {
        let outcome = repeat_with_stops(&twin.rounds(500).flag("--ring-kib=32"), 10);
        outcome.assert_clean();
        assert_ne!(outcome.summary()["lost"], 0, "{:?} never overflowed", twin.program);
    }
}

/// There are so many that each gets only a few runs, unless `SOAK_RUNS` asks for more.
#[test]
#[ignore = "slow: the soak"]
fn twins_of_primitives_and_unwinding() {
    let runs = std::env::var("SOAK_RUNS").map_or(3, |runs| runs.parse().unwrap());
    let _hog = hog();
    for twin in other_twins() {
        repeat(&twin, runs).assert_clean();
        let overflowing = repeat(&twin.flag("--ring-kib=32"), runs);
        assert!(overflowing.status == 0 && overflowing.findings().is_empty(), "{overflowing:#?}");
    }
}
