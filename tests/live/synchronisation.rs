//! Each primitive, rightly used, keeps prediction silent; wrongly used, it does not.

use std::process::Command;

use crate::{
    support::Outcome,
    watching::{Case, start_waiting},
};

/// Runs every kind that the program lists.
fn check_kinds(case: &Case, at_least: usize) {
    let kinds = Outcome::of(&mut case.command()).stdout;
    assert!(kinds.lines().count() >= at_least);
    let wrong: Vec<String> = kinds
        .lines()
        .filter_map(|kind| {
            let (buggy, fixed) = (case.argument(kind).run(), case.argument(kind).fixed().run());
            let ran = fixed.summary()["contracts"][0]["targets"] != 0;
            // Only the sleepers let the spoiler right in.
            let expected =
                if kind.contains("condition") { "lucky observed" } else { "lucky predicted" };
            let is_right = buggy.verdicts().iter().any(|verdict| verdict == expected)
                && fixed.status == 0
                && ran;
            (!is_right).then(|| {
                format!(
                    "{kind}: buggy {:?}, fixed {} {:?}",
                    buggy.verdicts(),
                    fixed.status,
                    fixed.verdicts()
                )
            })
        })
        .collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

fn primitives() -> Case {
    Case::new("primitives.c").contract("lucky.contract")
}

#[test]
fn glibc_shared() {
    check_kinds(&primitives(), 29);
}

#[test]
#[ignore = "slow: the same primitives, linked another way"]
fn glibc_static() {
    check_kinds(&primitives().built_with("-static"), 29);
}

#[test]
fn musl_shared() {
    check_kinds(&primitives().built_by("musl-gcc"), 29);
}

#[test]
#[ignore = "slow: the same primitives, linked another way"]
fn musl_static() {
    check_kinds(&primitives().built_by("musl-gcc").built_with("-static"), 29);
}

#[test]
fn libstdcxx_wrappers() {
    check_kinds(&Case::new("wrappers.cpp").contract("lucky.contract"), 17);
}

#[test]
fn futex_calls_old_and_new() {
    check_kinds(&Case::new("futexes.c").contract("lucky.contract"), 3);
}

const STRIPPED: &str = "-s -Wl,--export-dynamic-symbol=?et_value";
const LINKED_IN: &str = "-static-libstdc++";

fn with_libcxx(source: &str) -> Case {
    Case::new(source).built_by("clang++").built_with("-stdlib=libc++")
}

#[test]
fn libcxx_shared_and_stripped() {
    check_kinds(&with_libcxx("wrappers.cpp").contract("lucky.contract").built_with(STRIPPED), 17);
}

#[test]
#[ignore = "slow: the same primitives, linked another way"]
fn libcxx_static() {
    check_kinds(&with_libcxx("wrappers.cpp").contract("lucky.contract").built_with(LINKED_IN), 17);
}

#[test]
fn libcxx_static_and_stripped_turns_prediction_off() {
    let case = with_libcxx("wrappers.cpp").contract("lucky.contract");
    let case = case.built_with(LINKED_IN).built_with(STRIPPED);
    let once = case.argument("call_once").fixed().run();
    once.assert_clean();
    once.assert_says(0, &["has libc++ linked in", "only observed violations are reported"]);
    assert_eq!(case.argument("condition_variable").run().verdicts(), ["lucky observed"]);
}

#[test]
fn libcxx_waits_that_cannot_be_seen_turn_prediction_off() {
    let builds = [
        ("LATCH", STRIPPED),
        ("BARRIER", STRIPPED),
        ("SEMAPHORE", STRIPPED),
        ("ATOMIC", STRIPPED),
        ("LATCH", LINKED_IN),
    ];
    for (primitive, linking) in builds {
        let case = with_libcxx("atomic_waits.cpp").contract("lucky.contract");
        let case = case.built_with(&format!("-std=c++20 -D{primitive} {linking}"));
        let correct = case.run();
        correct.assert_clean();
        correct.assert_says(0, &["C++20 latches", "only observed violations are reported"]);
        assert_eq!(case.argument("bug").run().verdicts(), ["lucky observed"], "{primitive}");
    }
}

#[test]
fn libcxx_shared_and_timed_mutexes_guard_calls() {
    let ways = [
        ("exclusive", "table"),
        ("shared", "lookup"),
        ("try_shared", "lookup"),
        ("reader", "table"),
        ("failed", "table"),
        ("shared_timed", "log"),
        ("timed", "queue"),
        ("recursive", "tree"),
        ("deadline", "log"),
    ];
    for (way, clause) in ways {
        let case = with_libcxx("guarded_by.cpp").argument(way);
        let twin = case.argument("twin").run();
        assert!(twin.status == 0 && twin.findings().is_empty(), "{way}: {twin:#?}");
        // Whether a lock with a deadline was got is decided inline.
        assert_eq!(twin.summary()["doubts"], u64::from(way == "deadline"), "{way}: {twin:#?}");
        assert_eq!(case.argument("bug").run().verdicts(), [format!("{clause} observed")], "{way}");
    }
}

#[test]
fn libcxx_locks_taken_before_attaching_accuse_nobody() {
    let case = with_libcxx("guarded_by.cpp").argument("held_before").argument("twin");
    let outcome = case.attach();
    assert!(outcome.status == 0 && outcome.findings().is_empty(), "{outcome:#?}");
    assert_eq!(outcome.summary()["doubts"], 1, "{outcome:#?}");
}

#[test]
fn libstdcxx_waits_that_cannot_be_seen_turn_prediction_off() {
    let wrappers = Case::new("wrappers.cpp").contract("lucky.contract");
    let latch = wrappers.built_with("-std=c++20 -DLATCH").argument("latch");
    let stripped =
        wrappers.built_with("-s -Wl,--export-dynamic-symbol=?et_value").argument("promise");
    for (case, reason) in [(latch, "C++20 latches"), (stripped, "uses std::future")] {
        let outcome = case.fixed().run();
        outcome.assert_clean();
        outcome.assert_says(0, &[reason, "only observed violations are reported"]);
        assert_eq!(case.flag("--evidence=predicted").run().verdicts(), ["lucky predicted"]);
    }
}

#[test]
fn attaching_midway_invents_nothing() {
    for compiler in ["gcc", "musl-gcc"] {
        let case = Case::new("midway.c").contract("lucky.contract").built_by(compiler);
        case.fixed().attach().assert_clean();
        assert_eq!(case.attach().verdicts(), ["lucky observed"]);
    }
}

#[test]
fn a_reused_thread_id_is_another_thread() {
    let case = Case::new("reused_tid.c").contract("lucky.contract").flag("--evidence=observed");
    for (case, verdicts) in [(case.fixed(), vec![]), (case, vec!["lucky observed"])] {
        // The ids are reused in the namespace that the monitor shares, and so sees them in.
        let mut command = Command::new("unshare");
        let run = case.run_command();
        command
            .args(["--pid", "--fork", "--mount-proc"])
            .arg(run.get_program())
            .args(run.get_args());
        let mut monitor = start_waiting(&mut command);
        monitor.send("\n");
        let outcome = monitor.finish();
        assert!(
            outcome.verdicts() == verdicts && outcome.status == 66 * verdicts.len() as i32,
            "{outcome:#?}"
        );
        assert_eq!(outcome.summary()["contracts"][0]["spoilers"], 2);
    }
}
