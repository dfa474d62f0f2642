//! One watch from events to findings: a detector for each process, and one report for all.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::{
    contract::Contracts,
    detect::{Callees, Detector, Options, Output},
    report::{ContractSummary, Findings, Summary},
    trace::Event,
};

pub struct Analysis {
    contracts: Arc<Contracts>,
    options: Options,
    callees: Callees,
    process: u32,
    /// That of `process`, kept out of the map to spare each event a lookup.
    detector: Option<Box<Detector>>,
    other_detectors: FxHashMap<u32, Box<Detector>>,
    output: Output,
    events: u64,
    lost: u64,
    gaps: u64,
    pub findings: Findings,
}

impl Analysis {
    pub fn new(contracts: Arc<Contracts>, options: Options) -> Self {
        Self {
            options,
            callees: Callees::default(),
            process: 0,
            detector: None,
            other_detectors: FxHashMap::default(),
            output: Output::new(contracts.clauses.len()),
            events: 0,
            lost: 0,
            gaps: 0,
            findings: Findings::new(contracts.clone()),
            contracts,
        }
    }

    #[inline(always)]
    pub fn apply(&mut self, event: Event) {
        match (event, &mut self.detector) {
            (Event::Thread(tid, op), Some(detector)) => {
                self.events += 1;
                detector.apply(tid, op, &self.callees, &mut self.output);
            }
            (event, _) => self.apply_rare(event),
        }
        if !self.output.violations.is_empty() {
            self.fold_violations();
        }
    }

    #[cold]
    fn apply_rare(&mut self, event: Event) {
        let new_detector = || Box::new(Detector::new(self.contracts.clone(), self.options));
        match event {
            Event::Thread(..) => {
                self.detector = Some(new_detector());
                self.apply(event);
            }
            Event::Gap(gap) => {
                self.gaps += 1;
                self.lost = self.lost.saturating_add(gap.lost);
                self.detector.get_or_insert_with(new_detector).gap(gap);
            }
            Event::Process(process) => {
                self.other_detectors
                    .extend(self.detector.take().map(|detector| (self.process, detector)));
                self.process = process;
                self.detector = self.other_detectors.remove(&process);
            }
            Event::ProcessEnd => {
                if let Some(mut detector) = self.detector.take() {
                    detector.finish(&mut self.output);
                }
            }
            Event::Callee(_, name) => self.callees.declare(&name, &self.contracts),
            Event::Site(site, location) => self.findings.declare_site(site, *location),
            Event::Unchecked(unchecked) => log::warn!("{}", unchecked.reason),
        }
    }

    /// No more events will come.
    pub fn finish(&mut self) {
        for detector in self.detector.iter_mut().chain(self.other_detectors.values_mut()) {
            detector.finish(&mut self.output);
        }
        self.fold_violations();
    }

    #[inline(never)]
    fn fold_violations(&mut self) {
        for violation in self.output.violations.drain(..) {
            self.findings.add(&violation, &self.callees, self.process);
        }
    }

    pub fn summary(&self) -> Summary {
        let tally = &self.output.tally;
        let contracts =
            self.contracts.clauses.iter().zip(&tally.instances).zip(self.findings.counts());
        let contracts =
            contracts.map(|((clause, &[targets, spoilers]), &[predicted, observed])| {
                ContractSummary {
                    name: clause.name.clone(),
                    kind: clause.rule.keyword(),
                    counted: clause.rule.counted(),
                    targets,
                    spoilers,
                    observed,
                    predicted,
                }
            });
        Summary {
            events: self.events,
            lost: self.lost,
            gaps: self.gaps,
            evictions: tally.evictions + self.findings.evictions(),
            doubts: tally.doubts,
            unreadable: tally
                .unreadable
                .iter()
                .map(|&id| self.callees.name(id).to_owned())
                .collect(),
            findings: self.findings.all().len(),
            contracts: contracts.collect(),
            probing: None,
        }
    }
}
