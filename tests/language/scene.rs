//! Watches one scene of a program that is built on `scenes.h`.

use std::{ffi::OsStr, path::Path};

use crate::support::{Outcome, Program, Scratch, contractmon};

pub(crate) fn program(name: &str) -> Program {
    Program::new(&format!("language/programs/{name}.c")).flags("-std=gnu2x")
}

/// Runs the scene, and checks that a replay of its recording agrees.
#[track_caller]
pub(crate) fn watch(
    contract: impl AsRef<OsStr>,
    program: &Path,
    scene: &str,
    mode: &str,
) -> Outcome {
    let scratch = Scratch::new();
    let trace = scratch.path("trace.jsonl");
    let mut run = contractmon();
    run.args(["run", "--format=json", "-c"]).arg(&contract).arg("--record").arg(&trace);
    let live = Outcome::of(run.arg("--").arg(program).args([scene, mode]));
    assert!(!live.stderr.contains("failed: "), "{scene} {mode}: {live:#?}");
    let replayed = Outcome::of(
        contractmon().args(["replay", "--format=json", "-c"]).arg(&contract).arg(&trace),
    );
    assert_eq!(replayed.verdicts(), live.verdicts(), "{scene} {mode}: {replayed:#?}");
    live
}

/// The bug gives just these verdicts. Its twin is silent, though those clauses were checked.
#[track_caller]
pub(crate) fn assert_twins(
    contract: impl AsRef<OsStr>,
    program: &Path,
    scene: &str,
    verdicts: &[&str],
) -> Outcome {
    let twin = watch(&contract, program, scene, "twin");
    assert!(twin.status == 0 && twin.findings().is_empty(), "{scene}: {twin:#?}");
    for (name, _) in verdicts.iter().filter_map(|verdict| verdict.split_once(' ')) {
        assert_ne!(tally(&twin, name), 0, "{scene}: {name} never ran: {twin:#?}");
    }
    let bug = watch(&contract, program, scene, "bug");
    assert!(bug.status == 66 && bug.verdicts() == verdicts, "{scene}: {bug:#?}");
    bug
}

/// The first of the clause's two counts.
pub(crate) fn tally(outcome: &Outcome, clause: &str) -> u64 {
    let summary = outcome.summary();
    let mut clauses = summary["contracts"].as_array().unwrap().iter();
    clauses.find(|counts| counts["name"] == clause).unwrap()["targets"].as_u64().unwrap()
}
