//! The libc pack's clauses on the mask, the directory and descriptors, against Debian's library.

use std::{collections::BTreeSet, path::PathBuf, process::Command};

use serde_json::Value;

use crate::{
    libc::verdict,
    scene::{program, tally},
    support::{Outcome, Scratch, contractmon},
};

/// As Debian builds its programs, whose calls then go to `open64` and `__read_chk`.
const HARDENED: &str = "-D_FILE_OFFSET_BITS=64 -D_FORTIFY_SOURCE=2";

fn files(flags: &str) -> PathBuf {
    program("libc_files").flags("-Wno-unused-result").flags(flags).build()
}

fn play(flags: &str, mode: &str) -> Outcome {
    let (locales, folder) = (Scratch::new(), Scratch::new());
    let numbers =
        "LC_NUMERIC\ndecimal_point \",\"\nthousands_sep \"\"\ngrouping -1\nEND LC_NUMERIC\n";
    let mut compile = Command::new("localedef");
    // It complains of the other categories, and writes this one all the same.
    compile.args(["-c", "-i"]).arg(locales.write("source", numbers)).arg(locales.path("comma"));
    Outcome::of(&mut compile);

    let mut run = contractmon();
    run.env("LOCPATH", locales.path("")).args(["run", "--format=json", "-c", "libc", "--"]);
    let outcome = Outcome::of(run.arg(files(flags)).arg(folder.path("")).arg(mode));
    assert!(!outcome.stderr.contains("failed: "), "{}", outcome.stderr);
    assert!(!outcome.stderr.contains("warning"), "{}", outcome.stderr);
    outcome
}

/// Each finding's function, clause and evidence.
fn found(outcome: &Outcome) -> BTreeSet<String> {
    let describe = |finding: &Value| {
        ["function", "contract", "evidence"].map(|key| finding[key].as_str().unwrap()).join(" ")
    };
    outcome.findings().iter().map(describe).collect()
}

#[test]
fn each_scene_that_goes_wrong_has_one_finding() {
    for flags in ["", HARDENED] {
        let bug = play(flags, "bug");
        let scenes = bug.stdout.lines().filter(|line| !line.starts_with('{'));
        let expected: BTreeSet<String> = scenes.map(str::to_owned).collect();
        assert!(bug.status == 66 && expected.len() > 30, "{flags}: {}", bug.stderr);
        let found = found(&bug);
        assert!(
            found == expected,
            "{flags}: {:#?}",
            Vec::from_iter(found.symmetric_difference(&expected))
        );
    }
}

#[test]
fn locked_scenes_and_those_that_only_look_wrong_have_none() {
    let twin = play("", "twin");
    assert!(twin.status == 0 && twin.findings().is_empty(), "{:#?}", found(&twin));
    for clause in ["umask_create", "directory_visit", "directory_use", "seek", "mbrtowc", "mbrlen"]
    {
        assert_ne!(tally(&twin, &format!("libc_{clause}")), 0, "{clause} never ran");
    }
    // A clause that kept every close or open would soon make all the others inconclusive.
    assert_eq!(twin.summary()["evictions"], 0);
}

#[test]
fn check_finds_the_shared_offset_and_leaves_failed_calls_to_a_run() {
    let check = |flags: &str| {
        let built = program("libc_offset").flags(flags).build();
        Outcome::of(contractmon().args(["check", "--format=json", "-c", "libc"]).arg(built))
    };
    assert_eq!(check(HARDENED).verdicts(), ["libc_seek static"]);
    let twin = check("-DFIXED");
    assert!(twin.status == 0 && verdict(&twin, "libc_seek") == "clean", "{twin:#?}");
    assert_eq!(verdict(&twin, "libc_close_twice"), "inconclusive");
}
