//! The findings of an earlier JSON report, which a later check does not count again.

use std::collections::HashMap;

use contractmon_core::text;
use serde::Deserialize;

use super::{Finding, Summary};

/// How many findings have each fingerprint. One more than that is a new finding.
pub struct Baseline(HashMap<String, usize>);

#[derive(Deserialize)]
struct Line {
    r#type: String,
    fingerprint: Option<String>,
    evidence: Option<String>,
}

impl Baseline {
    /// Reads a JSON report. The error says what is wrong with it, and on which line.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        const HINT: &str = "a baseline is the output of `contractmon check --format json`";
        let text = text::decode(bytes).map_err(|error| error.to_string())?;
        let (mut counts, mut is_whole) = (HashMap::new(), false);
        for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()) {
            let line: Line = serde_json::from_str(line).map_err(|error| {
                let error = error.to_string();
                let cause = error.split(" at line ").next().unwrap_or_default();
                format!("line {number}: {cause}; {HINT}")
            })?;
            is_whole = line.r#type == "summary";
            if line.r#type == "violation" {
                if line.evidence.is_some_and(|evidence| evidence != "static") {
                    return Err(format!("line {number} is a finding of a run; {HINT}"));
                }
                let missing = || format!("line {number}: the finding has no fingerprint; {HINT}");
                *counts.entry(line.fingerprint.ok_or_else(missing)?).or_default() += 1;
            }
        }
        is_whole
            .then_some(Self(counts))
            .ok_or_else(|| format!("it does not end with a summary line; {HINT}"))
    }

    /// Whether it has a finding with this fingerprint left, which is then used up.
    pub fn take(&mut self, fingerprint: &str) -> bool {
        self.0.get_mut(fingerprint).filter(|left| **left > 0).map(|left| *left -= 1).is_some()
    }

    /// Takes out the findings that it has.
    pub fn subtract(mut self, findings: &mut Vec<Finding>, summary: &mut Summary) {
        findings.retain(|finding| !self.take(&finding.fingerprint));
        for clause in summary.contracts.iter_mut().filter(|clause| clause.findings > 0) {
            if findings.iter().all(|finding| finding.contract != clause.name) {
                clause.reason = Some("all of its findings are in the baseline".to_owned());
            }
        }
        summary.in_baseline = summary.findings - findings.len();
        summary.findings = findings.len();
    }
}
