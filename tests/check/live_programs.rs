//! What the live tests observe in a C or C++ program, `check` finds too.

use std::path::Path;

use serde_json::Value;

use crate::{
    harness::check_json,
    programs::contract_of,
    support::{Program, fixture},
};

#[track_caller]
fn assert_reported(program: &Program, contract: &Path, clause: &str) {
    let outcome = check_json(contract, &program.build(), &[]);
    assert!(outcome.verdicts().contains(&format!("{clause} static")), "{program:?}: {outcome:#?}");
}

fn assert_found(program: Program, contract: &Path, clause: &str) {
    assert_reported(&program, contract, clause);
    check_json(contract, &program.flags("-DFIXED").build(), &[]).assert_says(0, &[]);
}

#[test]
fn programs_with_one_clause() {
    for name in ["account", "coord03", "coord04", "junk", "link_manager", "local", "lucky", "nasa"]
    {
        let source = format!("programs/{name}.c");
        assert_found(Program::new(&source), &contract_of(&source), name);
    }
}

/// It has an unlocked spoiler on a key that differs only at run time.
#[test]
fn a_twin_that_is_clean_only_for_the_keys_that_it_builds() {
    let source = "programs/string_keys.c";
    let (program, contract) = (Program::new(source), contract_of(source));
    let starts_at_first_call = |finding: &Value| {
        finding["problem"] == "unlocked"
            && finding["target"]["calls"][0]["location"]["line"] == program.line_with("// first")
    };
    assert!(
        check_json(&contract, &program.build(), &[]).findings().iter().any(starts_at_first_call)
    );
    let left = check_json(&contract, &program.clone().flags("-DFIXED").build(), &[]).findings();
    assert!(left.len() == 1 && !starts_at_first_call(&left[0]), "{left:#?}");
    assert_eq!(left[0]["target"]["calls"][0]["fn"], "map_has");
    assert_eq!(left[0]["certainty"], "possible");
}

#[test]
fn each_clause_of_the_array_list() {
    let source = "programs/array_list.cpp";
    for (number, clause) in (1..).zip(["contains", "index", "size", "add"]) {
        let program = Program::new(source).flags(&format!("-DCLAUSE={number}"));
        assert_found(program, &contract_of(source), clause);
    }
}

#[test]
fn the_sqlite_demo() {
    let program = Program::new("programs/sqlite.c").flags("-lsqlite3");
    assert_found(program, Path::new("sqlite3"), "sqlite3_rowid");
}

/// Most of these pick their twin, or a way to go wrong, at run time.
#[test]
fn programs_that_test_the_probes() {
    let cases = [
        ("busy.c", "account"),
        ("lifecycle.c", "account"),
        ("tricks.c", "account"),
        ("unwinding.cpp", "account"),
        ("midway.c", "lucky"),
        ("primitives.c", "lucky"),
        ("reused_tid.c", "lucky"),
        ("optimised.c", "optimised"),
    ];
    for (source, clause) in cases {
        let contract = fixture(&format!("programs/{clause}.contract"));
        assert_reported(&Program::new(&format!("programs/{source}")), &contract, clause);
    }
}

#[test]
fn each_way_to_pass_an_argument() {
    let source = "programs/arguments.cpp";
    for clause in ["generic", "string", "stack", "pointer", "slice", "cold"] {
        assert_reported(&Program::new(source), &contract_of(source), clause);
    }
}

#[test]
fn calls_into_a_library() {
    let library = Program::new("programs/ledger.c").flags("-shared -fPIC").named("libledger.so");
    let source = "programs/ledger_user.c";
    let program = Program::new(source).flags(library.build().to_str().unwrap());
    assert_found(program, &contract_of(source), "ledger");
}
