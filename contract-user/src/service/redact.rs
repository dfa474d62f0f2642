//! Hashes the strings that a finding took from the target's memory.

use std::{
    hash::{BuildHasher, RandomState},
    sync::LazyLock,
};

use contractmon_core::report::Summary;
use serde_json::Value;

/// Every string at or below these keys is the target's.
const VALUE_KEYS: [&str; 4] = ["args", "ret", "values", "lock"];
/// Sentences that may quote the target's strings.
const PROSE_KEYS: [&str; 2] = ["story", "advice"];

/// The key is random and stays in this process, so short strings cannot be guessed from a hash.
fn hash(text: &str) -> String {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    format!("hash:{:012x}", KEY.hash_one(text) >> 16)
}

pub(super) fn hash_strings(finding: &mut Value) {
    let mut secrets = Vec::new();
    hash_values(finding, false, &mut secrets);
    // One may contain another.
    secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    for key in PROSE_KEYS {
        if let Some(Value::String(prose)) = finding.get_mut(key) {
            for secret in &secrets {
                *prose = prose.replace(&format!("{secret:?}"), &hash(secret));
            }
            *prose = hash_quotations(prose);
        }
    }
}

/// Hashes the target's strings in the examples of a summary.
pub(super) fn hash_overlaps(summary: &mut Summary) {
    let overlaps = summary.contracts.iter_mut().filter_map(|clause| clause.overlap.as_mut());
    let sides = overlaps.flat_map(|overlap| [&mut overlap.target, &mut overlap.spoiler]);
    for call in sides.flat_map(|side| &mut side.calls) {
        let locks = call.locks.iter_mut().map(|held| &mut held.lock);
        for value in call.args.iter_mut().chain([&mut call.ret]).chain(locks) {
            if let Ok(Value::String(text)) = serde_json::to_value(&*value) {
                *value = contractmon_core::value::Value::text(hash(&text));
            }
        }
    }
}

fn hash_values(json: &mut Value, is_secret: bool, secrets: &mut Vec<String>) {
    match json {
        Value::String(text) if is_secret => secrets.push(std::mem::replace(text, hash(text))),
        Value::Array(items) => {
            items.iter_mut().for_each(|item| hash_values(item, is_secret, secrets));
        }
        Value::Object(fields) => fields.iter_mut().for_each(|(key, field)| {
            hash_values(field, is_secret || VALUE_KEYS.contains(&key.as_str()), secrets);
        }),
        _ => {}
    }
}

/// For strings that only a sentence shows. An unclosed quotation runs to the end.
fn hash_quotations(prose: &str) -> String {
    let Some((before, rest)) = prose.split_once('"') else { return prose.to_owned() };
    let mut is_escaped = false;
    let is_end = |character| {
        let was_escaped = is_escaped;
        is_escaped = !was_escaped && character == '\\';
        !was_escaped && character == '"'
    };
    let (quoted, after) = rest.split_once(is_end).unwrap_or((rest, ""));
    format!("{before}{}{}", hash(quoted), hash_quotations(after))
}

#[test]
fn every_string_of_the_target_is_hashed_and_nothing_else() {
    let mut finding = serde_json::json!({
        "contract": "lookup",
        "values": {"K": "key \"1\"", "M": 4096},
        "target": {"calls": [{"fn": "get", "args": [1, "key \"1\""], "ret": "found", "locks": [{"lock": "door"}]}]},
        "advice": "Hold lock \"door\" around get.",
        "story": "It was left with owner = \"a \\\" b\" and size = 3",
    });
    hash_strings(&mut finding);
    let (key, door) = (hash("key \"1\""), hash("door"));
    let expected = serde_json::json!({
        "contract": "lookup",
        "values": {"K": key, "M": 4096},
        "target": {"calls": [{"fn": "get", "args": [1, key], "ret": hash("found"), "locks": [{"lock": door}]}]},
        "advice": format!("Hold lock {door} around get."),
        "story": format!("It was left with owner = {} and size = 3", hash("a \\\" b")),
    });
    assert_eq!(finding, expected);
    assert_ne!(key, door);
}
