//! Prometheus metrics. No label holds a PID, an address or a value from the program.

use prometheus::{GaugeVec, IntCounterVec, IntGauge, Opts, Registry, TextEncoder, core::Collector};

use super::{ContractSummary, Summary, Verdict};
use crate::{budget::ClauseSpending, contract::Contracts, text::printable};

/// Clones share their series.
#[derive(Clone)]
pub struct Metrics {
    registry: Registry,
    violations: IntCounterVec,
    suppressed: IntCounterVec,
    instances: IntCounterVec,
    verdicts: GaugeVec,
    switched_off: GaugeVec,
    /// Coverage, that at cold sites, and cost.
    by_clause: [GaugeVec; 3],
    events: IntCounterVec,
    lost: IntCounterVec,
    evictions: IntCounterVec,
    doubts: IntCounterVec,
    probes: GaugeVec,
    overhead: GaugeVec,
    coverage: GaugeVec,
    prediction_coverage: GaugeVec,
}

fn register<T: Collector + Clone + 'static>(
    registry: &Registry,
    metric: T,
) -> prometheus::Result<T> {
    registry.register(Box::new(metric.clone())).map(|()| metric)
}

impl Metrics {
    /// A registry of its own, with no series yet.
    pub fn new() -> prometheus::Result<Self> {
        let registry = Registry::new();
        let options = |name: &str, help: &str| Opts::new(name, help).namespace("contractmon");
        let counter = |name, help, labels: &[&str]| {
            register(&registry, IntCounterVec::new(options(name, help), labels)?)
        };
        let gauge =
            |name, help| register(&registry, GaugeVec::new(options(name, help), &["process"])?);
        let of_clause = |name, help| {
            register(&registry, GaugeVec::new(options(name, help), &["process", "contract"])?)
        };
        Ok(Self {
            by_clause: [
                of_clause(
                    "clause_coverage_ratio",
                    "Recent share of time for which the clause was watched.",
                )?,
                of_clause(
                    "clause_cold_coverage_ratio",
                    "Recent share of time for which at least its cold call sites were.",
                )?,
                of_clause(
                    "clause_cost_ratio",
                    "Recent share of running time that went to the clause's probes.",
                )?,
            ],
            violations: counter(
                "violations_total",
                "Violations found; a lower bound.",
                &["process", "contract", "evidence"],
            )?,
            suppressed: counter(
                "suppressed_total",
                "Violations that a suppression or the baseline covers, and violations_total leaves out.",
                &["process", "contract"],
            )?,
            instances: counter(
                "instances_total",
                "Targets and spoilers seen.",
                &["process", "contract", "role"],
            )?,
            verdicts: register(
                &registry,
                GaugeVec::new(
                    options("verdict", "1 for the clause's verdict so far, and 0 for the others."),
                    &["process", "contract", "verdict"],
                )?,
            )?,
            switched_off: of_clause(
                "switched_off",
                "1 if the whole clause is suppressed, and not watched.",
            )?,
            events: counter("events_total", "Events checked.", &["process"])?,
            lost: counter(
                "events_lost_total",
                "Events that did not fit in the ring buffer.",
                &["process"],
            )?,
            evictions: counter(
                "evictions_total",
                "Entries dropped from the detector's bounded tables.",
                &["process"],
            )?,
            doubts: counter("doubts_total", "Calls that could not be checked.", &["process"])?,
            probes: gauge("probes_attached", "Probes in place now.")?,
            overhead: gauge(
                "overhead_ratio",
                "Recent share of a process's running time that went to probes.",
            )?,
            coverage: gauge(
                "coverage_ratio",
                "Recent share of time for which every clause was watched.",
            )?,
            prediction_coverage: gauge(
                "prediction_coverage_ratio",
                "Recent share of time with lock probes on.",
            )?,
            registry,
        })
    }

