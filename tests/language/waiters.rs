//! Threads whose wait began unseen, or ends in a way that no probe shows.

use std::process::Command;

use crate::{
    scene::program,
    support::{Outcome, Process, Scratch, contractmon},
};

const DESCRIPTIONS: &str =
    "lock spin: spin_lock(L) .. spin_unlock(L); sync queue: push(Q) -> pop(Q);";

fn monitor(subcommand: &str, clause: &str, scratch: &Scratch) -> Command {
    let contract = scratch.write("c.contract", format!("{clause}{DESCRIPTIONS}"));
    let mut command = contractmon();
    command.args([subcommand, "--format=json", "--budget=off", "-c"]).arg(contract);
    command
}

fn attach(clause: &str, way: &str, mode: &str) -> Outcome {
    let scratch = Scratch::new();
    let mut target = Process::start(Command::new(program("waiters").build()).args([way, mode]));
    target.wait_for("waiting");
    let monitor =
        Process::start(monitor("attach", clause, &scratch).arg(format!("--pid={}", target.pid())));
    monitor.wait_for("attached");
    target.send("\n");
    assert_eq!(target.finish().status, 0);
    monitor.finish()
}

#[test]
fn a_wait_that_began_before_the_attach_causes_no_report() {
    for (clause, way, verdict) in [
        ("guarded job: touch() by mutex;", "condition", "job observed"),
        ("guarded job: touch() by spin;", "spin", "job observed"),
        ("serial job: writes touch(J);", "spin", "job predicted"),
        ("serial job: writes touch(J);", "queue", "job predicted"),
    ] {
        let twin = attach(clause, way, "twin");
        assert!(twin.status == 0 && twin.findings().is_empty(), "{way}: {twin:#?}");
        assert_eq!(attach(clause, way, "bug").verdicts(), [verdict], "{way}");
    }
}

#[test]
fn a_thread_cancelled_in_a_wait_has_the_mutex_again() {
    let (scratch, built) = (Scratch::new(), program("waiters").flags("-DCANCELLED").build());
    for clause in ["guarded job: touch() by mutex;", "serial job: writes touch(J);"] {
        let twin =
            Outcome::of(monitor("run", clause, &scratch).arg(&built).args(["condition", "twin"]));
        assert!(twin.status == 0 && twin.findings().is_empty(), "{twin:#?}");
        assert_ne!(twin.summary()["contracts"][0]["targets"], 0);
    }
}
