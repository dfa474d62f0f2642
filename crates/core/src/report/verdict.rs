//! What a report says of each clause as a whole.

use serde::Serialize;

/// The answer for one clause. Only [`Clean`](Self::Clean) says that the clause holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// There is a finding.
    Violated,
    /// Its targets ran, or were reached, and were checked. Any violations were suppressed.
    Clean,
    /// It was watched, and no target ran.
    #[default]
    NotRun,
    /// Anything else. A reason goes with it.
    Inconclusive,
}

impl Verdict {
    /// Every verdict.
    pub const ALL: [Self; 4] = [Self::Violated, Self::Clean, Self::NotRun, Self::Inconclusive];

    /// As JSON, the text report and the metrics spell it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Violated => "violated",
            Self::Clean => "clean",
            Self::NotRun => "not_run",
            Self::Inconclusive => "inconclusive",
        }
    }
}
