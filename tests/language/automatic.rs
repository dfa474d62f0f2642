//! With no `-c`, the packs that fit are chosen, and named.

use std::{collections::BTreeSet, path::Path, process::Command};

use rustix::process::Signal;

use crate::{
    scene::program,
    support::{Outcome, Process, Program, Scratch, contractmon},
};

fn run(program: &Path, arguments: &[&str]) -> Outcome {
    Outcome::of(contractmon().args(["run", "--format=json", "--"]).arg(program).args(arguments))
}

/// The packs whose clauses the summary lists.
fn packs_of(outcome: &Outcome) -> Vec<String> {
    let summary = outcome.summary();
    let clauses = summary["contracts"].as_array().unwrap().iter();
    let packs = clauses.filter_map(|clause| Some(clause["pack"].as_str()?.to_owned()));
    packs.collect::<BTreeSet<_>>().into_iter().collect()
}

#[test]
fn run_chooses_the_packs_of_the_libraries_that_are_loaded() {
    let built = program("sqlite").flags("-lsqlite3").build();
    let bug = run(&built, &["exec", "bug"]);
    bug.assert_says(66, &["using the packs that fit: libc, sqlite3\n"]);
    assert_eq!(bug.verdicts(), ["sqlite3_rowid observed"]);
    assert_eq!(packs_of(&bug), ["libc", "sqlite3"]);
    run(&built, &["exec", "twin"]).assert_clean();

    let plain = run(&program("libc").build(), &["strtok", "twin"]);
    plain.assert_says(0, &["using the packs that fit: libc\n"]);
    assert_eq!(packs_of(&plain), ["libc"]);
    assert!(!plain.stderr.contains("skipped"), "{plain:#?}");
}

#[test]
fn a_pack_is_chosen_for_the_program_that_a_script_starts_and_replay_agrees() {
    let (scratch, built) = (Scratch::new(), program("sqlite").flags("-lsqlite3").build());
    let trace = scratch.path("trace.jsonl");
    let mut command = contractmon();
    command.args(["run", "--format=json", "--record"]).arg(&trace);
    let live = Outcome::of(command.args(["--", "sh", "-c", "$0 exec bug; true"]).arg(built));
    assert_eq!(live.verdicts(), ["sqlite3_rowid observed"]);
    let replayed = Outcome::of(contractmon().args(["replay", "--format=json"]).arg(&trace));
    assert_eq!(replayed.verdicts(), live.verdicts());
    assert_eq!(replayed.summary()["contracts"], live.summary()["contracts"]);
}

#[test]
fn attach_chooses_packs_too_and_folds_the_clauses_that_never_ran() {
    let shell = Process::start(Command::new("sh").args(["-c", "echo ready; read line"]));
    shell.wait_for("ready");
    let monitor = Process::start(contractmon().args(["attach", "--pid", &shell.pid().to_string()]));
    monitor.wait_for("attached to");
    monitor.signal(Signal::INT);
    let outcome = monitor.finish();
    outcome.assert_says(0, &["using the packs that fit: libc\n", "never ran", "libc"]);
    assert!(!outcome.stdout.contains("sqlite3"), "{outcome:#?}");
}

#[test]
fn a_function_that_only_shares_a_name_with_a_librarys_is_left_alone() {
    let outcome = run(&program("namesakes").build(), &["own", "bug"]);
    assert!(outcome.status == 0 && outcome.findings().is_empty(), "{outcome:#?}");
    assert_eq!(packs_of(&outcome), ["libc"]);
}

#[test]
fn a_library_that_is_linked_in_is_chosen() {
    let built = program("sqlite").flags("-l:libsqlite3.a -lm").build();
    assert_eq!(run(&built, &["exec", "bug"]).verdicts(), ["sqlite3_rowid observed"]);
}

#[test]
fn a_program_that_no_pack_fits_is_an_error_and_not_a_clean_run() {
    let built = program("libc").flags("-static -s").build();
    run(&built, &["strtok", "bug"]).assert_says(125, &["no shipped pack fits", "--debug-dir"]);
}

#[test]
fn a_pack_that_is_asked_for_is_reported_even_where_it_does_not_fit() {
    let mut command = contractmon();
    command.args(["run", "--format=json", "-c", "auto", "-c", "glib", "--"]);
    let outcome = Outcome::of(command.arg(program("libc").build()).args(["strtok", "twin"]));
    assert_eq!(packs_of(&outcome), ["glib", "libc"]);
    outcome.assert_says(0, &["skipped"]);
}

#[test]
fn check_uses_the_packs_whose_functions_the_file_calls() {
    let built = program("sqlite").flags("-lsqlite3").build();
    let outcome = Outcome::of(contractmon().args(["check", "--scope=unit"]).arg(built));
    assert!(outcome.stdout.contains("  sqlite3_rowid "), "{outcome:#?}");
    assert!(!outcome.stdout.contains("glib_"), "{outcome:#?}");
}

#[test]
fn replay_needs_the_contracts_of_a_trace_that_the_packs_do_not_cover() {
    let trace = crate::support::fixture("traces/interleaved.jsonl");
    Outcome::of(contractmon().arg("replay").arg(trace)).assert_says(2, &["no pack names", "-c"]);
}

#[test]
fn a_stored_file_keeps_its_name_when_a_later_pack_takes_it() {
    let scratch = Scratch::new();
    let later = contractmon::load::PACKS.iter().map(|(name, _)| *name);
    for name in later.filter(|name| !["glib", "libc", "sqlite3"].contains(name)).chain(["auto"]) {
        scratch.write(&format!("{name}.contract"), "contract mine: a b <- c;");
        scratch.write("main.contract", format!("include \"{name}\";"));
        for asked in [name, "main.contract"] {
            let loaded = contractmon::load::contracts(&[asked.to_owned()], &scratch.path(""));
            let names: Vec<_> = loaded.unwrap().clauses.into_iter().map(|own| own.name).collect();
            assert_eq!(names, ["mine"], "{asked}");
        }
    }
}

#[test]
fn a_clause_whose_target_cannot_run_is_left_out_though_its_spoiler_is_seen() {
    let scratch = Scratch::new();
    let source = "#include <fcntl.h>\n#include <sys/stat.h>\n\
                  int main(void) { umask(umask(0)); return open(\"no such file\", O_RDONLY) >= 0; }";
    let built = Program::new(scratch.write("opens.c", source).to_str().unwrap()).build();
    let outcome = Outcome::of(contractmon().args(["run", "--format=json", "--"]).arg(built));
    let summary = outcome.summary();
    let is_listed = |name: &str| {
        summary["contracts"].as_array().unwrap().iter().any(|clause| clause["name"] == name)
    };
    assert!(is_listed("libc_umask_create") && !is_listed("libc_directory_visit"), "{summary}");
}
