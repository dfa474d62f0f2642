//! The libc pack's clauses on static results and hidden state, against Debian's library and manual.

use std::{collections::BTreeSet, path::PathBuf, process::Command};

use contractmon::contract::{Clause, Contracts, Rule};

use crate::{
    scene::{program, watch},
    support::{Outcome, Scratch, contractmon},
};

const LIBC: &str = "/lib/x86_64-linux-gnu/libc.so.6";

fn pack() -> Contracts {
    contractmon::load::contracts(&["libc".to_owned()], ".".as_ref()).unwrap()
}

/// The `serial` clauses of the pack's parts, all of which `libc_state.c` plays.
fn serial_clauses(pack: &Contracts) -> impl Iterator<Item = &Clause> {
    let is_played = |clause: &&Clause| {
        clause.place.source.is_part_of_pack() && matches!(clause.rule, Rule::Serial { .. })
    };
    pack.clauses.iter().filter(is_played)
}

fn names_in<'a>(pack: &'a Contracts, clause: &'a Clause) -> impl Iterator<Item = &'a str> {
    clause.calls().into_iter().map(|call| pack.functions[call.function].name.as_str())
}

/// Optimisation would inline `getchar_unlocked`, and drop calls whose results are not used.
fn states() -> PathBuf {
    program("libc_state").flags("-O0 -Wno-deprecated-declarations").build()
}

pub(crate) fn verdict(outcome: &Outcome, clause: &str) -> String {
    let summary = outcome.summary();
    let entry = summary["contracts"].as_array().unwrap().iter().find(|own| own["name"] == clause);
    entry.map_or("unlisted", |entry| entry["verdict"].as_str().unwrap()).to_owned()
}

#[test]
fn each_piece_of_state_is_found_when_two_threads_share_it_with_no_lock() {
    let (pack, scratch) = (pack(), Scratch::new());
    let trace = scratch.path("trace.jsonl");
    let mut run = contractmon();
    run.args(["run", "--format=json", "-c", "libc", "--record"]).arg(&trace);
    let bug = Outcome::of(run.arg("--").arg(states()).args(["all", "bug"]));
    assert!(bug.status == 66 && !bug.stderr.contains("failed: "), "{bug:#?}");
    let trace = std::fs::read_to_string(trace).unwrap();
    for clause in serial_clauses(&pack) {
        assert_eq!(verdict(&bug, &clause.name), "violated", "{}: {}", clause.name, bug.summary());
        for function in names_in(&pack, clause) {
            assert!(trace.contains(&format!("\"{function}\"")), "{function} was never seen");
        }
    }
}

#[test]
fn each_piece_of_state_is_clean_under_a_lock() {
    let twin = watch("libc", &states(), "all", "twin");
    assert!(twin.status == 0 && twin.findings().is_empty(), "{:?}", twin.verdicts());
    for clause in serial_clauses(&pack()) {
        assert_eq!(verdict(&twin, &clause.name), "clean", "{}: {}", clause.name, twin.summary());
    }
}

#[test]
fn calls_that_share_nothing_need_no_lock() {
    let safe = watch("libc", &states(), "all", "safe");
    assert!(safe.status == 0 && safe.findings().is_empty(), "{:?}", safe.verdicts());
}

#[test]
fn only_the_clauses_whose_functions_are_imported_get_probes() {
    let mut lint = contractmon();
    lint.args(["lint", "--format=json", "libc", "--binary"]).arg(program("libc").build());
    let probed = Outcome::of(&mut lint).stdout;
    assert!(probed.contains("strtok") && !probed.contains("getpwuid"), "{probed}");
    let outcome = watch("libc", &program("libc").build(), "strtok", "twin");
    assert_eq!(verdict(&outcome, "libc_getpwuid"), "unlisted");
    assert!(!outcome.stderr.contains("skipped"), "{outcome:#?}");
}

fn output_of(script: &str) -> String {
    let outcome = Outcome::of(Command::new("sh").args(["-ec", script]));
    assert_eq!(outcome.status, 0, "{script}: {}", outcome.stderr);
    outcome.stdout
}

/// The functions in each row of an ATTRIBUTES table that says MT-Unsafe.
fn marked_unsafe() -> BTreeSet<String> {
    let tables = output_of(
        "dpkg -L manpages-dev | grep 'man[23]/.*gz$' | xargs realpath | sort -u | xargs zcat \
         | sed -n '/^\\.SH ATTRIBUTES/,/^\\.TE/p' | grep -v '^\\.\\\\\"'",
    );
    let (mut marked, mut row) = (BTreeSet::new(), Vec::new());
    let mut is_in_value = false;
    for line in tables.lines() {
        if let Some(name) = line.strip_prefix(".BR ").and_then(|rest| rest.split(' ').next()) {
            if std::mem::take(&mut is_in_value) {
                row.clear();
            }
            row.push(name.to_owned());
        }
        is_in_value |= line.contains("Thread safety") || line == ".TE";
        if line.contains("MT-Unsafe") {
            marked.extend(row.iter().cloned());
        }
    }
    marked
}

#[test]
fn every_function_that_the_manual_marks_is_in_the_pack_or_has_a_reason_not_to_be() {
    let symbols = output_of(&format!("nm -D --defined-only {LIBC}"));
    let exported: BTreeSet<&str> = symbols
        .lines()
        .filter_map(|line| line.rsplit(' ').next()?.split_once("@@"))
        .map(|own| own.0)
        .collect();
    let marked = marked_unsafe();
    let marked: BTreeSet<&str> =
        marked.iter().map(String::as_str).filter(|name| exported.contains(name)).collect();
    assert!(marked.len() > 150 && marked.contains("getpwuid") && !marked.contains("getpwuid_r"));

    let pack = pack();
    let covered: BTreeSet<&str> =
        pack.clauses.iter().flat_map(|clause| names_in(&pack, clause)).collect();
    let page = include_str!("../../docs/libc-pack.md");
    let table = page.split("\n## ").find(|section| section.starts_with("Marked, but left out"));
    let first_cells = table.unwrap().lines().filter_map(|row| row.split('|').nth(1));
    let excused: BTreeSet<&str> =
        first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert_eq!(&marked - &covered, excused, "the page must list just those that the pack lacks");
}
