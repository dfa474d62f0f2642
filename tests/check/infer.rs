//! `contractmon infer`.

use std::{collections::BTreeSet, path::Path};

use crate::{
    harness::{BUILDS, check_json, last_call, program},
    support::{Outcome, Scratch, contractmon, fixture},
};

const HABITS: &str = "check/programs/habits.c";
const RULES: &str = "check/programs/proposals.c";
const SHELF: &str = "check/programs/shelf.c";

/// The file that is proposed, which must lint cleanly.
fn proposed(binary: &Path, flags: &[&str]) -> String {
    let outcome = Outcome::of(contractmon().arg("infer").args(flags).arg(binary));
    outcome.assert_says(0, &[]);
    if !outcome.stdout.is_empty() {
        let scratch = Scratch::new();
        let file = scratch.write("proposed.contract", &outcome.stdout);
        Outcome::of(contractmon().arg("lint").arg(file)).assert_says(0, &[]);
    }
    outcome.stdout
}

/// Each clause, without its name.
fn clauses(text: &str) -> Vec<&str> {
    let lines = text.lines().filter_map(|line| line.strip_prefix("contract "));
    lines.map(|line| line.split_once(": ").unwrap().1.trim_end_matches(';')).collect()
}

#[test]
fn habits_become_a_contract_that_finds_the_lapse() {
    for build in BUILDS {
        let (program, scratch) = (program(HABITS, build), Scratch::new());
        let (binary, contract) = (program.build(), scratch.path("habits.contract"));
        Outcome::of(contractmon().arg("infer").arg(&binary).arg("-o").arg(&contract))
            .assert_says(0, &[]);
        let text = std::fs::read_to_string(&contract).unwrap();
        let [add, inner, lapse] = ["void add", "void locked_by_caller", "forgotten"]
            .map(|words| program.line_with(words));
        let place = |line| format!("habits.c:{line}, then habits.c:{line}, in");
        let expected = [
            "# cell_get reads X, and cell_set writes it.".to_owned(),
            "# The first call's result is passed to the second.".to_owned(),
            format!("# Not locked: {} forgetful", place(lapse)),
            format!("# Locked: {} add, holding lock outer", place(add)),
            format!("# Locked: {} locked_by_caller, holding its callers' lock outer", place(inner)),
            "contract cell_get_then_cell_set: cell_get(X) cell_set(X) <- cell_set(X);".to_owned(),
        ];
        assert_eq!(text.split_once("\n\n").unwrap().1, expected.join("\n") + "\n", "{build:?}");

        let findings = check_json(&contract, &binary, &[]).findings();
        assert!(findings.iter().any(|finding| last_call(finding)["location"]["line"] == lapse));
        let twin = program.flags("-DFIXED").build();
        check_json(&contract, &twin, &[]).assert_says(0, &[]);
    }
}

#[test]
fn each_rule_proposes_its_pair_and_not_the_twin() {
    let source = std::fs::read_to_string(fixture(RULES)).unwrap();
    let marks = source.lines().filter_map(|line| line.strip_prefix("/* proposed: "));
    let expected = BTreeSet::from_iter(marks.map(|mark| mark.trim_end_matches(" */")));
    for build in BUILDS.into_iter().chain([("gcc", "", "-O2 -fno-pie -no-pie")]) {
        let text = proposed(&program(RULES, build).build(), &[]);
        let found = clauses(&text);
        assert_eq!(BTreeSet::from_iter(found.iter().copied()), expected, "{build:?}");
        let rank = |name| found.iter().position(|clause| clause.starts_with(name));
        assert!(rank("table_has") < rank("branch_get") && rank("branch_get") < rank("job_run"));
        assert!(text.contains("in owned, holding lock argument 1 of owned+8\n"), "{text}");
        assert!(text.contains("holding lock taken by stripe_enter at proposals.c:"), "{text}");
    }
}

#[test]
fn an_import_is_judged_by_its_code_or_else_by_its_name() {
    for build in BUILDS {
        let scratch = Scratch::new();
        let library = program(SHELF, build).flags("-shared -fPIC -Wl,-soname,libshelf.so");
        let library = library.named("libshelf.so").build();
        let user = program(SHELF, build).flags(&format!("-DUSER {}", library.display()));
        let user = user.flags("-Wl,-rpath,$ORIGIN").build();
        let user = scratch.write("user", std::fs::read(user).unwrap());
        assert_eq!(clauses(&proposed(&user, &[])), ["shelf_get(X) shelf_set(X) <- shelf_set(X)"]);

        scratch.write("libshelf.so", std::fs::read(library).unwrap());
        let by_code = "shelf_get(X) shelf_nudge(X) <- shelf_nudge(X)";
        assert_eq!(clauses(&proposed(&user, &[])), [by_code]);
    }
}

#[test]
fn a_lock_clause_makes_a_pair_locked() {
    let scratch = Scratch::new();
    let locks = scratch.write("locks.contract", "lock gate: gate_enter(G) .. gate_leave(G);");
    for build in BUILDS {
        let binary = program(RULES, build).build();
        let text = proposed(&binary, &["-c", locks.to_str().unwrap()]);
        assert!(clauses(&text).contains(&"gated_get(X) gated_set(X) <- gated_set(X)"), "{text}");
        assert!(text.contains("in gated, holding lock gate\n"), "{text}");
    }
}

#[test]
fn a_program_with_no_habits_gets_no_file() {
    let binary = program("check/benchmarks/coord03.c", BUILDS[1]).build();
    let outcome = Outcome::of(contractmon().arg("infer").arg(binary));
    outcome.assert_says(0, &["nothing to propose"]);
    assert_eq!(outcome.stdout, "");
}
