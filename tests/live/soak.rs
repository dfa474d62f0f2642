//! Correct programs, again and again on a busy machine: not one report.

use std::process::Command;

use crate::{
    support::{Outcome, Process, Program},
    watching::Case,
};

const RUNS: usize = 200;

/// One monitor follows a script that starts the program afresh each time. Returns the events lost.
#[track_caller]
fn soak(case: &Case) -> u64 {
    let program = case.command();
    let script =
        format!("i=0; while [ $i -lt {RUNS} ]; do \"$@\" >/dev/null || exit 3; i=$((i + 1)); done");
    let mut run = case.monitor("run");
    run.args(["--", "sh", "-c", &script, "sh"]).arg(program.get_program()).args(program.get_args());
    let outcome = Outcome::of(&mut run);
    outcome.assert_clean();
    outcome.summary()["lost"].as_u64().unwrap()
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

fn hog() -> Process {
    Process::start(&mut Command::new(Program::new("programs/hog.c").build()))
}

#[test]
fn correct_twins_beside_a_cpu_hog() {
    let _hog = hog();
    twins().iter().for_each(|twin| _ = soak(twin));
}

#[test]
fn correct_twins_with_a_ring_that_overflows() {
    let _hog = hog();
    for twin in twins() {
        assert_ne!(soak(&twin.flag("--ring-kib=32")), 0, "{:?} never overflowed", twin.program);
    }
}
