//! `check` finds the `contract` violations that the live tests observe in a JVM.

use std::{collections::BTreeSet, fs, path::Path};

use serde_json::Value;

use super::harness::{compile, sources_in};
use crate::support::{Outcome, contractmon, fixture};

/// These programs choose their lock as they run. A check takes a lock that may be shared to be shared,
/// so the choice is made here in the source.
const CHOICE: &str = "FIXED ? shared : new Object()";

/// The verdict on each `contract` clause, for one program and the scenes that it is made of.
fn verdicts(contract: &Path, programs: &[&str], lock: &str) -> Vec<(String, Value)> {
    let paths = sources_in(&fixture("java/programs/demo"));
    let sources: Vec<_> =
        paths.iter().map(|path| (path.as_path(), fs::read_to_string(path).unwrap())).collect();
    assert!(sources.iter().any(|(_, text)| text.contains(CHOICE)));
    let classes = compile(&Vec::from_iter(
        sources.into_iter().map(|(path, text)| (path, text.replace(CHOICE, lock))),
    ));
    let mut own: Vec<_> =
        fs::read_dir(classes.join("demo")).unwrap().map(|entry| entry.unwrap().path()).collect();
    own.retain(|path| {
        programs.contains(&path.file_stem().unwrap().to_str().unwrap().split('$').next().unwrap())
    });
    let mut command = contractmon();
    command
        .args(["check", "--format", "json", "-c"])
        .arg(contract)
        .arg("--classpath")
        .arg(classes)
        .args(own);
    let summary = Outcome::of(&mut command).summary();
    let clauses = summary["contracts"].as_array().unwrap().iter();
    clauses.map(|own| (own["name"].as_str().unwrap().to_owned(), own["verdict"].clone())).collect()
}

fn violated(contract: &Path, programs: &[&str], lock: &str) -> BTreeSet<String> {
    let all = verdicts(contract, programs, lock).into_iter();
    all.filter(|(_, verdict)| verdict == "violated").map(|(name, _)| name).collect()
}

/// The names of a file's `contract` clauses.
fn contracts_in(path: &Path) -> BTreeSet<String> {
    let text = fs::read_to_string(path).unwrap();
    text.lines()
        .filter_map(|line| Some(line.strip_prefix("contract ")?.split_once(':')?.0.to_owned()))
        .collect()
}

#[test]
fn every_contract_of_the_live_programs_is_found_violated() {
    for (file, programs) in [
        ("papers", &["Papers"][..]),
        ("clauses", &["Clauses"]),
        ("doubts", &["Doubts"]),
        ("shop", &["Shop", "Pack"]),
    ] {
        let contract = fixture(&format!("java/programs/{file}.contract"));
        let (found, expected) =
            (violated(&contract, programs, "new Object()"), contracts_in(&contract));
        assert!(!expected.is_empty() && found.is_superset(&expected), "{file}: only {found:?}");
    }
}

#[test]
fn so_is_every_contract_of_the_pack_but_the_one_that_it_suppresses() {
    let mut expected = contracts_in(&fixture("../contracts/java.contract"));
    expected.remove("java_map_fill");
    let found = violated(Path::new("java"), &["Pack"], "new Object()");
    assert!(expected.len() > 1 && found.is_superset(&expected), "only {found:?}");
}

#[test]
fn the_twins_of_the_papers_bugs_are_clean() {
    let papers = verdicts(&fixture("java/programs/papers.contract"), &["Papers"], "shared");
    assert!(
        !papers.is_empty() && papers.iter().all(|(_, verdict)| verdict == "clean"),
        "{papers:?}"
    );
}
