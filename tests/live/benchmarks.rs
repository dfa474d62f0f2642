//! The papers' known bugs, and SQLite: each is found, and each fixed twin is silent.

use crate::watching::Case;

/// Under `run` and under `attach`, with the right lines, and the bug really strikes.
#[track_caller]
fn check(case: &Case, verdict: &str) {
    let run = case.assert_caught(verdict);
    assert_eq!(run.stdout, "1 of 1 results were wrong\n");
    case.assert_lines(&run);
    let attached = case.attach();
    assert!(attached.status == 1 && attached.verdicts()[0] == verdict, "{attached:#?}");
    case.assert_lines(&attached);
    case.fixed().attach().assert_clean();
}

#[test]
fn account() {
    check(&Case::new("account.c"), "account observed");
}

#[test]
fn coord03() {
    check(&Case::new("coord03.c"), "coord03 observed");
}

#[test]
fn coord04() {
    check(&Case::new("coord04.c"), "coord04 observed");
}

#[test]
fn local() {
    check(&Case::new("local.c"), "local observed");
}

#[test]
fn nasa() {
    check(&Case::new("nasa.c"), "nasa observed");
}

#[test]
fn link_manager() {
    check(&Case::new("link_manager.c"), "link_manager observed");
}

#[test]
fn sqlite() {
    check(&Case::sqlite(), "sqlite3_rowid observed");
}

#[test]
fn string_keys_are_compared_by_content() {
    let case = Case::new("string_keys.c");
    check(&case, "string_keys observed");
    let [finding] = &case.run().findings()[..] else { panic!("the other key was reported too") };
    assert_eq!(finding["values"]["K"], "apples");
}

#[test]
fn the_four_array_list_clauses() {
    for (clause, name) in (1..).zip(["contains", "index", "size", "add"]) {
        let case = Case::new("array_list.cpp").built_with(&format!("-DCLAUSE={clause}"));
        let buggy = case.run();
        assert!(buggy.verdicts().contains(&format!("{name} observed")), "{buggy:#?}");
        assert_eq!(buggy.stdout, "1 of 1 results were wrong\n");
        case.fixed().run().assert_clean();
    }
}

#[test]
fn a_bug_that_did_not_strike_is_predicted() {
    let case = Case::new("lucky.c");
    case.assert_lines(&case.assert_caught("lucky predicted"));
    case.flag("--evidence=observed").run().assert_clean();
    // A thread's first event after an attach comes after all before it, so it takes a second round.
    assert_eq!(case.rounds(2).attach().verdicts(), ["lucky predicted"]);
    case.rounds(2).fixed().attach().assert_clean();
}

#[test]
fn junk_in_the_upper_half_of_an_int_is_ignored() {
    let case = Case::new("junk.c");
    assert_eq!(case.assert_caught("junk observed").findings()[0]["values"]["S"], -3);

    let scratch = crate::support::Scratch::new();
    let declared = scratch.write(
        "declared",
        "fn slot_get(i32); fn slot_set(i32); contract junk: slot_get slot_set <- slot_set;",
    );
    let without_dwarf = case.built_with("-g0");
    without_dwarf.contract(declared).assert_caught("junk observed");
    // With neither, whole registers are compared, and they differ.
    assert_eq!(without_dwarf.run().status, 0);
}

#[test]
#[ignore = "slow: a matrix of compilers"]
fn every_compiler_and_optimisation_level() {
    for compiler in ["gcc", "clang"] {
        for flags in ["-O0", "-O1 -fcf-protection", "-Os -no-pie -fno-pie", "-O3"] {
            let case = Case::new("account.c").built_by(compiler).built_with(flags);
            case.assert_lines(&case.assert_caught("account observed"));
        }
    }
}

#[test]
fn probes_attached_one_by_one() {
    check(&Case::new("account.c").flag("--no-multi-links"), "account observed");
}

#[test]
fn probes_are_cheap_even_on_functions_with_no_cheap_instruction() {
    use contractmon::{
        binary::{code::Step, plan},
        contract::Contracts,
    };
    let case = Case::new("accessors.c");
    for case in [case.flag("--no-multi-links"), case.clone()] {
        let outcome = case.assert_caught("lucky predicted");
        case.assert_lines(&outcome);
        assert_eq!(outcome.summary()["doubts"], 0);
    }
    for case in [case, Case::new("account.c")] {
        let program = case.start();
        let contracts =
            Contracts::from_text(&std::fs::read_to_string(&case.contract).unwrap()).unwrap();
        let modules = contractmon::probe::modules_of(program.pid(), &[]).unwrap();
        let plan = plan::Plan::new(&contracts, &modules, &plan::Conditions::default()).unwrap();
        let blocking =
            plan::Role::Primitive(plan::Primitive::Lock { shared: false, may_fail: false });
        let entries: Vec<_> = plan
            .probes
            .iter()
            .filter(|probe| {
                probe.role == blocking || matches!(probe.role, plan::Role::Entry { .. })
            })
            .collect();
        assert!(
            entries.len() >= 4 && entries.iter().all(|probe| probe.step == Step::Emulated),
            "{entries:?}"
        );
    }
}
