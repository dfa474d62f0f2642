//! What the live tests observe in a C or C++ program, `check` finds too.

use std::path::Path;

use crate::{harness::check_json, programs::contract_of, support::Program};

fn assert_found(program: Program, contract: &Path, clause: &str) {
    let outcome = check_json(contract, &program.build(), &[]);
    assert!(outcome.verdicts().contains(&format!("{clause} static")), "{program:?}: {outcome:#?}");
    check_json(contract, &program.flags("-DFIXED").build(), &[]).assert_says(0, &[]);
}

#[test]
fn programs_with_one_clause() {
    let names = [
        "account",
        "coord03",
        "coord04",
        "junk",
        "link_manager",
        "local",
        "lucky",
        "nasa",
        "string_keys",
    ];
    for name in names {
        let source = format!("programs/{name}.c");
        assert_found(Program::new(&source), &contract_of(&source), name);
    }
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
