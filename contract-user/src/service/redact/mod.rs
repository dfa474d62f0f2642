//! Hashes the strings that reports took from the watched program's memory.
//!
//! Each [`Redact`] here takes its type apart with no `..`. So a new field does not compile until
//! someone has decided whether it can hold such a string. Names of threads, functions and files
//! are shown as they are. So are the strings in the flight recorder's traces, which are private.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{Arc, LazyLock},
};

use contractmon_core::{
    report::{CallReport, ContractSummary, Finding, LockReport, Overlap, Side, Summary},
    value::Value,
};
use serde::{Serialize, Serializer};

#[cfg(test)]
mod tests;

/// The part of a finding that does not change as it recurs. It is the only form in which the
/// daemon serves or logs a finding.
#[derive(Clone)]
pub(super) struct Example(Arc<serde_json::Value>);

impl Example {
    pub(super) fn new(finding: &Finding, shows_strings: bool) -> Self {
        let mut finding = finding.clone();
        if !shows_strings {
            finding.redact(&mut Secrets::default());
        }
        let mut json = serde_json::to_value(finding).unwrap_or_default();
        if let Some(fields) = json.as_object_mut() {
            fields.retain(|key, _| key != "count" && key != "observed");
            // In the daemon's JSON, `id` is the finding's number.
            if let Some(id) = fields.remove("id") {
                fields.insert("stable_id".to_owned(), id);
            }
        }
        Self(Arc::new(json))
    }
}

impl Serialize for Example {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

/// Hashes the program's strings in a summary, where only the examples of overlaps have any.
pub(super) fn hash_overlaps(summary: &mut Summary) {
    summary.redact(&mut Secrets::default());
}

/// The key is random and stays in this process, so short strings cannot be guessed from a hash.
fn hash(text: &str) -> String {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    format!("hash:{:012x}", KEY.hash_one(text) >> 16)
}

/// The strings that have been hashed so far, which sentences may quote.
#[derive(Default)]
struct Secrets(Vec<Arc<String>>);

impl Secrets {
    fn hash_in(&mut self, prose: &mut String) {
        // One may contain another.
        self.0.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        for secret in &self.0 {
            *prose = prose.replace(&format!("{secret:?}"), &hash(secret));
        }
        *prose = hash_quotations(prose);
    }
}

trait Redact {
    /// Replaces each of the program's strings with its hash, and adds it to `secrets`.
    fn redact(&mut self, secrets: &mut Secrets);
}

impl Redact for Value {
    fn redact(&mut self, secrets: &mut Secrets) {
        match self {
            Self::Text(text) => secrets.0.push(std::mem::replace(text, Arc::new(hash(text)))),
            Self::Int(_) | Self::Unreadable => {}
        }
    }
}

impl<T: Redact> Redact for Vec<T> {
    fn redact(&mut self, secrets: &mut Secrets) {
        self.iter_mut().for_each(|item| item.redact(secrets));
    }
}

impl Redact for LockReport {
    fn redact(&mut self, secrets: &mut Secrets) {
        let Self { lock, shared: _, taken_at: _, since: _ } = self;
        lock.redact(secrets);
    }
}

impl Redact for CallReport {
    fn redact(&mut self, secrets: &mut Secrets) {
        let Self { args, ret, locks, function: _, location: _, stack: _, entered: _, exited: _ } =
            self;
        args.redact(secrets);
        ret.redact(secrets);
        locks.redact(secrets);
    }
}

impl Redact for Side {
    fn redact(&mut self, secrets: &mut Secrets) {
        let Self { calls, tid: _, thread: _ } = self;
        calls.redact(secrets);
    }
}

impl Redact for Finding {
    fn redact(&mut self, secrets: &mut Secrets) {
        let Self {
            values,
            target,
            spoiler,
            story,
            advice,
            id: _,
            contract: _,
            also: _,
            function: _,
            suppress: _,
            kind: _,
            evidence: _,
            count: _,
            observed: _,
            clause: _,
            defined_at: _,
            pid: _,
        } = self;
        values.values_mut().for_each(|value| value.redact(secrets));
        target.redact(secrets);
        spoiler.redact(secrets);
        secrets.hash_in(story);
        secrets.hash_in(advice);
    }
}

impl Redact for Overlap {
    fn redact(&mut self, secrets: &mut Secrets) {
        let Self { target, spoiler, pid: _ } = self;
        target.redact(secrets);
        spoiler.redact(secrets);
    }
}

impl Redact for ContractSummary {
    fn redact(&mut self, secrets: &mut Secrets) {
        // A reason names functions and files, and never a value.
        let Self {
            overlap,
            reason: _,
            name: _,
            kind: _,
            counted: _,
            targets: _,
            spoilers: _,
            observed: _,
            predicted: _,
            suppressed: _,
            is_suppressed: _,
            verdict: _,
            overlaps: _,
            pack: _,
        } = self;
        if let Some(overlap) = overlap {
            overlap.redact(secrets);
        }
    }
}

impl Redact for Summary {
    fn redact(&mut self, secrets: &mut Secrets) {
        let Self {
            contracts,
            events: _,
            lost: _,
            gaps: _,
            evictions: _,
            doubts: _,
            unreadable: _,
            findings: _,
            suppressed: _,
            probing: _,
            spending: _,
            dearest: _,
        } = self;
        contracts.redact(secrets);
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
