//! One watch from events to findings and verdicts: a detector for each process, and one report for all.

mod forgetting;

use std::sync::Arc;

use rustc_hash::FxHashMap;

use self::forgetting::{Forgotten, Weight};
use crate::{
    contract::Contracts,
    detect::{Callees, Detector, Options, Output},
    report::{
        ContractSummary, Findings, Overlap, Summary, Verdict,
        judge::{Grounds, Judgement, Record},
    },
    trace::{Event, Gap, Unchecked},
};

/// How many of an event source's reasons a clause keeps. One is enough to decide its verdict.
const MAX_REASONS: usize = 3;
const MAX_REASON_BYTES: usize = 1024;
const UNPLACED: &str = "a target was spoilt, but `together` needs the function that made its calls, \
    which is not known; install debug symbols, or remove `together`";

/// Checks a stream of events against contracts.
///
/// Give it each event with [`apply`](Self::apply), and call [`finish`](Self::finish) after the
/// last. [`findings`](Self::findings) and [`summary`](Self::summary) can be read at any time.
///
/// ```
/// use std::sync::Arc;
///
/// use contractmon_core::{
///     analysis::Analysis,
///     contract::Contracts,
///     detect::{Evidence, Options},
///     report::Verdict,
///     trace::Reader,
/// };
///
/// let contracts = Contracts::from_text("contract lookup: has(M) get(M) <- clear(M);")?;
/// // Thread 2 clears the map between thread 1's two calls.
/// let trace = r#"{"format": "contractmon-trace", "version": 1}
/// {"tid": 1, "op": "enter", "fn": "has", "args": [64]}
/// {"tid": 1, "op": "exit", "fn": "has"}
/// {"tid": 2, "op": "enter", "fn": "clear", "args": [64]}
/// {"tid": 2, "op": "exit", "fn": "clear"}
/// {"tid": 1, "op": "enter", "fn": "get", "args": [64]}
/// {"tid": 1, "op": "exit", "fn": "get"}
/// "#;
///
/// let mut analysis = Analysis::new(Arc::new(contracts), Options::default());
/// Reader::default().read(trace.as_bytes(), &mut |event| analysis.apply(event))?;
/// analysis.finish();
///
/// let finding = &analysis.findings.all()[0];
/// assert_eq!((finding.evidence, finding.spoiler.tid), (Evidence::Observed, 2));
/// assert_eq!(analysis.summary().contracts[0].verdict, Verdict::Violated);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Analysis {
    contracts: Arc<Contracts>,
    options: Options,
    callees: Callees,
    pid: u32,
    /// That of `pid`, kept out of the map to spare each event a lookup.
    process: Option<Box<Process>>,
    other_processes: FxHashMap<u32, Box<Process>>,
    forgotten: Forgotten,
    output: Output,
    events: u64,
    lost: u64,
    gaps: u64,
    /// Gaps that the budget did not cause, and that do not say how much they lost.
    breaks: u64,
    /// One for each clause.
    notes: Vec<ClauseNotes>,
    /// The violations so far, folded into one finding for each bug.
    pub findings: Findings,
}

struct Process {
    detector: Detector,
    /// For each clause, whether its violations here could be false.
    is_withheld: Vec<bool>,
    weight: Weight,
}

#[derive(Clone, Default)]
struct ClauseNotes {
    /// Why the event source could not check the clause.
    reasons: Vec<String>,
    /// No process had its functions.
    is_skipped: bool,
    /// Some process had them, but could not be given all the probes.
    was_withheld: bool,
    overlap: Option<Overlap>,
}

impl Analysis {
    /// An analysis that has had no event yet.
    pub fn new(contracts: Arc<Contracts>, options: Options) -> Self {
        Self {
            options,
            callees: Callees::default(),
            pid: 0,
            process: None,
            other_processes: FxHashMap::default(),
            forgotten: Forgotten::default(),
            output: Output::new(contracts.clauses.len()),
            events: 0,
            lost: 0,
            gaps: 0,
            breaks: 0,
            notes: vec![ClauseNotes::default(); contracts.clauses.len()],
            findings: Findings::new(contracts.clone()),
            contracts,
        }
    }

