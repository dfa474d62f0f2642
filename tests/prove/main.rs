//! `prove`, with the real solver.
#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

mod command;
mod jars;
mod programs;
mod rules;
#[path = "../support/mod.rs"]
mod support;

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;
use support::{Outcome, contractmon};

/// Compiles Java sources into `classes`, with the names of their variables.
fn compile(sources: &[PathBuf], classes: &Path) {
    let mut javac = Command::new("javac");
    javac.args(["-g", "-cp", "/usr/share/java/jsr305.jar", "-d"]).arg(classes).args(sources);
    Outcome::of(&mut javac).assert_says(0, &[]);
}

fn prove(flags: &[&str], contract: Option<&Path>, classes: &Path) -> Outcome {
    let mut command = contractmon();
    command.arg("prove").args(flags);
    if let Some(contract) = contract {
        command.arg("-c").arg(contract);
    }
    Outcome::of(command.arg(classes))
}

/// The summary's entry for a class.
#[track_caller]
fn entry(outcome: &Outcome, class: &str) -> Value {
    let summary = outcome.summary();
    let found = summary["contracts"].as_array().unwrap().iter().find(|it| it["name"] == class);
    found.unwrap_or_else(|| panic!("no verdict for {class} in {outcome:#?}")).clone()
}

/// Each finding of a class, as `result obligation: problem; reason`.
fn findings_of(outcome: &Outcome, class: &str) -> Vec<String> {
    let describe = |finding: &Value| {
        let text = |key: &str| finding[key].as_str().unwrap_or_default().to_owned();
        let [result, kind, problem, reason] =
            ["result", "obligation", "problem", "reason"].map(text);
        format!("{result} {kind}: {problem}; {reason}")
    };
    outcome.findings().iter().filter(|it| it["contract"] == class).map(describe).collect()
}
