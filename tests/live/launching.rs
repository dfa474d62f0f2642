//! What `run` holds still, what it passes on, and what it says of the rest.

use rustix::process::Signal;

use crate::{
    support::{Process, Scratch, wait_until},
    watching::Case,
};

fn launched(mode: &str) -> Case {
    Case::new("launched.c").contract("account.contract").argument(mode)
}

#[test]
fn a_child_that_another_thread_starts_is_not_missed_in_silence() {
    let mut run = Process::start(launched("thread").run_command().env("WAIT", "1"));
    run.wait_for("ready");
    // With the monitor stopped, the child is sure to end first.
    run.signal(Signal::STOP);
    let status = format!("/proc/{}/status", run.pid());
    wait_until("it stops", || std::fs::read_to_string(&status).unwrap().contains("(stopped)"));
    run.send("\n");
    run.wait_for("the child has ended");
    run.signal(Signal::CONT);
    let outcome = run.finish();
    outcome.assert_says(0, &["ended before its probes were in"]);
    assert_eq!(outcome.summary()["contracts"][0]["verdict"], "inconclusive");

    let held = launched("main").run().summary()["contracts"][0].clone();
    assert_eq!((&held["verdict"], &held["targets"]), (&"clean".into(), &2.into()));
}

#[test]
fn real_time_signals_pass_through_the_tracer() {
    const SIGRTMAX: i32 = 64;
    launched("realtime").run().assert_says(128 + SIGRTMAX, &["got real-time signal 3"]);
}

#[test]
fn a_warning_that_is_also_a_reason_is_printed_once() {
    let scratch = Scratch::new();
    let clause = "contract rate: X = get_rate(A) set_balance(A, X) <- set_balance(A);";
    let case = launched("main").contract(scratch.write("rate.contract", clause));
    let case = case.flag("--format=text");
    let to_file = case.flag(format!("--output={}", scratch.path("report").display()));
    for outcome in [case.run(), to_file.run()] {
        let count = outcome.stderr.matches("the result of `get_rate` cannot be read").count();
        assert_eq!(count, 1, "{outcome:#?}");
    }
}