    /// Takes the next event. Any sequence is accepted: events that make no sense become doubts.
    #[inline(always)]
    pub fn apply(&mut self, event: Event) {
        match (event, &mut self.process) {
            (Event::Thread(tid, op), Some(process)) => {
                self.events += 1;
                process.detector.apply(tid, op, &self.callees, &mut self.output);
            }
            (event, _) => self.apply_rare(event),
        }
        if !self.output.violations.is_empty() || !self.output.blind.examples.is_empty() {
            self.fold_output();
        }
    }

    #[cold]
    fn apply_rare(&mut self, event: Event) {
        match event {
            Event::Thread(..) => {
                self.process = Some(self.take_process());
                self.apply(event);
            }
            Event::Gap(gap) => self.gap(gap),
            Event::Watching(watching) => {
                let mut process = self.take_process();
                self.gaps +=
                    u64::from(process.detector.watch(&watching, &self.callees, &mut self.output));
                self.process = Some(process);
            }
            Event::Process(pid) => self.switch_to(pid),
            Event::ProcessEnd => self.end_process(),
            Event::Callee(_, name) => self.callees.declare(&name, &self.contracts),
            Event::Site(site, location) => self.findings.declare_site(site, *location),
            Event::Stack(site, frames) => self.findings.declare_stack(site, frames),
            Event::Unchecked(unchecked) => self.note_unchecked(&unchecked),
        }
    }

    /// The current process, which is new if it has had no event yet.
    fn take_process(&mut self) -> Box<Process> {
        self.process.take().unwrap_or_else(|| {
            let mut process = Box::new(Process {
                detector: Detector::new(self.contracts.clone(), self.options),
                is_withheld: vec![false; self.contracts.clauses.len()],
                weight: Weight::default(),
            });
            self.forgotten.resume(self.pid, &mut process);
            process
        })
    }

    fn switch_to(&mut self, pid: u32) {
        self.other_processes.extend(self.process.take().map(|process| (self.pid, process)));
        self.pid = pid;
        self.process = self.other_processes.remove(&pid);
    }

    fn gap(&mut self, gap: Gap) {
        let mut process = self.take_process();
        self.gaps += 1;
        self.lost = self.lost.saturating_add(gap.lost);
        self.breaks += u64::from(gap.lost == 0 && !gap.stacks && process.detector.has_begun());
        process.detector.note_gap(&self.callees, &mut self.output);
        process.detector.gap(gap);
        self.process = Some(process);
    }

    fn end_process(&mut self) {
        self.forgotten.end(self.pid, self.process.as_deref());
        if let Some(process) = &mut self.process {
            process.detector.note_end(&self.callees, &mut self.output);
            process.detector.finish(&mut self.output);
            self.fold_output();
            self.process = None;
        }
    }

    fn note_unchecked(&mut self, unchecked: &Unchecked) {
        let reason = match unchecked.reason.trim() {
            "" => "the trace says that it was not checked, but not why",
            reason => &reason[..reason.floor_char_boundary(MAX_REASON_BYTES)],
        };
        let contracts = self.contracts.clone();
        for (index, clause) in contracts.clauses.iter().enumerate() {
            if !concerns(unchecked, &clause.name) {
                continue;
            }
            let notes = &mut self.notes[index];
            notes.is_skipped |= reason == Unchecked::SKIPPED;
            notes.was_withheld |= unchecked.withholds && unchecked.clause.is_some();
            let reasons = &mut notes.reasons;
            if reasons.len() < MAX_REASONS && reasons.iter().all(|earlier| earlier != reason) {
                reasons.push(reason.to_owned());
            }
            if unchecked.withholds && contracts.switched_off_by(clause).is_some() {
                self.callees.ignore(index);
            }
            if unchecked.withholds {
                let mut process = self.take_process();
                process.is_withheld[index] = true;
                self.process = Some(process);
            }
        }
    }

    /// No more events will come.
    pub fn finish(&mut self) {
        self.end_process();
        let mut others: Vec<u32> = self.other_processes.keys().copied().collect();
        others.sort_unstable();
        for pid in others {
            self.switch_to(pid);
            self.end_process();
        }
    }

