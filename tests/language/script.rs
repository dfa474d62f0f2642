//! Replays a trace that is written as a line of short steps.

use serde_json::json;

use crate::support::{Outcome, Scratch, contractmon};

/// Each step starts with a thread's digit: `1f:3=0` is a call `f(3)` that returns 0, and either
/// number may be left out. `1f(` is only the entry, `1f)` only the exit, and `1f!` an unwinding.
/// `1+` and `1-` take and release a lock. `gap`, `attach` and `blind` are gaps: after `attach`
/// the open calls are restated, and after `blind` locks are not watched.
pub(crate) fn replay(contract: &str, steps: &str, flags: &[&str]) -> Outcome {
    let mut lines = vec![json!({"format": "contractmon-trace", "version": 1})];
    for step in steps.split_whitespace() {
        let Ok(tid) = step[..1].parse::<u8>() else {
            lines.push(json!({"op": "gap", "stacks": step == "attach", "locks": step != "blind"}));
            continue;
        };
        let ops: &[&str] = match step.chars().last().unwrap() {
            '+' => &["acquire"],
            '-' => &["release"],
            '(' => &["enter"],
            ')' => &["exit"],
            '!' => &["unwind"],
            _ => &["enter", "exit"],
        };
        let call = step[1..].trim_end_matches(['(', ')', '!']);
        let (call, result) = call.split_once('=').unwrap_or((call, "0"));
        let (name, argument) = call.split_once(':').unwrap_or((call, ""));
        let (args, ret) = (Vec::from_iter(argument.parse::<i64>()), result.parse::<i64>().ok());
        let line =
            |op| json!({"tid": tid, "op": op, "fn": name, "args": args, "ret": ret, "lock": 8});
        lines.extend(ops.iter().map(line));
    }
    let scratch = Scratch::new();
    let trace: String = lines.iter().map(|line| format!("{line}\n")).collect();
    let mut command = contractmon();
    command.args(["replay", "--format=json"]).args(flags);
    command.arg("-c").arg(scratch.write("c.contract", contract));
    Outcome::of(command.arg(scratch.write("trace.jsonl", trace)))
}

/// The verdict on the clause `c`, or the evidence of its finding.
pub(crate) fn result(outcome: &Outcome) -> String {
    if let Some(finding) = outcome.findings().first() {
        return finding["evidence"].as_str().unwrap().to_owned();
    }
    let summary = outcome.summary();
    let mut clauses = summary["contracts"].as_array().unwrap().iter();
    let clause = clauses.find(|clause| clause["name"] == "c").unwrap();
    let reason = clause["reason"].as_str().map(|reason| format!(": {reason}"));
    format!("{}{}", clause["verdict"].as_str().unwrap(), reason.unwrap_or_default())
}

/// Each script's [`result`] has the words that go with it.
#[track_caller]
pub(crate) fn assert_results(contract: &str, flags: &[&str], expected: &[(&str, &str)]) {
    for (steps, words) in expected {
        let found = result(&replay(contract, steps, flags));
        assert!(found.contains(words), "{steps}: wanted {words}, got {found}");
    }
}
