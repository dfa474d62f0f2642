//! SARIF 2.1.0, which code-scanning services and editors read.

pub mod parts;

use std::io::{self, Write};

use serde_json::{Value, json};

use self::parts::{Entry, Log, labelled, location, message};
use super::{
    CallReport, Finding, Side, Summary, Verdict,
    text::frames::{is_in, place_of},
};
use crate::{contract::short_name, detect::Evidence, trace::Location};

/// Writes the findings of a run, or of its replay, as one SARIF log. Like the other forms, it
/// has the program's values in its messages.
pub fn write(output: &mut dyn Write, findings: &[Finding], summary: &Summary) -> io::Result<()> {
    let mut log = Log::default();
    for finding in findings {
        add_finding(&mut log, finding);
    }
    for clause in &summary.contracts {
        match &clause.reason {
            Some(reason) => log.add_verdict(&clause.name, clause.verdict, reason),
            None if clause.verdict == Verdict::NotRun && !clause.only_describes() => {
                log.add_verdict(&clause.name, clause.verdict, "no target ran")
            }
            None => {}
        }
    }
    log.write(output, summary)
}

fn add_finding(log: &mut Log, finding: &Finding) {
    let roles = match finding.kind {
        "contract" => ["target", "spoiler"],
        "serial" => ["one call", "the other"],
        _ => ["call", "call"],
    };
    let sides = || roles.into_iter().zip([&finding.target, &finding.spoiler]);
    let calls = || sides().flat_map(|(role, side)| side.calls.iter().map(move |call| (role, call)));
    let label = |role: &str, call: &CallReport| format!("{role}: {}", short_name(&call.function));
    let within = finding.function.as_deref().map(|name| format!(", in {}", short_name(name)));
    let Finding { story, advice, .. } = finding;
    let result = log.add_result(Entry {
        contract: &finding.contract,
        clause: &finding.clause,
        is_certain: finding.evidence == Evidence::Observed,
        message: &format!("{story}{}. Fix: {advice}", within.unwrap_or_default()),
        fingerprint: &finding.id,
        location: match finding.target.calls.first() {
            Some(call) => call_location(call, finding),
            None => clause_location(finding),
        },
        related: calls()
            .map(|(role, call)| labelled(call_location(call, finding), &label(role, call)))
            .collect(),
    });
    let threads = sides().filter(|(_, side)| !side.calls.is_empty());
    let threads = Vec::from_iter(threads.map(|(role, side)| thread_flow(role, side, finding)));
    if !threads.is_empty() {
        result["codeFlows"] = json!([{"threadFlows": threads}]);
    }
    // SARIF wants a result's stacks to differ, so each says which call it is of.
    let stacks = calls().enumerate().filter(|(_, (_, call))| !call.stack.is_empty());
    result["stacks"] = stacks
        .map(|(index, (role, call))| stack(call, &format!("{}. {}", index + 1, label(role, call))))
        .collect();
    result["occurrenceCount"] = finding.count.max(1).into();
    result["properties"] =
        json!({"evidence": finding.evidence, "also": finding.also, "suppress": finding.suppress});
}

fn thread_flow(role: &str, side: &Side, finding: &Finding) -> Value {
    let step = |call: &CallReport| {
        let location = labelled(call_location(call, finding), &call.spelled());
        json!({"location": location, "executionOrder": rank(call, finding)})
    };
    json!({
        "id": role,
        "message": message(&format!("{role}: thread {}", side.tid)),
        "locations": Vec::from_iter(side.calls.iter().map(step)),
    })
}

/// The call's place among those of both threads, counting from 1.
fn rank(call: &CallReport, finding: &Finding) -> usize {
    let calls = finding.target.calls.iter().chain(&finding.spoiler.calls);
    1 + calls.filter(|other| other.entered < call.entered).count()
}

fn stack(call: &CallReport, label: &str) -> Value {
    let frames = call.stack.iter().map(
        |frame| json!({"location": location(&place_of(frame), &frame.module), "module": frame.module}),
    );
    json!({"message": message(label), "frames": Vec::from_iter(frames)})
}

/// The line of the user's that leads to the call: in the finding's function if it is there.
fn call_location(call: &CallReport, finding: &Finding) -> Value {
    let own = || call.stack.iter().filter(|frame| !frame.is_system);
    let frame = own()
        .find(|frame| frame.line.is_some() && is_in(frame, finding.function.as_deref()))
        .or_else(|| own().find(|frame| frame.line.is_some()))
        .or_else(|| own().chain(&call.stack).next());
    match (frame, &call.location) {
        (Some(frame), _) if frame.file.is_some() || !frame.module.is_empty() => {
            location(&place_of(frame), &frame.module)
        }
        (_, Some(place @ Location { file: Some(_), .. })) => location(place, ""),
        _ => clause_location(finding),
    }
}

/// For a call of which no file is known.
fn clause_location(finding: &Finding) -> Value {
    let (file, line) = finding.defined_at.rsplit_once(':').unwrap_or((&finding.defined_at, ""));
    let place =
        Location { file: Some(file.to_owned()), line: line.parse().ok(), ..Location::default() };
    location(&place, file)
}
