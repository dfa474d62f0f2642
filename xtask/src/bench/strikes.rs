//! The share of a bug's strikes that are seen at the default budget, beside a hot thread.

use std::{fs, process::Command};

use anyhow::Result;

use super::{
    heading,
    tools::{Running, Tools},
};
use crate::shell;

/// What is hot, and what the program is told for that.
const CASES: [[&str; 2]; 3] = [
    ["Another clause", "hot other"],
    ["The same functions, from elsewhere", "hot same"],
    ["The target's second function", "hot second"],
];
/// The program leaves about 10 ms between two.
const STRIKES_PER_SECOND: f64 = 90.0;

pub(super) fn run(tools: &Tools, seconds: f64) -> Result<()> {
    let built = shell::compile("tests/programs/strikes.c", "strikes", "")?;
    let contract = fs::read_to_string(shell::root().join("tests/programs/strikes.contract"))?;
    heading(
        "Strikes seen at the default budget",
        &["What is hot", "Strikes", "Seen", "Exported overhead"],
    );
    for [name, mood] in CASES {
        let mut program = Running::until(&mut Command::new(&built), "ready")?;
        program.ask(mood)?;
        let monitor = tools.attach(program.pid(), &contract, "2%")?;
        let strikes = (seconds * STRIKES_PER_SECOND).ceil();
        program.ask(&format!("strike {strikes}"))?;
        let summary = monitor.stop()?;
        let number = |value: &serde_json::Value| value.as_f64().unwrap_or(f64::NAN);
        println!(
            "| {name} | {strikes} | {:.1}% | {:.2}% |",
            100.0 * number(&summary["contracts"][0]["observed"]) / strikes,
            100.0 * number(&summary["overhead"]),
        );
    }
    Ok(())
}
