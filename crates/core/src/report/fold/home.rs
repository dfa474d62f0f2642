//! Finds a sequence's home: the innermost of the user's functions in which its calls come together.

use std::sync::Arc;

use super::sites::{MAX_DEPTH, Step, Way};

/// One call, seen from one of its frames.
#[derive(Clone)]
pub(super) struct Spot {
    pub(super) way: Arc<Way>,
    /// An index into the way's steps.
    pub(super) depth: usize,
}

impl Spot {
    /// At the innermost of the user's frames.
    fn innermost(way: &Arc<Way>) -> Self {
        Self { way: way.clone(), depth: way.own_from(0).unwrap_or(0) }
    }

    pub(super) fn step(&self) -> &Step {
        &self.way.steps[self.depth]
    }

    /// The frames between the call and this one.
    fn wrappers(&self) -> &[Step] {
        &self.way.steps[..self.depth]
    }
}

/// Where a sequence's first and last calls come together. Those between them lie there too.
#[derive(Clone)]
pub(super) struct Home {
    pub(super) first: Spot,
    pub(super) last: Spot,
    /// Whether `first` is in a function that makes both calls. If not, each spot is its call's
    /// innermost.
    pub(super) is_common: bool,
    /// Whether fuller stacks could not give another answer.
    pub(super) is_sure: bool,
}

impl Home {
    /// For a single call.
    pub(super) fn of_call(way: &Arc<Way>) -> Self {
        let spot = Spot::innermost(way);
        let is_sure = way.has_stack && spot.step().is_own;
        Self { first: spot.clone(), last: spot, is_common: true, is_sure }
    }

    /// For two calls of one thread.
    pub(super) fn of_calls(first: &Arc<Way>, last: &Arc<Way>) -> Self {
        if first.has_stack
            && last.has_stack
            && let Some(home) = Self::from_stacks(first, last)
        {
            return home;
        }
        let (first, last) = (Spot::innermost(first), Spot::innermost(last));
        let is_common = first.step().label() == last.step().label();
        Self { first, last, is_common, is_sure: false }
    }

    fn from_stacks(first: &Arc<Way>, last: &Arc<Way>) -> Option<Self> {
        let (a, b) = (&first.steps[..], &last.steps[..]);
        // Stacks may be cut short at their outer ends, so they cannot be lined up from there.
        let depths = |steps: &[Step]| 0..steps.len().min(MAX_DEPTH);
        let mut pairs = depths(a).flat_map(|i| depths(b).map(move |j| (i, j)));
        let (i, j) = pairs.find(|&(i, j)| is_one_invocation(&a[i..], &b[j..]))?;
        let spot = |way: &Arc<Way>, depth| Spot { way: way.clone(), depth };
        let is_one_instruction = a[i].is_at(&b[j]);
        if is_one_instruction && i > 0 && j == 0 && a[i - 1].is_own && !a[i - 1].is_inlined {
            // One instruction led to both calls, yet only the first shows the function that it
            // called. That function made the last by a tail call, whose frame was not recovered.
            let (first, last) = (spot(first, i - 1), Spot::innermost(last));
            return Some(Self { first, last, is_common: true, is_sure: true });
        }
        let outwards = first.own_from(i)? - i;
        // With equal stacks the calls are turns of a loop, which could be in any of the frames.
        let is_loop = is_one_instruction && i == 0 && j == 0;
        // Two stacks that end in one wrapper may have come to it from different lines.
        let shows_a_caller = first.has_callers() && last.has_callers();
        (j + outwards < b.len()).then(|| Self {
            first: spot(first, i + outwards),
            last: spot(last, j + outwards),
            is_common: true,
            is_sure: !is_loop && shows_a_caller,
        })
    }

    /// The function's plain name, if there is one function and it has a name.
    pub(super) fn function(&self) -> Option<&str> {
        self.first.step().name.as_deref().filter(|_| self.is_common)
    }

    /// What a finding here is known by. Code with no names is known by the addresses of its calls,
    /// and two homes that share one are in the same function.
    pub(super) fn keys(&self) -> Vec<String> {
        let (first, last) = (self.first.step(), self.last.step());
        match (self.function(), &first.name, &last.name) {
            (Some(function), ..) => vec![function.to_owned()],
            (None, Some(first), Some(last)) => vec![format!("{first} .. {last}")],
            // After a tail call, the last spot is in a caller, which other homes may share.
            _ if self.is_sure && !self.has_both_lines() => vec![first.label()],
            _ => {
                let nameless = [first, last].into_iter().filter(|step| step.name.is_none());
                nameless.map(Step::label).collect()
            }
        }
    }

    /// Whether both spots are in the one function, as they are unless it ends in a tail call.
    pub(super) fn has_both_lines(&self) -> bool {
        let (first, last) = (&self.first, &self.last);
        let (a, b) = (&first.way.steps[first.depth..], &last.way.steps[last.depth..]);
        match self.is_sure && !Arc::ptr_eq(&first.way, &last.way) {
            true => is_one_invocation(a, b),
            false => self.is_common,
        }
    }

    /// Moves a single call of another thread out of the wrappers that `target` goes through too.
    /// A lock in there would be taken twice by a target that holds it.
    pub(super) fn outside_wrappers_of(mut self, target: &Self) -> Self {
        let wrappers = || target.first.wrappers().iter().chain(target.last.wrappers());
        let is_outside =
            |step: &Step| step.is_own && !wrappers().any(|wrapper| wrapper.label() == step.label());
        if let Some(depth) = self.first.way.steps.iter().position(is_outside) {
            (self.first.depth, self.last.depth) = (depth, depth);
        }
        self
    }

    /// Whether a lock that was taken by way of `lock` was taken by this very function. That is the
    /// sign that it is meant for these calls, and was not just held by some caller.
    pub(super) fn takes(&self, lock: &Arc<Way>) -> bool {
        let meeting = Self::of_calls(lock, &self.first.way);
        let taker = if meeting.is_sure { meeting.first.step() } else { lock.innermost() };
        match self.function() {
            Some(function) => taker.name.as_deref() == Some(function),
            None => meeting.is_sure && meeting.last.depth == self.first.depth,
        }
    }
}

/// Whether two stacks start in one invocation of one function: their callers are the same.
fn is_one_invocation(a: &[Step], b: &[Step]) -> bool {
    let shared = a.len().min(b.len()).min(MAX_DEPTH);
    let may_be_one_function = match (&a[0].name, &b[0].name) {
        (None, None) => a[0].module == b[0].module && (shared > 1 || a[0].offset == b[0].offset),
        (one, other) => one == other,
    };
    // A frame has the offset of the code that was inlined into it, so only its line says where it is.
    let agrees = |index: usize| match a[index - 1].is_inlined || b[index - 1].is_inlined {
        true => a[index].is_on_line_of(&b[index]),
        false => a[index].is_at(&b[index]),
    };
    may_be_one_function && (1..shared).all(agrees)
}
