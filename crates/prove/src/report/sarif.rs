//! SARIF 2.1.0, which code-scanning services and editors read.

use std::io::{self, Write};

use contractmon_core::report::sarif::parts::{Entry, Log, location};

use super::{Finding, Outcome, Summary};

/// Writes the findings as one SARIF log.
pub fn write(output: &mut dyn Write, findings: &[Finding], summary: &Summary) -> io::Result<()> {
    let mut log = Log::default();
    for finding in findings {
        let reason = finding.reason.as_ref().map(|reason| format!(", because {reason}"));
        let advice = finding.advice.as_ref().map(|advice| format!(" Fix: {advice}."));
        let (reason, advice) = (reason.unwrap_or_default(), advice.unwrap_or_default());
        log.add_result(Entry {
            contract: &finding.contract,
            clause: &format!("{} keeps its lock discipline and its contract", finding.contract),
            is_certain: finding.result == Outcome::Refuted,
            message: &format!("{}: {}{reason}.{advice}", finding.result.as_str(), finding.problem),
            fingerprint: &finding.fingerprint,
            location: location(&finding.location, &summary.binary),
            related: Vec::new(),
        });
    }
    for class in &summary.contracts {
        if let Some(reason) = &class.reason {
            log.add_verdict(&class.name, class.verdict, reason);
        }
    }
    log.write(output, summary)
}
