//! Every call in a finding has its callers, and never a wrong one.

use std::process::Command;

use serde_json::Value;

use crate::{
    support::{Outcome, Scratch, contractmon},
    watching::Case,
};

fn case() -> Case {
    Case::new("callers.c").flag("--budget=off")
}

/// The stacks of the read and of the write, in the one finding.
fn stacks(outcome: &Outcome) -> [Vec<Value>; 2] {
    let findings = outcome.findings();
    assert!(findings.len() == 1, "{outcome:#?}");
    [0, 1].map(|call| findings[0]["target"]["calls"][call]["stack"].as_array().unwrap().clone())
}

fn run(case: &Case, scene: &str) -> [Vec<Value>; 2] {
    stacks(&Outcome::of(&mut case.argument(scene).run_command()))
}

/// The functions of the frames that are not the system's, joined by spaces.
fn own(stack: &[Value]) -> String {
    let own = stack.iter().filter(|frame| frame["system"] != true);
    own.map(|frame| frame["function"].as_str().unwrap_or("?")).collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn assert_callers(case: &Case, scene: &str, callers: &str) -> [Vec<Value>; 2] {
    let [read, write] = run(case, scene);
    assert_eq!(own(&read), format!("db_get {callers}"), "{read:#?}");
    assert_eq!(own(&write), format!("db_set {callers}"), "{write:#?}");
    [read, write]
}

#[test]
fn wrappers_and_tail_calls_hide_no_caller() {
    for flags in ["-O0", "-O2", "-O2 -fno-omit-frame-pointer -no-pie"] {
        let case = case().built_with(flags);
        for stack in assert_callers(&case, "plain", "refund main") {
            assert_eq!(stack[1]["line"], case.program.line_with("The bug."), "{stack:#?}");
            assert!(stack[1]["file"].as_str().unwrap().ends_with("callers.c"));
            assert!(stack.iter().all(|frame| frame["build_id"].is_string()), "{stack:#?}");
        }
    }
    Outcome::of(&mut case().fixed().argument("plain").run_command()).assert_clean();
}

#[test]
fn an_inlined_function_has_a_frame_of_its_own() {
    let [stack, _] = assert_callers(&case(), "inlined", "refund inlined holder main");
    assert!(stack[2]["inlined"] == true && stack[3]["inlined"] != true, "{stack:#?}");
    assert_eq!(stack[2]["offset"], stack[3]["offset"]);
}

#[test]
fn unusual_frames_are_passed() {
    assert_callers(&case(), "aligned", "refund aligned main");
    assert_callers(&case(), "signal", "refund on_signal main");
    let [stack, _] = assert_callers(&case(), "library", "refund compare main");
    assert!(stack[3]["module"].as_str().unwrap().contains("libc"), "{stack:#?}");
}

#[test]
fn a_caller_is_never_guessed() {
    let [stack, _] = run(&case(), "either");
    assert_eq!(own(&stack), "db_get refund either main");
    assert!(stack[2]["line"].is_null(), "{stack:#?}");
    // The word at the bottom of a fiber's stack is no call's return address.
    let [stack, _] = run(&case(), "fiber");
    assert_eq!((own(&stack).as_str(), stack.len()), ("db_get refund fiber", 3), "{stack:#?}");
}

#[test]
fn a_bug_that_strikes_once_among_hot_calls_has_its_callers() {
    for flags in ["-O0", "-O2", "-DFRAME_BYTES=2000", "-O0 -DFRAME_BYTES=20000"] {
        let [read, write] = run(&case().built_with(flags), "hot");
        assert!(own(&read).starts_with("db_get refund hot"), "{flags}: {read:#?}");
        assert!(own(&write).starts_with("db_set refund hot"), "{flags}: {write:#?}");
    }
    Outcome::of(&mut case().fixed().argument("hot").run_command()).assert_clean();
}

#[test]
fn a_stripped_program_has_the_same_offsets_and_a_recording_keeps_them() {
    let (case, scratch) = (case().built_with("-rdynamic"), Scratch::new());
    let (stripped, trace) = (scratch.path("callers"), scratch.path("trace"));
    let mut strip = Command::new("strip");
    assert_eq!(Outcome::of(strip.arg(case.program.build()).arg("-o").arg(&stripped)).status, 0);
    let mut record = case.monitor("run");
    let live = stacks(&Outcome::of(record.arg("--record").arg(&trace).arg(stripped).arg("plain")));
    let offsets = |stacks: &[Vec<Value>; 2]| -> Vec<Value> {
        stacks.iter().flatten().map(|frame| frame["offset"].clone()).collect()
    };
    assert_eq!(offsets(&live), offsets(&run(&case, "plain")));
    assert!(live[0][0]["line"].is_null(), "{live:#?}");
    let mut replay = contractmon();
    replay.args(["replay", "--format=json", "-c", &case.contract]).arg(trace);
    assert_eq!(stacks(&Outcome::of(&mut replay)), live);
}
