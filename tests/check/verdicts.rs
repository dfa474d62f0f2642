//! A clause is clean only if all that bears on it was read.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::{
    harness::{check, check_json},
    libraries::library,
    programs::contract_of,
    support::{Program, Scratch, fixture},
};

const SOURCE: &str = "check/programs/doubts.c";

fn built_with(flags: &str) -> PathBuf {
    Program::new(SOURCE).flags(flags).build()
}

/// Every form of the report says so, and only `--strict` fails.
#[track_caller]
fn assert_inconclusive(contract: &Path, binary: &Path, words: &str) {
    let outcome = check_json(contract, binary, &[]);
    let clause = &outcome.summary()["contracts"][0];
    assert!(outcome.status == 0 && clause["verdict"] == "inconclusive", "{outcome:#?}");
    assert!(clause["reason"].as_str().unwrap().contains(words), "{clause}");

    let text = check(contract, binary, &["--strict"]);
    text.assert_says(2, &["1 clause inconclusive", words, "--strict"]);
    assert!(!text.stdout.contains("clean"), "{text:#?}");

    let sarif = check(contract, binary, &["--format", "sarif"]).stdout;
    let log: Value = serde_json::from_str(&sarif).unwrap();
    let notification = &log["runs"][0]["invocations"][0]["toolExecutionNotifications"][0];
    assert!(notification["message"]["text"].as_str().unwrap().contains(words), "{sarif}");
}

#[test]
fn a_program_that_was_read_whole_is_clean() {
    // Packs need not fit, even with `--strict`.
    let outcome = check_json(&contract_of(SOURCE), &built_with(""), &["--strict", "-c", "sqlite3"]);
    let clauses = &outcome.summary()["contracts"];
    assert!(outcome.status == 0 && clauses[0]["reason"].is_null(), "{outcome:#?}");
    assert_eq!([&clauses[0]["verdict"], &clauses[1]["verdict"]], ["clean", "not_run"]);
}

#[test]
fn code_that_was_not_followed_is_inconclusive() {
    let cases = [
        ("-DUNREACHED", "no thread was seen to reach 1 of its calls"),
        ("-DHANDLER", "`on_signal` leads to its calls"),
        ("-DUNDECODED", "could not be decoded"),
    ];
    for (flags, words) in cases {
        assert_inconclusive(&contract_of(SOURCE), &built_with(flags), words);
    }
}

#[test]
fn a_clause_that_was_skipped_is_inconclusive() {
    let cases = [
        ("contract c: cell_get cell_put <- cell_set;", "such as `cell_put`"),
        ("contract c: java.util.Map.get(M) java.util.Map.put(M);", "are Java methods"),
    ];
    for (text, words) in cases {
        let scratch = Scratch::new();
        assert_inconclusive(&scratch.write("c.contract", text), &built_with(""), words);
    }
}

#[test]
fn a_library_that_makes_the_calls_or_is_missing_is_inconclusive() {
    let (scratch, contract) = (Scratch::new(), fixture("programs/offset.contract"));
    let linked_with = |library: &Path| {
        let flags = format!("-DFIXED -Wl,--no-as-needed {}", library.display());
        Program::new("programs/offset.c").flags(&flags).build()
    };
    check(&contract, &linked_with(&library("libevents.so", "")), &["--strict"]).assert_says(0, &[]);
    let pool = library("libpool.so", "-DPOOL");
    assert_inconclusive(&contract, &linked_with(&pool), "libpool.so calls `lseek` too");

    let gone = scratch.write("libgone.so", std::fs::read(pool).unwrap());
    let program = linked_with(&gone);
    std::fs::remove_file(gone).unwrap();
    assert_inconclusive(&contract, &program, "libgone.so was not found");
}

#[test]
fn a_target_that_no_path_runs_fails_only_a_strict_check() {
    let scratch = Scratch::new();
    let contract = scratch.write("c.contract", "contract c: cell_get cell_get <- cell_set;");
    check(&contract, &built_with(""), &[]).assert_says(0, &["not_run"]);
    check(&contract, &built_with(""), &["--strict"]).assert_says(2, &["c is not_run"]);
}

#[test]
fn a_finding_in_the_baseline_is_still_a_violation() {
    let (source, scratch) = ("check/benchmarks/account.c", Scratch::new());
    let (contract, binary) = (contract_of(source), Program::new(source).build());
    let first = check_json(&contract, &binary, &["--strict"]);
    assert_eq!(first.status, 1);
    let baseline = scratch.write("baseline", first.stdout);
    let flags = ["--strict", "--baseline", baseline.to_str().unwrap()];
    check_json(&contract, &binary, &flags).assert_says(0, &["\"violated\"", "in the baseline"]);
}
