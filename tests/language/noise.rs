//! `run --noise`. How much it helps is measured by `cargo xtask bench-noise`.

use std::process::Command;

use rustix::process::Signal;

use crate::{
    scene::program,
    support::{Outcome, Process, contractmon, fixture},
};

fn run(flags: &[&str]) -> Command {
    let mut command = contractmon();
    command.args(["run", "--format=json", "-c"]).arg(fixture("language/programs/rare.contract"));
    command.args(flags).arg("--");
    command
}

#[test]
fn noise_cannot_make_a_correct_program_go_wrong() {
    let outcome = Outcome::of(run(&["--noise"]).arg(program("rare").build()).arg("twin"));
    outcome.assert_clean();
    outcome.assert_says(0, &["overdrawn 0 ", "--noise-seed"]);
}

/// The microseconds that each of 64 first calls took, and each of the last calls after them.
fn durations(flags: &[&str]) -> [Vec<u64>; 2] {
    let outcome = Outcome::of(run(flags).arg(program("timed").build()).arg("64"));
    assert_eq!(outcome.status, 0, "{outcome:#?}");
    let column = |index| {
        let cells = outcome.stdout.lines().map(|line| line.split(' ').nth(index).unwrap());
        cells.map(|cell| cell.parse().unwrap()).collect()
    };
    [column(0), column(1)]
}

/// A busy machine can only lengthen a call, so each is taken at its shortest of a few runs.
fn shortest(flags: &[&str]) -> [Vec<u64>; 2] {
    let runs = [durations(flags), durations(flags), durations(flags)];
    [0, 1].map(|column| {
        (0..64).map(|call| runs.iter().map(|run| run[column][call]).min().unwrap()).collect()
    })
}

#[test]
fn only_the_last_call_is_delayed_and_the_seed_says_by_how_much() {
    let distance = |one: &[u64], other: &[u64]| -> u64 {
        one.iter().zip(other).map(|(one, other)| one.abs_diff(*other)).sum()
    };
    let [quiet_first, quiet_last] = shortest(&[]);
    let [first, last] = shortest(&["--noise", "--noise-seed=1"]);
    let [_, again] = shortest(&["--noise", "--noise-seed=1"]);
    let [_, other] = shortest(&["--noise", "--noise-seed=2"]);
    assert!(
        distance(&last, &quiet_last) > 3 * distance(&first, &quiet_first),
        "{first:?} {last:?}"
    );
    assert!(distance(&last, &other) > 2 * distance(&last, &again), "{last:?} {again:?} {other:?}");
}

#[test]
fn the_program_outlives_a_monitor_that_is_killed_amid_the_delays() {
    let monitor = Process::start(run(&["--noise"]).arg(program("timed").build()).arg("0"));
    monitor.wait_for("running");
    monitor.signal(Signal::KILL);
    monitor.finish().assert_says(137, &["finished"]);
}

#[test]
fn only_run_has_noise() {
    for subcommand in ["attach", "serve"] {
        Outcome::of(contractmon().args([subcommand, "--noise"]))
            .assert_says(2, &["unexpected argument '--noise'"]);
    }
}
