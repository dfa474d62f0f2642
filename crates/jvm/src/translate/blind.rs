//! Tells the trace what the agent cannot see, so that no such clause reads as clean, and nothing is
//! predicted from order that may be missing.

use contractmon_core::{
    contract::FunctionId,
    source::Output,
    trace::{Event, Tid, Unchecked, Watching},
};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Translator;
use crate::record::{Kind, Record};

/// One is enough to decide a verdict.
const MAX_REASONS: usize = 3;

#[derive(Default)]
pub(super) struct Blind {
    /// Some code synchronises with no hooks.
    pub(super) misses_order: bool,
    /// Those that may, until they leave the method that they were in.
    pub(super) stale_threads: FxHashSet<Tid>,
    /// The names that are known to stand for a method.
    pub(super) found: FxHashSet<FunctionId>,
    /// By clause, those that the trace has been given.
    reasons: FxHashMap<usize, Vec<String>>,
    has_lost_notes: bool,
}

impl Translator {
    pub(crate) fn found(&self) -> impl Iterator<Item = FunctionId> {
        self.blind.found.iter().copied()
    }

    pub(crate) fn give_up_on(&mut self, clause: usize, reason: &str, output: &mut Output) {
        let (own, given) =
            (&self.plan.contracts.clauses[clause], self.blind.reasons.entry(clause).or_default());
        if own.rule.can_be_violated()
            && given.len() < MAX_REASONS
            && given.iter().all(|old| old != reason)
        {
            given.push(reason.to_owned());
            let unchecked = Unchecked {
                clause: Some(own.name.clone()),
                reason: reason.to_owned(),
                withholds: false,
            };
            output.event(self.pid, Event::Unchecked(Box::new(unchecked)));
        }
    }

    /// What the agent said of the code is missing, or has been written over.
    pub(crate) fn lose_notes(&mut self, output: &mut Output) {
        if !std::mem::replace(&mut self.blind.has_lost_notes, true) {
            let reason = "some of the agent's records were lost; raise `--ring-kib`";
            (0..self.plan.groups.len()).for_each(|clause| self.give_up_on(clause, reason, output));
            self.stop_predicting(reason, output);
        }
    }

    fn stop_predicting(&mut self, reason: &str, output: &mut Output) {
        if self.predicts() {
            self.blind.misses_order = true;
            let watching = Watching { locks: false, ..Watching::default() };
            output.event(self.pid, Event::Watching(Box::new(watching)));
            self.warn(
                format!("process {}: nothing more is predicted, since {reason}", self.pid),
                output,
            );
            let plan = self.plan.clone();
            for (index, _) in
                plan.contracts.clauses.iter().enumerate().filter(|(_, own)| own.rule.needs_locks())
            {
                self.give_up_on(index, reason, output);
            }
        }
    }

    pub(super) fn take_note(&mut self, kind: Kind, record: Record, output: &mut Output) {
        let plan = self.plan.clone();
        let names = || record.numbers().filter_map(|number| plan.names.get(&(number as usize)));
        let orders = record.first == 1 || names().any(|name| plan.orders(name));
        let (place, cause) = (record.text(0), record.text(1));
        let mut clauses: Vec<usize> =
            names().flat_map(|name| name.clauses.iter().copied()).collect();
        let every_clause = (0..plan.groups.len()).filter(|&index| plan.groups[index] != 0);
        let reason = match kind {
            Kind::Fresh => return self.blind.stale_threads.retain(|&own| own != record.thread),
            Kind::Loaded => {
                return self.note_class(record.second as usize, record.first == 1, output);
            }
            Kind::Stale => {
                if orders && self.predicts() {
                    self.blind.stale_threads.insert(record.thread);
                    clauses = every_clause.collect();
                }
                format!(
                    "a thread has been in {place} since before attaching, and what that method does \
                     itself is not seen until it returns; start the program with `run`"
                )
            }
            _ => {
                let reason = format!("what is done in {place} is not seen: {cause}");
                if orders {
                    self.stop_predicting(&reason, output);
                }
                if record.second == 1 {
                    clauses = every_clause.collect();
                }
                reason
            }
        };
        log::debug!("process {}: {reason}", self.pid);
        clauses.into_iter().for_each(|clause| self.give_up_on(clause, &reason, output));
    }

    /// The class that a name is about has been loaded.
    fn note_class(&mut self, function: FunctionId, has_method: bool, output: &mut Output) {
        let plan = self.plan.clone();
        let Some(name) = plan.names.get(&function) else { return };
        if has_method {
            self.blind.found.insert(function);
            return;
        }
        let spelling = plan.contracts.functions[function].name.as_str();
        let reason = format!(
            "{} has no method that fits `{spelling}` and its arguments; check the name",
            name.java.class
        );
        // A pack names the methods of several releases of the JDK.
        for &clause in
            name.clauses.iter().filter(|&&own| plan.contracts.clauses[own].pack().is_none())
        {
            self.warn(reason.clone(), output);
            self.give_up_on(clause, &reason, output);
        }
    }
}
