//! Runs the examples in `docs/contracts.md`.

use crate::support::{Outcome, Scratch, contractmon};

const REFERENCE: &str = include_str!("../../docs/contracts.md");
const HEADER: &str = "{\"format\":\"contractmon-trace\",\"version\":1}\n";

#[test]
fn every_contract_is_clean_and_every_trace_gives_its_report() {
    assert_eq!(run_examples(REFERENCE), 8, "one for each kind of clause, and a use after free");
}

/// Lints each contract on a page of the manual and replays each trace. Returns how many it replayed.
pub(crate) fn run_examples(page: &str) -> usize {
    let scratch = Scratch::new();
    let (contract, trace) = (scratch.path("example.contract"), scratch.path("example.jsonl"));
    let mut replayed = 0;
    for block in page.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("contract", text) => {
                scratch.write("example.contract", text);
                Outcome::of(contractmon().arg("lint").arg(&contract))
                    .assert_says(0, &["0 warnings"]);
            }
            ("trace", text) => drop(scratch.write("example.jsonl", format!("{HEADER}{text}"))),
            ("report", text) => {
                let outcome =
                    Outcome::of(contractmon().args(["replay", "-c"]).arg(&contract).arg(&trace));
                let findings = text.matches("violation of").count();
                let summary = format!("summary: {findings} finding");
                outcome.assert_says(findings.min(1) as i32, &[text.trim(), &summary]);
                replayed += 1;
            }
            (other, _) => panic!("no test runs a block of kind {other:?}"),
        }
    }
    replayed
}

#[test]
fn the_limits_are_the_real_ones() {
    use contractmon::contract::*;
    for (what, limit) in [
        ("nested includes", MAX_INCLUDE_DEPTH),
        ("clauses in all", MAX_CLAUSES),
        ("calls in a target, spoiler or list", MAX_CALLS_PER_SIDE),
        ("nested groups", MAX_NESTING),
        ("automaton states in a target or spoiler", MAX_STATES),
        ("variables in a clause, arguments in a call", MAX_VARIABLES.min(MAX_ARGUMENTS)),
        ("fields in an invariant", MAX_FIELDS),
    ] {
        let row = format!("| {what} | {limit} |").replace(',', "");
        assert!(REFERENCE.replace(',', "").contains(&row), "no {row}");
    }
}
