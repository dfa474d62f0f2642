//! Prints each warning of a live watch once.
//!
//! Some warnings are also the reason for a verdict. Where the report is text on standard error, as
//! under `run`, a reader would see them twice, so they are left to the report.

use contractmon_core::{report::Summary, text::printable};

pub(super) struct Warnings {
    /// The report will be text, in the same stream as the warnings.
    is_report_alongside: bool,
    /// The trace may yet give these as reasons.
    undecided: Vec<String>,
    left_to_report: Vec<String>,
}

fn print(warning: &str) {
    log::warn!("{}", printable(warning));
}

impl Warnings {
    pub(super) fn new(is_report_alongside: bool) -> Self {
        Self { is_report_alongside, undecided: Vec::new(), left_to_report: Vec::new() }
    }

    pub(super) fn add(&mut self, warning: String) {
        if self.is_report_alongside { self.undecided.push(warning) } else { print(&warning) }
    }

    /// The trace has given this as the reason why a clause is not checked in full.
    pub(super) fn note_reason(&mut self, reason: &str) {
        self.left_to_report.extend(self.undecided.extract_if(.., |warning| warning == reason));
    }

    /// Prints those that are no reason. A plan gives its reasons straight after its warnings.
    pub(super) fn flush(&mut self) {
        self.undecided.drain(..).for_each(|warning| print(&warning));
    }

    /// Prints all that the report leaves out, as it does for a violated clause. `report` is `None`
    /// if there will be none.
    pub(super) fn finish(mut self, report: Option<&Summary>) {
        self.flush();
        let clauses = || report.into_iter().flat_map(|summary| &summary.contracts);
        for warning in &self.left_to_report {
            let mut reasons = clauses().filter_map(|clause| clause.reason.as_ref());
            if !reasons.any(|reason| reason.contains(warning)) {
                print(warning);
            }
        }
    }
}
