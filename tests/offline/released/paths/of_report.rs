//! The public items of `contractmon::report`.

use super::*;

paths! {
    report { CallReport, ContractSummary, Finding, Findings, LockReport, Probing, Side, Summary,
        json, metrics, static_analysis, text }
    report::json { write, write_line }
    report::metrics { Metrics }
    report::static_analysis { CallReport, Certainty, ClauseSummary, Finding, LockReport, Pair,
        Problem, Proposal, Side, Span, Status, Summary, baseline, proposals, sarif, text, write_json
        }
    report::static_analysis::baseline { Baseline }
    report::static_analysis::proposals { Pair, Proposal, write }
    report::static_analysis::sarif { write }
    report::static_analysis::text { write }
    report::text { headline, write }
}

fields! {
    report::static_analysis::proposals::Proposal { calls: [String; 2], locked:
        Vec<report::static_analysis::proposals::Pair>, unlocked:
        Vec<report::static_analysis::proposals::Pair> }
    report::static_analysis::proposals::Pair { 0: [trace::Location; 2] }
    report::static_analysis::Finding { contract: String, evidence: &str, problem:
        report::static_analysis::Problem, certainty: report::static_analysis::Certainty, clause:
        String, defined_at: String, values: BTreeMap<String, String>, target:
        report::static_analysis::Side, spoiler: Option<report::static_analysis::Side>, needs_lock:
        Option<String>, scope: report::static_analysis::Span, other_callers: usize, advice: String,
        fingerprint: String }
    report::static_analysis::Side { thread: Option<String>, calls:
        Vec<report::static_analysis::CallReport> }
    report::static_analysis::CallReport { function: String, location: trace::Location, locks:
        Vec<report::static_analysis::LockReport> }
    report::static_analysis::LockReport { lock: String, shared: bool }
    report::static_analysis::Span { function: String, from: trace::Location, to: trace::Location }
    report::static_analysis::Summary { binary: String, scope: check::Scope, functions: usize,
        threads: Option<usize>, jump_tables: usize, indirect_calls: usize, unfollowed_calls: usize,
        findings: usize, in_baseline: usize, contracts: Vec<report::static_analysis::ClauseSummary>,
        notes: Vec<String> }
    report::static_analysis::ClauseSummary { name: String, status: report::static_analysis::Status,
        targets: usize, spoilers: Option<usize>, findings: usize, unreached_calls: usize, cut_short:
        bool }
    report::Finding { contract: String, kind: &str, evidence: detect::Evidence, count: u64,
        observed: u64, clause: String, defined_at: String, pid: u32, values: BTreeMap<String,
        value::Value>, story: String, target: report::Side, spoiler: report::Side, advice: String }
    report::Side { tid: trace::Tid, thread: Option<String>, calls: Vec<report::CallReport> }
    report::CallReport { function: String, args: Vec<value::Value>, ret: value::Value, location:
        Option<trace::Location>, locks: Vec<report::LockReport>, entered: u64, exited: u64 }
    report::LockReport { lock: value::Value, shared: bool, taken_at: Option<trace::Location>, since:
        u64 }
    report::Summary { events: u64, lost: u64, gaps: u64, evictions: u64, doubts: u64, unreadable:
        BTreeSet<String>, findings: usize, contracts: Vec<report::ContractSummary>, probing:
        Option<report::Probing> }
    report::ContractSummary { name: String, kind: &str, counted: [&str; 2], targets: u64, spoilers:
        u64, observed: u64, predicted: u64 }
    report::Probing { probes: usize, overhead: f64, coverage: f64, prediction_coverage: f64 }
}

variants! {
    report::static_analysis::Problem::Unlocked {}
    report::static_analysis::Problem::DifferentLocks {}
    report::static_analysis::Problem::SharedLock {}
    report::static_analysis::Problem::Unguarded {}
    report::static_analysis::Certainty::Certain {}
    report::static_analysis::Certainty::Possible {}
    report::static_analysis::Status::Checked {}
    report::static_analysis::Status::Absent {}
    report::static_analysis::Status::LiveOnly {}
    report::static_analysis::Status::NoRival {}
}

