//! SARIF 2.1.0, which code-scanning services and editors read.

use std::io::{self, Write};

use contractmon_core::{
    contract::short_name,
    report::{
        Verdict,
        sarif::parts::{Entry, Log, labelled, location},
    },
};

use super::{Certainty, Finding, Summary};

/// Writes the findings as one SARIF log.
pub fn write(output: &mut dyn Write, findings: &[Finding], summary: &Summary) -> io::Result<()> {
    let mut log = Log::default();
    for finding in findings {
        add_finding(&mut log, finding, &summary.binary);
    }
    for clause in &summary.contracts {
        let reason = match clause.verdict {
            Verdict::NotRun => clause.reason.as_deref().or(Some("no path runs its target")),
            _ => clause.reason.as_deref(),
        };
        if let Some(reason) = reason {
            log.add_verdict(&clause.name, clause.verdict, reason);
        }
    }
    log.write(output, summary)
}

fn add_finding(log: &mut Log, finding: &Finding, binary: &str) {
    let targets = finding.target.calls.iter().map(|call| ("target", call));
    let spoilers =
        finding.spoiler.iter().flat_map(|spoiler| &spoiler.calls).map(|call| ("spoiler", call));
    let related = targets.chain(spoilers).map(|(role, call)| {
        let label = format!("{role}: {}", short_name(&call.function));
        labelled(location(&call.location, binary), &label)
    });
    log.add_result(Entry {
        contract: &finding.contract,
        clause: &finding.clause,
        is_certain: finding.certainty == Certainty::Certain && finding.caveat.is_none(),
        message: &format!("{}. Fix: {}.", finding.story(), finding.advice.trim_end_matches('.')),
        fingerprint: &finding.fingerprint,
        location: location(&finding.scope.from, binary),
        related: related.collect(),
    });
}
