//! The parts of a SARIF log that `check` and the live commands share.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    path::{Component, Path, PathBuf},
};

use serde_json::{Value, json};

use crate::{report::Verdict, text::printable, trace::Location};

/// The most characters that GitHub takes in a rule's description.
const MAX_DESCRIPTION: usize = 1024;
/// Stands for the working directory, from which relative URIs start.
const ROOT: &str = "%SRCROOT%";

/// One run of the tool.
#[derive(Default)]
pub struct Log {
    rules: BTreeMap<String, Value>,
    results: Vec<Value>,
    notifications: Vec<Value>,
}

/// What every result has.
pub struct Entry<'a> {
    /// The clause's name, which is the rule's id.
    pub contract: &'a str,
    /// The clause's text.
    pub clause: &'a str,
    /// An error if so, and otherwise a warning.
    pub is_certain: bool,
    /// What is wrong and how to mend it.
    pub message: &'a str,
    /// What stays the same from one build to the next.
    pub fingerprint: &'a str,
    /// Where the fix goes, from [`location`].
    pub location: Value,
    /// The calls, each from [`labelled`].
    pub related: Vec<Value>,
}

impl Log {
    /// Adds a result, and its rule if that is new. Returns the result, which may be given more.
    pub fn add_result(&mut self, mut entry: Entry) -> &mut Value {
        self.rules.entry(entry.contract.to_owned()).or_insert_with(|| rule(&entry));
        for (id, related) in entry.related.iter_mut().enumerate() {
            related["id"] = id.into();
        }
        self.results.push_mut(json!({
            "ruleId": entry.contract,
            "level": if entry.is_certain { "error" } else { "warning" },
            "message": message(entry.message),
            "locations": [entry.location],
            "relatedLocations": entry.related,
            // GitHub reads only the second.
            "partialFingerprints": {
                "contractmon/v1": entry.fingerprint,
                "primaryLocationLineHash": entry.fingerprint,
            },
        }))
    }

    /// A log with no result looks clean, so a clause that has none and is not clean says why.
    pub fn add_verdict(&mut self, contract: &str, verdict: Verdict, reason: &str) {
        let reason = reason.trim_end_matches('.');
        self.notifications.push(json!({
            "level": if verdict == Verdict::NotRun { "note" } else { "warning" },
            "message": message(&format!("{contract} is {}: {reason}.", verdict.as_str())),
            "properties": {"contract": contract, "verdict": verdict},
        }));
    }

    /// Writes the log, with `summary` as the run's properties.
    pub fn write(self, output: &mut dyn Write, summary: &impl serde::Serialize) -> io::Result<()> {
        let root = escaped(&working_directory());
        let log = json!({
            "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
            "version": "2.1.0",
            "runs": [{
                "tool": {"driver": {
                    "name": "contractmon",
                    "version": env!("CARGO_PKG_VERSION"),
                    "rules": Vec::from_iter(self.rules.into_values()),
                }},
                "originalUriBaseIds": {ROOT: {"uri": format!("file://{}/", root.trim_end_matches('/'))}},
                "invocations": [{
                    "executionSuccessful": true,
                    "toolExecutionNotifications": self.notifications,
                }],
                "results": self.results,
                "properties": serde_json::to_value(summary)?,
            }],
        });
        writeln!(output, "{:#}", made_printable(log))
    }
}

fn rule(entry: &Entry) -> Value {
    let Entry { contract, clause, .. } = entry;
    let full = format!("Threads can break the rule that this clause states: {clause}");
    let help = format!(
        "The clause `{contract}` states a rule that the program's threads must keep: {clause}. \
         Each result says how to mend its own case, and its related locations are the calls that \
         take part. If the case is harmless, a `suppress` line in the contract file dismisses it."
    );
    json!({
        "id": contract,
        "shortDescription": description(clause),
        "fullDescription": description(&full),
        "help": {"text": quoted(&help)},
        "properties": {"tags": ["concurrency", "correctness"]},
    })
}

fn description(text: &str) -> Value {
    // Escapes make the text longer, so it is measured as it will be written.
    let mut room = MAX_DESCRIPTION;
    let fits = |character: &char| {
        let written = printable(&quoted(&character.to_string())).chars().count();
        room.checked_sub(written).map(|left| room = left).is_some()
    };
    message(&text.chars().take_while(fits).collect::<String>())
}

/// A message object.
pub fn message(text: &str) -> Value {
    json!({"text": quoted(text)})
}

/// Brackets would make a link, and braces a placeholder.
fn quoted(text: &str) -> String {
    let text = text.replace('\\', "\\\\").replace('[', "\\[").replace(']', "\\]");
    text.replace('{', "{{").replace('}', "}}")
}

/// A location object. Code scanning wants a region even where no line is known, so such a place
/// is given as the first line of its source file, or else of `binary`.
pub fn location(place: &Location, binary: &str) -> Value {
    let file = place.file.as_deref().filter(|file| !file.is_empty());
    let line = file.and(place.line).unwrap_or(1).max(1);
    let mut physical = json!({
        "artifactLocation": artifact(file.unwrap_or(binary)),
        "region": {"startLine": line, "startColumn": 1, "endLine": line, "endColumn": 2},
    });
    let offset = place.address.as_deref().and_then(|address| address.rsplit_once("+0x"));
    if let Some(address) = offset.and_then(|(_, hex)| u64::from_str_radix(hex, 16).ok()) {
        physical["address"] = json!({"absoluteAddress": address});
    }
    let mut location = json!({"physicalLocation": physical});
    if let Some(function) = &place.function {
        location["logicalLocations"] =
            json!([{"fullyQualifiedName": function, "kind": "function"}]);
    }
    location
}

/// `location`, with a message.
pub fn labelled(mut location: Value, label: &str) -> Value {
    location["message"] = message(label);
    location
}

/// Relative to the working directory where it can be, since services match it with a checkout.
fn artifact(path: &str) -> Value {
    let here = working_directory();
    let mut whole = PathBuf::new();
    // A build in a directory of its own names its sources through `..`.
    for component in here.join(path).components() {
        match component {
            Component::ParentDir => drop(whole.pop()),
            other => whole.push(other),
        }
    }
    match whole.strip_prefix(&here) {
        Ok(rest) if rest != "" => json!({"uri": escaped(rest), "uriBaseId": ROOT}),
        _ => json!({"uri": format!("file://{}", escaped(&whole))}),
    }
}

fn working_directory() -> PathBuf {
    std::env::current_dir().unwrap_or_else(|_| "/".into())
}

fn escaped(path: &Path) -> String {
    let escape = |&byte: &u8| match byte {
        _ if byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) => {
            char::from(byte).to_string()
        }
        _ => format!("%{byte:02X}"),
    };
    path.as_os_str().as_encoded_bytes().iter().map(escape).collect()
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
