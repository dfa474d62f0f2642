//! The findings that are probably harmless or false, which a report leaves out unless it is asked.

use contractmon_core::report::Verdict;
use serde::Serialize;

use super::{Finding, Summary};

/// Why a finding is ranked last. Those that are the least likely to matter come last here too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Caveat {
    /// It rests on a guess about where a pointer leads.
    Unsure,
    /// Nothing shows that its calls are on the same object.
    Untraced,
    /// A thread gets to its side only through a long chain of calls, or was not seen to start.
    Remote,
    /// The target's last call seems to be about another call than its first.
    Unrelated,
    /// One side seems to run only while the program starts or stops.
    StartUp,
    /// Its object seems to stay in one thread.
    Confined,
    /// It fills a cache, and a second fill would store an equal value.
    CacheFill,
    /// The code allows for the other thread's change, as by a test for null.
    Handled,
}

impl Caveat {
    /// A sentence for the report.
    pub fn story(self) -> &'static str {
        match self {
            Self::Unsure => "Probably false: it rests on a guess about where a pointer leads.",
            Self::Untraced => {
                "Probably false: nothing shows that the calls are on the same object."
            }
            Self::Remote => "Probably false: no short path was seen to bring both threads there.",
            Self::Unrelated => "Probably false: the last call seems to be about another call.",
            Self::StartUp => "Probably false: one side seems to run only at start-up or exit.",
            Self::Confined => "Probably false: the object seems to stay in one thread.",
            Self::CacheFill => "Probably harmless: it seems to fill a cache with an equal value.",
            Self::Handled => "Probably harmless: the code allows for the other thread's change.",
        }
    }
}

/// Takes out the findings that have a caveat, and counts them. A clause that has no others becomes
/// inconclusive, since a caveat is only a guess.
pub fn hide_unlikely(findings: &mut Vec<Finding>, summary: &mut Summary) {
    let hidden: Vec<_> = findings.extract_if(.., |finding| finding.caveat.is_some()).collect();
    for clause in &mut summary.contracts {
        clause.hidden = hidden.iter().filter(|finding| finding.contract == clause.name).count();
        clause.findings = clause.findings.saturating_sub(clause.hidden);
        if clause.hidden > 0 && clause.findings == 0 {
            clause.verdict = Verdict::Inconclusive;
            clause.reason =
                Some("its findings are probably harmless or false; --all shows them".to_owned());
        }
    }
    (summary.hidden, summary.findings) = (hidden.len(), findings.len());
}
