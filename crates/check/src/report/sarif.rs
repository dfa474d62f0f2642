//! SARIF 2.1.0, which code-scanning services and editors read.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use contractmon_core::{contract::short_name, report::Verdict, text::printable, trace::Location};
use serde_json::{Value, json};

use super::{CallReport, Certainty, ClauseSummary, Finding, Summary};

/// Writes the findings as one SARIF log.
pub fn write(output: &mut dyn Write, findings: &[Finding], summary: &Summary) -> io::Result<()> {
    let clauses: BTreeMap<&str, &str> =
        findings.iter().map(|finding| (&*finding.contract, &*finding.clause)).collect();
    let rules = clauses
        .iter()
        .map(|(name, clause)| json!({"id": name, "shortDescription": message(clause)}));
    let results = findings.iter().map(|finding| result(finding, &summary.binary));
    let log = json!({
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [{
            "tool": {"driver": {
                "name": "contractmon",
                "version": env!("CARGO_PKG_VERSION"),
                "rules": Vec::from_iter(rules),
            }},
            "invocations": [{
                "executionSuccessful": true,
                "toolExecutionNotifications": Vec::from_iter(summary.contracts.iter().filter_map(notification)),
            }],
            "results": Vec::from_iter(results),
            "properties": summary,
        }],
    });
    writeln!(output, "{:#}", made_printable(log))
}

/// A log with no result looks clean, so a clause that has none and is not clean says so here.
fn notification(clause: &ClauseSummary) -> Option<Value> {
    let (level, reason) = match clause.verdict {
        Verdict::NotRun => ("note", "no path runs its target"),
        _ => ("warning", clause.reason.as_deref()?),
    };
    Some(json!({
        "level": level,
        "message": message(&format!("{} is {}: {reason}.", clause.name, clause.verdict.as_str())),
        "properties": {"contract": clause.name, "verdict": clause.verdict},
    }))
}

fn made_printable(value: Value) -> Value {
    match value {
        Value::String(text) => printable(&text).into(),
        Value::Array(items) => items.into_iter().map(made_printable).collect(),
        Value::Object(fields) => {
            fields.into_iter().map(|(key, value)| (key, made_printable(value))).collect()
        }
        other => other,
    }
}

/// Brackets would make a link.
fn message(text: &str) -> Value {
    json!({"text": text.replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]")})
}

fn result(finding: &Finding, binary: &str) -> Value {
    let targets = finding.target.calls.iter().map(|call| ("target", call));
    let spoilers =
        finding.spoiler.iter().flat_map(|spoiler| &spoiler.calls).map(|call| ("spoiler", call));
    let related =
        targets.chain(spoilers).enumerate().map(|(id, (role, call)): (_, (_, &CallReport))| {
            let mut related = location(&call.location, binary);
            related["id"] = id.into();
            related["message"] = message(&format!("{role}: {}", short_name(&call.function)));
            related
        });
    json!({
        "ruleId": finding.contract,
        "level": if finding.certainty == Certainty::Certain { "error" } else { "warning" },
        "message": message(&format!("{}. Fix: {}.", finding.story(), finding.advice)),
        "locations": [location(&finding.scope.from, binary)],
        "relatedLocations": Vec::from_iter(related),
        "partialFingerprints": {"contractmon/v1": finding.fingerprint},
    })
}

fn location(place: &Location, binary: &str) -> Value {
    let mut physical =
        json!({"artifactLocation": {"uri": uri(place.file.as_deref().unwrap_or(binary))}});
    if let Some(line) = place.line.filter(|&line| line > 0 && place.file.is_some()) {
        physical["region"] = json!({"startLine": line});
    }
    let offset = place.address.as_deref().and_then(|address| address.rsplit_once("+0x"));
    if let Some(address) = offset.and_then(|(_, hex)| u64::from_str_radix(hex, 16).ok()) {
        physical["address"] = json!({"absoluteAddress": address});
    }
    json!({"physicalLocation": physical})
}

/// Relative to the working directory where it can be, since services match it with a checkout.
fn uri(path: &str) -> String {
    let here = std::env::current_dir().unwrap_or_default();
    let relative =
        std::path::Path::new(path).strip_prefix(here).ok().and_then(|rest| rest.to_str());
    let path = relative.unwrap_or(path);
    let escaped = path.bytes().map(|byte| match byte {
        _ if byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) => {
            char::from(byte).to_string()
        }
        _ => format!("%{byte:02X}"),
    });
    (if path.starts_with('/') { "file://" } else { "" }).to_owned() + &escaped.collect::<String>()
}
