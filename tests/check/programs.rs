//! What the analysis follows: control flow, objects, locks and threads.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::{
    harness::{BUILDS, Build, assert_marked_bugs_only, check_json, last_call, program},
    support::{Outcome, fixture},
};

pub(crate) fn contract_of(source: &str) -> PathBuf {
    fixture(source).with_extension("contract")
}

pub(crate) fn assert_marks(name: &str, builds: &[Build]) {
    let source = format!("check/programs/{name}");
    assert_marked_bugs_only(&source, &contract_of(&source), builds);
}

fn run(source: &str, build: Build, flags: &[&str]) -> Outcome {
    check_json(&contract_of(source), &program(source, build).build(), flags)
}

fn values_of(outcome: &Outcome, field: impl Fn(&Value) -> &Value) -> Vec<String> {
    let mut values: Vec<_> = outcome
        .findings()
        .iter()
        .map(|finding| field(finding).as_str().unwrap().to_owned())
        .collect();
    values.sort();
    values
}

#[test]
fn control_flow_is_followed() {
    assert_marks("flow.c", &BUILDS);
    let summary = run("check/programs/flow.c", BUILDS[1], &[]).summary();
    assert_eq!(summary["jump_tables"], 1);
}

#[test]
fn every_way_of_linking_is_read() {
    let builds = [
        ("gcc", "", "-O2 -fno-plt"),
        ("gcc", "", "-O2 -fcf-protection -Wl,-z,ibtplt,-z,now"),
        ("gcc", "", "-O0 -fno-pie -no-pie"),
        ("clang", "", "-O2 -fno-pie -no-pie"),
        ("gcc", "", "-Os -fPIC -rdynamic"),
        ("gcc", "", "-O2 -static"),
    ];
    assert_marks("flow.c", &builds);
}

#[test]
fn a_stripped_program_has_the_same_findings_by_address() {
    let source = "check/programs/flow.c";
    let stripped = run(source, ("gcc", "", "-O2 -s -Wl,--export-dynamic-symbol=cell_*"), &[]);
    let whole = run(source, BUILDS[1], &[]);
    assert_eq!(stripped.findings().len(), whole.findings().len());
    for finding in stripped.findings() {
        let location = &last_call(&finding)["location"];
        assert!(
            location["line"].is_null()
                && location["address"].as_str().unwrap().starts_with("flow+0x")
        );
    }
}

#[test]
fn objects_and_values_are_told_apart() {
    assert_marks("objects.c", &BUILDS);
}

#[test]
fn only_a_lock_that_keeps_the_spoiler_out_counts() {
    assert_marks("locks.c", &BUILDS);
    let mut problems =
        values_of(&run("check/programs/locks.c", BUILDS[1], &[]), |finding| &finding["problem"]);
    problems.dedup();
    assert_eq!(problems, ["different_locks", "shared_lock", "unlocked"]);
}

#[test]
fn a_spoiler_needs_another_thread_at_the_same_time() {
    assert_marks("threads.c", &BUILDS);
}

#[test]
fn semaphores_barriers_and_sync_clauses_order_threads() {
    assert_marks("handshakes.c", &BUILDS);
}

#[test]
fn guarded_calls_need_their_lock() {
    assert_marks("guarded.c", &BUILDS);
}

#[test]
fn serial_calls_need_an_order_or_a_common_lock() {
    assert_marks("serial.c", &BUILDS);
}

#[test]
fn a_new_object_has_no_rival_until_it_is_shared() {
    assert_marks("unshared.c", &BUILDS);
}

#[test]
fn a_target_that_is_together_lies_in_one_function() {
    assert_marks("together.c", &BUILDS);
}

#[test]
fn a_pack_applies_to_imports() {
    let builds = [("gcc", "", "-O0 -lsqlite3"), ("clang", "", "-O2 -lsqlite3")];
    assert_marked_bugs_only("check/programs/sqlite.c", Path::new("sqlite3"), &builds);
}

#[test]
fn the_scope_to_lock_is_the_lowest_common_caller() {
    let source = "check/benchmarks/under_reporting.c";
    for build in BUILDS {
        let scope = &run(source, build, &[]).findings()[0]["scope"];
        let line = |words| program(source, build).line_with(words);
        assert_eq!(scope["function"], "doubler");
        assert_eq!(scope["from"]["line"], line("= sample(counter)"));
        assert_eq!(scope["to"]["line"], line("grow(counter, value)"));
    }
    // Here the optimiser inlines the caller, and the helper of one of the calls.
    let inlined = run("check/benchmarks/connection.cpp", BUILDS[1], &[]);
    let scopes = values_of(&inlined, |finding| &finding["scope"]["function"]);
    assert_eq!(scopes, ["Connection::disconnect()", "Connection::trySend(char const*)"]);
}

#[test]
fn a_wider_scope_sees_longer_sequences() {
    let source = "check/programs/library.cpp";
    let build = ("", "g++", "-shared -fPIC -fvisibility=hidden");
    let cases: [(&[&str], &[&str]); 3] = [
        (&["--scope", "function"], &["in_function"]),
        (&[], &["in_class", "in_function"]),
        (&["--entry", "serve"], &["across_classes", "in_class", "in_function"]),
    ];
    for (flags, objects) in cases {
        let outcome = run(source, build, flags);
        assert_eq!(values_of(&outcome, |finding| &finding["values"]["this"]), objects);
        assert_eq!(outcome.summary()["unfollowed_calls"], 1);
        let twin = check_json(
            &contract_of(source),
            &program(source, build).flags("-DFIXED").build(),
            flags,
        );
        assert!(twin.status == 0 && twin.summary()["contracts"][0]["targets"] != 0, "{twin:#?}");
    }
    run(source, build, &["--scope", "program"]).assert_says(2, &["has no `main`", "--scope unit"]);
    run(source, build, &["--entry", "serv"]).assert_says(2, &["did you mean `serve`"]);
}
