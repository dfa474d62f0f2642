//! Async tasks and fibers are the unit of a target, not the threads that run them.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;

use crate::{
    support::{Outcome, Process, Scratch, contractmon},
    watching::{Case, VIOLATIONS, start_waiting},
};

const BY_SYMBOLS: &str = "contract update: bank::get(B) bank::set(B) <- bank::set(B);";
const BY_LIBRARY: &str = "fn umask(u32) -> u32; contract update: umask(0) umask(18) <- umask(18);";

/// The verdict of the last clause, which is the one that can be violated.
fn last_clause(outcome: &Outcome) -> Value {
    outcome.summary()["contracts"].as_array().unwrap().last().unwrap().clone()
}

/// Builds as a user's project would be built, without this workspace's profiles.
fn bank(profile: &str) -> PathBuf {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("bank");
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR"));
    cargo.args(["build", "--locked", "--package=bank", "--profile", profile, "--target-dir"]);
    cargo.arg(&directory).envs([
        ("CARGO_PROFILE_DEV_OPT_LEVEL", "0"),
        ("CARGO_PROFILE_DEV_DEBUG", "true"),
        ("CARGO_PROFILE_RELEASE_PANIC", "unwind"),
    ]);
    let outcome = Outcome::of(&mut cargo);
    assert_eq!(outcome.status, 0, "{}", outcome.stderr);
    directory.join(if profile == "dev" { "debug" } else { profile }).join("bank")
}

fn assert_tasks_are_followed(program: &Path, contract: &str) {
    let scratch = Scratch::new();
    let contract = scratch.write("bank.contract", contract);
    let scenes = [
        ("locked", "clean"),
        ("unrelated", "clean"),
        ("lost_update", "violated"),
        ("main", "violated"),
    ];
    for (scene, verdict) in scenes {
        for workers in ["0", "1", "4"] {
            let mut run = contractmon();
            run.args(["run", "--format=json", "-c"]).arg(&contract).arg(program);
            let outcome = Outcome::of(run.args([scene, workers]));
            let clause = last_clause(&outcome);
            assert_eq!(clause["verdict"], verdict, "{scene} on {workers}: {outcome:#?}");
            assert!(scene != "locked" || clause["targets"] == 400, "{outcome:#?}");
        }
    }
}

#[test]
fn tokio_is_followed_in_a_debug_build() {
    assert_tasks_are_followed(&bank("dev"), BY_SYMBOLS);
}

#[test]
fn tokio_is_followed_in_a_release_build_even_if_stripped() {
    let (program, scratch) = (bank("release"), Scratch::new());
    assert_tasks_are_followed(&program, BY_SYMBOLS);
    let stripped = scratch.path("bank");
    assert_eq!(Outcome::of(Command::new("strip").arg(program).arg("-o").arg(&stripped)).status, 0);
    assert_tasks_are_followed(&stripped, BY_LIBRARY);
}

#[test]
fn tokio_is_followed_on_attach_and_in_its_recording() {
    let scratch = Scratch::new();
    let (contract, trace) = (scratch.write("bank.contract", BY_SYMBOLS), scratch.path("trace"));
    for (scene, status) in [("locked", 0), ("lost_update", 1)] {
        let mut program = start_waiting(Command::new(bank("release")).args([scene, "4"]));
        let mut attach = contractmon();
        attach.args([
            "attach",
            "--budget=off",
            "--format=json",
            "--pid",
            &program.pid().to_string(),
        ]);
        let monitor = Process::start(attach.arg("-c").arg(&contract).arg("--record").arg(&trace));
        monitor.wait_for("attached");
        program.send("\n");
        assert_eq!(program.finish().status, 0);
        let live = monitor.finish();
        let mut replay = contractmon();
        let replayed =
            Outcome::of(replay.args(["replay", "--format=json", "-c"]).arg(&contract).arg(&trace));
        assert_eq!((live.status, replayed.status), (status, status), "{live:#?}");
        assert_eq!(last_clause(&live), last_clause(&replayed));
        for finding in live.findings() {
            assert!(finding["target"]["thread"].as_str().unwrap().starts_with("task "));
        }
    }
}

fn fibers() -> [Case; 2] {
    ["", "-DOWN_SWITCH"].map(|flags| Case::new("fibers.c").built_with(flags))
}

#[test]
fn a_task_clause_finds_a_bug_between_fibers() {
    for case in fibers() {
        for scene in ["paused", "inside", "moving"] {
            let case = case.argument(scene);
            let (buggy, twin) = (case.run(), case.fixed().run());
            assert_eq!(buggy.status, VIOLATIONS, "{scene}: {buggy:#?}");
            assert_eq!(buggy.verdicts(), ["account observed"], "{scene}");
            assert_eq!(last_clause(&twin)["verdict"], "clean", "{scene}: {twin:#?}");
        }
    }
}

#[test]
fn a_task_clause_keeps_unrelated_fibers_apart() {
    for case in fibers() {
        let case = case.argument("unrelated").flag("--strict");
        for outcome in [case.run(), case.attach()] {
            outcome.assert_clean();
            assert_eq!(last_clause(&outcome)["targets"], 1, "{outcome:#?}");
        }
    }
}

#[test]
fn a_runtime_that_is_not_followed_gives_no_finding_and_no_all_clear() {
    let coroutines = Case::new("coroutines.cpp").built_with("-std=c++20");
    let others = [coroutines.built_by("clang++"), coroutines, Case::new("executor.rs")];
    for case in fibers().map(|case| case.argument("unrelated")).iter().chain(&others) {
        let outcome = case.contract("account.contract").run();
        let clause = last_clause(&outcome);
        assert_eq!(
            (outcome.status, &clause["verdict"]),
            (0, &"inconclusive".into()),
            "{outcome:#?}"
        );
        assert!(clause["reason"].as_str().unwrap().contains("`task "), "{clause}");
    }
}

#[test]
fn a_task_clause_is_checked_like_any_other() {
    let scratch = Scratch::new();
    let rest = "contract c: get_balance(A) set_balance(A) <- set_balance(A);";
    for (task, words) in [
        ("task fiber_resum(F);", "fiber_resume"),
        ("task fiber_resume(F, G);", "exactly one variable"),
        ("task F = fiber_resume();", "name it by an argument"),
        ("task set_balance(F);", "no other clause can name it"),
    ] {
        let contract = scratch.write("bad.contract", format!("{task}\n{rest}"));
        Case::new("fibers.c").contract(contract).run().assert_says(125, &[words]);
    }
}
