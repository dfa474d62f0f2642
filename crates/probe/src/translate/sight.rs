//! Knows how much of each function the probes see in the current window, and tells the trace.
//!
//! The budget changes that while the other functions stay watched. Probes go in before the window
//! that has them begins, and come out after it has ended, so their records count only by their window.

use contractmon_core::{
    budget::{ClauseNeeds, Selection, between::Paths},
    trace::{CalleeId, Event, Op, Sight, Watching},
};
use rustc_hash::FxHashSet;

use super::{
    Context, Output, Translator,
    gaps::is_later,
    machine_code::{MachineCode, Named},
    placed::Placed,
    ways::Chain,
};

/// A clause of which some function is seen only at its cold sites.
struct Divided {
    /// The callees that it needs.
    callees: Vec<usize>,
    named: Vec<Named>,
    /// One that has hidden calls.
    hidden: CalleeId,
    paths: Paths<u64>,
}

/// A callee's sight, and the first window that had it.
#[derive(Clone, Copy)]
struct Span {
    sight: Sight,
    since: u32,
}

#[derive(Default)]
pub(super) struct Sights {
    /// Empty until the budget has taken something out.
    spans: Vec<Span>,
    /// The callees that have been out at some time.
    were_limited: FxHashSet<usize>,
    /// The return addresses of the calls that have probes of their own.
    cold_sites: FxHashSet<u64>,
    needs: Vec<ClauseNeeds>,
    divided: Vec<Divided>,
    /// What the trace has been told, with `locks` as they were then.
    told: Watching,
}

impl Sights {
    pub(super) fn of(&self, callee: usize) -> Sight {
        self.spans.get(callee).map_or(Sight::Whole, |span| span.sight)
    }

    /// Whether a record of this probe, from this window, tells of a call that is being watched.
    #[inline]
    pub(super) fn admit(&self, placed: &Placed, window: u32) -> bool {
        let wanted = if placed.is_at_cold_site { Sight::ColdSites } else { Sight::Whole };
        match placed.role.callee().and_then(|callee| self.spans.get(callee)) {
            Some(span) => span.sight == wanted && !is_later(span.since, window),
            None => wanted == Sight::Whole,
        }
    }

    /// Whether a call of it may have begun unseen, though the thread's history is otherwise known.
    pub(super) fn may_have_missed(&self, callee: usize) -> bool {
        self.were_limited.contains(&callee)
    }

    /// Whether any clause has to ask what lies between its calls.
    #[inline]
    pub(super) fn are_divided(&self) -> bool {
        !self.divided.is_empty()
    }

    /// The code may have changed under the answers.
    pub(super) fn set_needs(&mut self, needs: &[ClauseNeeds]) {
        self.needs = needs.to_vec();
        self.divided.iter_mut().for_each(|clause| clause.paths = Paths::default());
    }

    /// The probes have been replaced, so callees have other numbers.
    pub(super) fn forget_callees(&mut self) {
        *self = Self { told: std::mem::take(&mut self.told), ..Self::default() };
    }
}

impl Translator {
    /// The calls with these return addresses have probes of their own from now on, and those of `gone`
    /// no longer do. Their callee must not be at its cold sites meanwhile.
    pub(crate) fn set_cold_sites(&mut self, gone: &[u64], sites: &[u64]) {
        let sights = &mut self.view.sights;
        sights.cold_sites.retain(|site| !gone.contains(site));
        sights.cold_sites.extend(sites);
        sights.divided.iter_mut().for_each(|clause| clause.paths = Paths::default());
    }