traits! {
    report::metrics::Metrics: Clone, Send, Sync;
    report::static_analysis::baseline::Baseline: Send, Sync;
    report::static_analysis::proposals::Proposal: Debug, Send, Sync;
    report::static_analysis::proposals::Pair: Debug, Display, Send, Sync;
    report::static_analysis::Problem: Clone, Copy, Debug, Eq, PartialEq, Send, Serialize, Sync;
    report::static_analysis::Certainty: Clone, Copy, Debug, Eq, Ord, PartialEq, Send, Serialize,
        Sync;
    report::static_analysis::Finding: Debug, Send, Serialize, Sync;
    report::static_analysis::Side: Debug, Send, Serialize, Sync;
    report::static_analysis::CallReport: Debug, Send, Serialize, Sync;
    report::static_analysis::LockReport: Debug, PartialEq, Send, Serialize, Sync;
    report::static_analysis::Span: Debug, Send, Serialize, Sync;
    report::static_analysis::Summary: Debug, Send, Serialize, Sync;
    report::static_analysis::ClauseSummary: Debug, Default, Send, Serialize, Sync;
    report::static_analysis::Status: Clone, Copy, Debug, Default, Eq, PartialEq, Send, Serialize,
        Sync;
    report::Findings: Send, Sync;
    report::Finding: Clone, Debug, Send, Serialize, Sync;
    report::Side: Clone, Debug, Send, Serialize, Sync;
    report::CallReport: Clone, Debug, Send, Serialize, Sync;
    report::LockReport: Clone, Debug, Send, Serialize, Sync;
    report::Summary: Clone, Debug, Default, Send, Serialize, Sync;
    report::ContractSummary: Clone, Debug, Default, Send, Serialize, Sync;
    report::Probing: Clone, Copy, Debug, Default, Send, Serialize, Sync;
}

functions! {
    report::json::write(&mut dyn io::Write, &[report::Finding], &report::Summary) -> io::Result<()>;
    report::metrics::Metrics::new() -> _;
    report::metrics::Metrics::update(&report::metrics::Metrics, &str, &report::Summary,
        &report::Summary) -> ();
    report::metrics::Metrics::retire(&report::metrics::Metrics, &str, &report::Summary,
        Option<&contract::Contracts>) -> ();
    report::metrics::Metrics::add_gauge(&report::metrics::Metrics, &str, &str) -> _;
    report::metrics::Metrics::encode(&report::metrics::Metrics) -> _;
    report::static_analysis::baseline::Baseline::parse(&[u8]) ->
        Result<report::static_analysis::baseline::Baseline, String>;
    report::static_analysis::baseline::Baseline::subtract(report::static_analysis::baseline::Baseline,
        &mut Vec<report::static_analysis::Finding>, &mut report::static_analysis::Summary) -> ();
    report::static_analysis::proposals::Proposal::rank(&report::static_analysis::proposals::Proposal)
        -> _;
    report::static_analysis::proposals::Proposal::can_spell(&str) -> bool;
    report::static_analysis::proposals::write(&mut dyn io::Write, &str,
        &[report::static_analysis::proposals::Proposal]) -> io::Result<usize>;
    report::static_analysis::sarif::write(&mut dyn io::Write, &[report::static_analysis::Finding],
        &report::static_analysis::Summary) -> io::Result<()>;
    report::static_analysis::text::write(&mut dyn io::Write, &[report::static_analysis::Finding],
        &report::static_analysis::Summary) -> io::Result<()>;
    report::static_analysis::Finding::completed(report::static_analysis::Finding) ->
        report::static_analysis::Finding;
    report::static_analysis::Finding::places(&report::static_analysis::Finding) -> Vec<String>;
    report::static_analysis::Finding::story(&report::static_analysis::Finding) -> &str;
    report::static_analysis::write_json(&mut dyn io::Write, &[report::static_analysis::Finding],
        &report::static_analysis::Summary) -> io::Result<()>;
    report::text::write(&mut dyn io::Write, &[report::Finding], &report::Summary) -> io::Result<()>;
    report::text::headline(&report::Finding) -> String;
    report::Findings::new(Arc<contract::Contracts>) -> report::Findings;
    report::Findings::all(&report::Findings) -> &[report::Finding];
    report::Findings::counts(&report::Findings) -> &[[u64; 2]];
    report::Findings::evictions(&report::Findings) -> u64;
    report::Findings::has_news(&report::Findings) -> bool;
    report::Findings::take_news(&mut report::Findings) -> _;
    report::Findings::declare_site(&mut report::Findings, trace::SiteId, trace::Location) -> ();
    report::Findings::add(&mut report::Findings, &detect::Violation, &detect::Callees, u32) -> ();
    report::CallReport::spelled(&report::CallReport) -> String;
}