    /// Takes what the current process's detector has found.
    #[inline(never)]
    fn fold_output(&mut self) {
        let is_withheld =
            |clause: usize| self.process.as_ref().is_some_and(|own| own.is_withheld[clause]);
        self.output.violations.retain(|violation| !is_withheld(violation.clause));
        self.output.violations.retain(|violation| {
            let is_bounded = self.contracts.clauses[violation.clause].is_together();
            let fits =
                if is_bounded { self.findings.is_together(&violation.target) } else { Some(true) };
            let reasons = &mut self.notes[violation.clause].reasons;
            if fits.is_none() && reasons.iter().all(|reason| reason != UNPLACED) {
                reasons.push(UNPLACED.to_owned());
            }
            fits == Some(true)
        });
        self.findings.add_together(&self.output.violations, &self.callees, self.pid);
        self.output.violations.clear();
        for example in self.output.blind.examples.drain(..) {
            self.notes[example.clause].overlap = Some(Overlap {
                pid: self.pid,
                target: self.findings.side(&example.target, &self.callees),
                spoiler: self.findings.side(&example.spoiler, &self.callees),
            });
        }
    }

    /// The totals so far, and each clause's verdict.
    pub fn summary(&self) -> Summary {
        self.summary_with(&[])
    }

    /// The summary of a watch that is still going. `pending` is what its event source has not been
    /// able to check so far, but may yet.
    pub fn summary_with(&self, pending: &[Unchecked]) -> Summary {
        let tally = &self.output.tally;
        let clauses =
            (0..self.contracts.clauses.len()).filter(|&index| self.is_listed(index, pending));
        Summary {
            events: self.events,
            lost: self.lost,
            gaps: self.gaps,
            evictions: tally.evictions + self.findings.evictions() + self.forgotten.count,
            doubts: tally.doubts,
            unreadable: tally
                .unreadable
                .iter()
                .map(|&id| self.callees.name(id).to_owned())
                .collect(),
            findings: self.findings.all().len(),
            suppressed: self.findings.suppressed().iter().sum(),
            contracts: clauses.map(|index| self.summarise_clause(index, pending)).collect(),
            probing: None,
            spending: Default::default(),
            dearest: Vec::new(),
        }
    }

    /// A clause that was loaded only in case it fits is left out of the summary if it did not.
    fn is_listed(&self, index: usize, pending: &[Unchecked]) -> bool {
        let (clause, notes) = (&self.contracts.clauses[index], &self.notes[index]);
        let is_skipped =
            notes.is_skipped || pending.iter().any(|own| own.clause.as_ref() == Some(&clause.name));
        // Other clauses' probes may show one side of a clause whose other side cannot run.
        let has_run = self.output.tally.instances[index] != [0, 0] && !is_skipped;
        if !self.contracts.is_automatic(clause)
            || has_run
            || self.findings.counts()[index] != [0, 0]
        {
            return true;
        }
        clause.rule.can_be_violated() && (!is_skipped || notes.was_withheld)
    }

    fn summarise_clause(&self, index: usize, pending: &[Unchecked]) -> ContractSummary {
        let Output { tally, blind, .. } = &self.output;
        let (clause, notes) = (&self.contracts.clauses[index], &self.notes[index]);
        let instances @ [targets, spoilers] = tally.instances[index];
        let [predicted, observed] = self.findings.counts()[index];
        let suppressed = self.findings.suppressed()[index];
        let switch = self.contracts.switched_off_by(clause);
        let pending = pending.iter().filter(|unchecked| concerns(unchecked, &clause.name));
        let stated = notes.reasons.iter().chain(pending.map(|unchecked| &unchecked.reason));
        let evicted = self.forgotten.reason().filter(|_| blind.clauses[index].was_called);
        let grounds = Grounds {
            blind,
            callees: &self.callees,
            predicts: self.options.predict,
            lost: self.lost,
            breaks: self.breaks,
            evictions: tally.evictions,
        };
        let Judgement { verdict, reason } = grounds.judge(&Record {
            clause,
            spots: &blind.clauses[index],
            instances,
            violations: predicted + observed,
            switched_off_because: switch.map(|line| line.because.as_str()),
            stated: stated.chain(&evicted).map(String::as_str).collect(),
        });
        ContractSummary {
            name: clause.name.clone(),
            kind: clause.rule.keyword(),
            pack: clause.pack().map(str::to_owned),
            counted: clause.rule.counted(),
            targets,
            spoilers,
            observed,
            predicted,
            suppressed,
            is_suppressed: switch.is_some(),
            verdict,
            reason,
            overlaps: blind.clauses[index].overlaps,
            overlap: notes.overlap.as_ref().filter(|_| verdict != Verdict::Violated).cloned(),
        }
    }
}

fn concerns(unchecked: &Unchecked, clause: &str) -> bool {
    unchecked.clause.as_ref().is_none_or(|name| name == clause)
}