    /// Takes on the selection of `window`. Calls that are open in a callee whose sight changes may
    /// never be seen to return.
    pub(super) fn select(&mut self, selection: &Selection, window: u32) {
        let (sights, callees) = (&mut self.view.sights, &self.view.callees);
        let is_whole = |sight: &Sight| *sight == Sight::Whole;
        if selection.functions.len() != callees.len()
            || sights.spans.is_empty() && selection.functions.iter().all(is_whole)
        {
            return;
        }
        // Calls cannot be judged without knowing whose they are.
        let mut runners =
            callees.iter().zip(&selection.functions).filter(|(own, _)| own.runs_tasks);
        let knows_tasks = runners.all(|(_, sight)| is_whole(sight));
        let first = Span { sight: Sight::Whole, since: self.progress.first_window() };
        sights.spans.resize(callees.len(), first);
        let mut changed = Vec::new();
        for (callee, span) in sights.spans.iter_mut().enumerate() {
            let sight = if knows_tasks { selection.functions[callee] } else { Sight::Nothing };
            if span.sight != sight {
                *span = Span { sight, since: window };
                changed.push(callee);
            }
        }
        self.threads.values_mut().for_each(|thread| thread.calls.give_up_on(&changed));
        sights.were_limited.extend(&changed);

        let mut before = std::mem::take(&mut sights.divided);
        for needs in &sights.needs {
            let own = needs.functions.iter().copied().filter(|&callee| !callees[callee].runs_tasks);
            let own: Vec<usize> = own.collect();
            let least = own.iter().copied().min_by_key(|&callee| sights.of(callee));
            let Some(hidden) = least.filter(|&callee| sights.of(callee) == Sight::ColdSites) else {
                continue;
            };
            let is_kept =
                |old: &Divided| old.callees == own && !own.iter().any(|at| changed.contains(at));
            let kept = before.iter().position(is_kept).map(|index| before.swap_remove(index));
            let named = own.iter().filter_map(|&callee| {
                let is_divided = sights.of(callee) == Sight::ColdSites;
                Some(Named { address: callees[callee].code.first()?.start, is_divided })
            });
            let (named, hidden) = (named.collect(), callees[hidden].id);
            let new = || Divided { callees: own, named, hidden, paths: Paths::default() };
            sights.divided.push(kept.unwrap_or_else(new));
        }
    }

    /// Tells the trace what is watched now, if that is news. `had_locks` is what it believes of those.
    pub(super) fn tell_sights(&mut self, had_locks: bool, locks: bool, output: &mut Output) {
        let (sights, callees) = (&mut self.view.sights, &self.view.callees);
        let having = |sight: Sight| {
            let own =
                (0..callees.len()).filter(|&at| sights.of(at) == sight && !callees[at].runs_tasks);
            own.map(|callee| callees[callee].id).collect()
        };
        let now = Watching {
            unseen: having(Sight::Nothing),
            at_cold_sites: having(Sight::ColdSites),
            locks,
        };
        sights.told.locks = had_locks;
        if now != sights.told {
            sights.told.clone_from(&now);
            output.event(self.pid, Event::Watching(Box::new(now)));
        }
    }

    /// The trace has ended the process, and so takes the next program to be watched whole.
    pub(crate) fn forget_sights(&mut self) {
        self.view.sights = Sights::default();
    }
}

impl Context<'_, '_> {
    /// Goes before a call of `callee`, and says so if a hidden call may have come just before it.
    pub(super) fn note_hidden_calls(&mut self, callee: usize, chain: Option<Chain>) {
        let view = &mut *self.view;
        let stack = chain.map(|chain| view.ways.return_addresses(chain)).unwrap_or_default();
        let Sights { divided, cold_sites, .. } = &mut view.sights;
        let mut hidden = Vec::new();
        for clause in divided.iter_mut().filter(|clause| clause.callees.contains(&callee)) {
            let code = MachineCode { modules: &view.modules, named: &clause.named, cold_sites };
            if !hidden.contains(&clause.hidden) && !clause.paths.is_unbroken(&code, &stack) {
                hidden.push(clause.hidden);
            }
        }
        hidden.into_iter().for_each(|callee| self.emit(Op::MayHaveCalled { callee }));
    }
}
