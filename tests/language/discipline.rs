//! `guarded` and `invariant`, live.

use crate::{
    scene::{assert_twins, program, tally},
    support::{Outcome, Process, Scratch, contractmon},
};

const SPIN: &str = "lock spin: spin_lock(L) .. spin_unlock(L);";

#[test]
fn a_guarded_call_needs_its_lock_however_that_is_named() {
    let (scratch, built) = (Scratch::new(), program("monitor").build());
    for (lock, scene) in [
        ("C + 16", "embedded"),
        ("C.lock", "embedded"),
        ("C.outside", "pointed-to"),
        ("*(C + 8)", "pointed-to"),
        ("registry_lock", "global"),
        ("current_lock", "pointed-to"),
        ("cache.lock", "embedded"),
        ("shared C.index.lock", "reading"),
        ("C.index.lock", "writing"),
        ("C.spin", "spinning"),
    ] {
        let contract =
            scratch.write("c.contract", format!("guarded peek: cache_peek(C) by {lock};{SPIN}"));
        assert_twins(contract, &built, scene, &["peek observed"]);
    }
}

#[test]
fn fields_are_found_without_optimisation_too() {
    let scratch = Scratch::new();
    let contract = scratch.write("c.contract", "guarded peek: cache_peek by this.outside;");
    let source = program("monitor").flags("-O0");
    let bug = assert_twins(contract, &source.build(), "pointed-to", &["peek observed"]);
    let call = &bug.findings()[0]["target"]["calls"][0];
    assert_eq!(call["location"]["line"], source.line_with("the guarded call"));
}

#[test]
fn an_invariant_must_hold_at_each_release() {
    let (scratch, source) =
        (Scratch::new(), program("monitor").flags("-fno-optimize-sibling-calls"));
    let last_release = format!("monitor.c:{}", source.line_with("the last release"));
    for (rule, scene, words) in [
        (
            "C.lock holds 0 <= C.count && C.count <= C.capacity",
            "overfill",
            "C.count = 5 and C.capacity = 4",
        ),
        ("C + 16 holds i32(C) <= u16(C + 4)", "overfill", &last_release),
        ("C.lock holds 0 <= C.count <= C.capacity", "waiting", "C.count = -1"),
        ("C.spin holds C.count == 0 || C.index.newest != null", "linking", "C.index.newest = 0"),
    ] {
        let contract =
            scratch.write("c.contract", format!("invariant sound: cache_add(C) by {rule};{SPIN}"));
        assert_twins(contract, &source.build(), scene, &["sound observed"])
            .assert_says(66, &[words]);
    }
}

#[test]
fn a_lock_taken_before_the_attach_causes_no_report() {
    let (scratch, source) = (Scratch::new(), program("monitor"));
    let contract = scratch.write("c.contract", "guarded peek: cache_peek(C) by C.lock;");
    let attach = |mode| {
        let mut target =
            Process::start(std::process::Command::new(source.build()).args(["attach", mode]));
        target.wait_for("holding");
        let mut command = contractmon();
        command.args([
            "attach",
            "--format=json",
            "--budget=off",
            "--pid",
            &target.pid().to_string(),
        ]);
        let monitor = Process::start(command.arg("-c").arg(&contract));
        monitor.wait_for("attached");
        target.send("\n");
        assert_eq!(target.finish().status, 0);
        monitor.finish()
    };
    let twin = attach("twin");
    assert!(
        twin.status == 0 && tally(&twin, "peek") == 2 && twin.summary()["doubts"] != 0,
        "{twin:#?}"
    );
    let findings = attach("bug").findings();
    assert_eq!(findings.len(), 1, "{findings:#?}");
    assert_eq!(findings[0]["target"]["calls"][0]["fn"], "cache_peek");
    assert_eq!(findings[0]["count"], 1);
}

fn run(clause: &str, flags: &[&str], program: &crate::support::Program) -> Outcome {
    let scratch = Scratch::new();
    let mut command = contractmon();
    command.arg("run").args(flags).arg("-c").arg(scratch.write("c.contract", clause));
    Outcome::of(command.arg("--").arg(program.build()).args(["embedded", "bug"]))
}

#[test]
fn nothing_is_checked_without_lock_probes_and_the_user_is_told() {
    run("guarded peek: cache_peek(C) by C.lock;", &["--evidence=observed"], &program("monitor"))
        .assert_says(0, &["`peek` is not checked", "never checked"]);
}

#[test]
fn what_cannot_be_located_is_refused_with_its_place() {
    for (clause, words) in [
        ("guarded g: cache_peek(C) by C.lokc;", "did you mean `lock`"),
        ("guarded g: cache_peek(C) by registry_lokc;", "did you mean `registry_lock`"),
        ("guarded g: cache_add(_, N) by N.lock;", "not a pointer to a structure"),
        ("invariant i: cache_add(C) by C.outside holds C.count > 0;", "inside the object"),
        ("invariant i: cache_add(C) by C.lock holds C.is_open == 1;", "bit-field"),
        ("invariant i: cache_add(C) by C.lock holds C.index == 1;", "integer or a pointer"),
    ] {
        run(clause, &[], &program("monitor")).assert_says(125, &["c.contract:1", "^", words]);
    }
    run("guarded g: cache_peek(C) by C.lock;", &[], &program("monitor").flags("-g0"))
        .assert_says(125, &["debug information", "C + 16"]);
}