    /// Adds what has happened between two summaries of one analysis. Every series of the process
    /// exists afterwards, if only at zero.
    pub fn update(&self, process: &str, before: &Summary, now: &Summary) {
        let process = &*printable(process);
        let add = |counter: &IntCounterVec, labels: &[&str], before: u64, now: u64| {
            counter.with_label_values(labels).inc_by(now.saturating_sub(before));
        };
        add(&self.events, &[process], before.events, now.events);
        add(&self.lost, &[process], before.lost, now.lost);
        add(&self.evictions, &[process], before.evictions, now.evictions);
        add(&self.doubts, &[process], before.doubts, now.doubts);
        // A clause of an automatic pack joins the summary when it first fits.
        let (mut earlier, spending) = (before.contracts.iter().peekable(), &now.spending);
        for now in &now.contracts {
            let before =
                earlier.next_if(|before| before.name == now.name).cloned().unwrap_or_default();
            add(&self.violations, &[process, &now.name, "observed"], before.observed, now.observed);
            add(
                &self.violations,
                &[process, &now.name, "predicted"],
                before.predicted,
                now.predicted,
            );
            add(&self.suppressed, &[process, &now.name], before.suppressed, now.suppressed);
            for verdict in Verdict::ALL {
                let series =
                    self.verdicts.with_label_values(&[process, &now.name, verdict.as_str()]);
                series.set(f64::from(verdict == now.verdict));
            }
            self.switched_off
                .with_label_values(&[process, &now.name])
                .set(f64::from(now.is_suppressed));
            if !now.only_describes() {
                let ClauseSpending { coverage, cold_coverage, cost } =
                    spending.get(&now.name).copied().unwrap_or_default();
                for (gauge, share) in self.by_clause.iter().zip([coverage, cold_coverage, cost]) {
                    gauge.with_label_values(&[process, &now.name]).set(share);
                }
            }
            // A clause that only describes the program must not make a blind watch look busy.
            let now = if now.only_describes() {
                &ContractSummary { name: now.name.clone(), ..ContractSummary::default() }
            } else {
                now
            };
            add(&self.instances, &[process, &now.name, "target"], before.targets, now.targets);
            add(&self.instances, &[process, &now.name, "spoiler"], before.spoilers, now.spoilers);
        }
        let probing = now.probing.unwrap_or_default();
        self.probes.with_label_values(&[process]).set(probing.probes as f64);
        self.overhead.with_label_values(&[process]).set(probing.overhead);
        self.coverage.with_label_values(&[process]).set(probing.coverage);
        self.prediction_coverage.with_label_values(&[process]).set(probing.prediction_coverage);
    }

    /// Removes the series of a watch that has ended, but for those that its successor counts on in.
    pub fn retire(&self, process: &str, last: &Summary, successor: Option<&Contracts>) {
        let process = &*printable(process);
        let stays = |name: &str| {
            successor.is_some_and(|next| next.clauses.iter().any(|clause| clause.name == name))
        };
        // Removing fails only for a series that is not there.
        for contract in last.contracts.iter().filter(|contract| !stays(&contract.name)) {
            let _ = self.suppressed.remove_label_values(&[process, &contract.name]);
            for gauge in self.by_clause.iter().chain([&self.switched_off]) {
                let _ = gauge.remove_label_values(&[process, &contract.name]);
            }
            for verdict in Verdict::ALL.map(Verdict::as_str) {
                let _ = self.verdicts.remove_label_values(&[process, &contract.name, verdict]);
            }
            for (evidence, role) in [("observed", "target"), ("predicted", "spoiler")] {
                let _ = self.violations.remove_label_values(&[process, &contract.name, evidence]);
                let _ = self.instances.remove_label_values(&[process, &contract.name, role]);
            }
        }
        if successor.is_none() {
            for counter in [&self.events, &self.lost, &self.evictions, &self.doubts] {
                let _ = counter.remove_label_values(&[process]);
            }
            for gauge in [&self.probes, &self.overhead, &self.coverage, &self.prediction_coverage] {
                let _ = gauge.remove_label_values(&[process]);
            }
        }
    }

    /// A series about the monitor itself.
    pub fn add_gauge(&self, name: &str, help: &str) -> prometheus::Result<IntGauge> {
        let options = Opts::new(name, help).namespace("contractmon");
        register(&self.registry, IntGauge::with_opts(options)?)
    }

    /// In the text exposition format.
    pub fn encode(&self) -> prometheus::Result<String> {
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}
