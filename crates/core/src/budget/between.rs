//! Tells whether a thread can have made a hidden call since its last watched one.
//!
//! When only a function's cold callers are probed, its other calls are *hidden*. One of those could
//! have come between two watched calls, and then they are not consecutive. So a watched call may
//! continue an instance only if every path to it passes another watched call, with nothing that
//! can lead to a hidden one on the way from there.
//!
//! That is a forward data-flow question about one function at a time. A called function is summed
//! up by the answer at its exits. If a path leads back to the function's entry, the question goes
//! to its caller, which the thread's stack names.

use std::{collections::HashMap, hash::Hash};

/// Deeper calls, and recursive ones, are taken to hide something.
const MAX_DEPTH: usize = 12;
/// Functions that are read for one question. Any more are taken to hide something.
const MAX_READ: usize = 64;
/// Answers are forgotten beyond this many functions.
const MAX_KEPT: usize = 4096;

/// What one step of a function does, as far as one clause is concerned.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect<F> {
    /// It makes no call of the clause's functions.
    Harmless,
    /// It calls one of them, and a probe sees that.
    Watched,
    /// It may call one of them unseen.
    Hidden,
    /// It calls this other function.
    Call(F),
}

/// One step of a function, such as an instruction.
#[derive(Clone, Debug)]
pub struct Step<F> {
    /// For a call, the address that it returns to.
    pub returns_to: Option<u64>,
    /// What it does.
    pub effect: Effect<F>,
    /// The steps that can come next, by index.
    pub next: Vec<usize>,
    /// The function can return after it.
    pub is_exit: bool,
}

/// A program's code.
pub trait Code {
    /// Names a function.
    type Function: Copy + Eq + Hash;

    /// The function that a return address lies in.
    fn function_at(&self, return_address: u64) -> Option<Self::Function>;

    /// The function's steps, starting with its first. `None` if it cannot be read. A step that no
    /// other leads to is taken to be reached from anywhere, as the handler of an exception is.
    fn steps(&self, function: Self::Function) -> Option<Vec<Step<Self::Function>>>;
}

/// The worst that can have happened on the way to a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Past {
    /// A watched call, and nothing hidden since.
    Watched,
    /// Nothing of either kind since the function's entry.
    Entry,
    Hidden,
}

/// What is known of one function.
struct Summary<F> {
    /// By return address: each call's effect, and the past just before it.
    calls: HashMap<u64, (Effect<F>, Past)>,
    at_exit: Past,
}

/// The answers for one clause, and one choice of hidden sites.
pub struct Paths<F> {
    summaries: HashMap<F, Option<Summary<F>>>,
    /// How many more functions may be read for the question in hand.
    allowance: usize,
}

impl<F> Default for Paths<F> {
    fn default() -> Self {
        Self { summaries: HashMap::new(), allowance: 0 }
    }
}

impl<F: Copy + Eq + Hash> Paths<F> {
    /// Whether a watched call has certainly had no hidden one between itself and the thread's last
    /// watched call. `stack` has its return address, and then those of its callers.
    pub fn is_unbroken(&mut self, code: &impl Code<Function = F>, stack: &[u64]) -> bool {
        if self.summaries.len() > MAX_KEPT {
            self.summaries.clear();
        }
        self.allowance = MAX_READ;
        // A tail call, or a call through a pointer, runs code that the stack does not show.
        let mut expected = Effect::Watched;
        for &address in stack {
            let Some(function) = code.function_at(address) else { return false };
            match self.summary(code, function, 0).and_then(|summary| summary.calls.get(&address)) {
                Some(&(effect, Past::Watched)) => return effect == expected,
                Some(&(effect, Past::Entry)) if effect == expected => {
                    expected = Effect::Call(function)
                }
                _ => return false,
            }
        }
        false
    }

    fn summary(
        &mut self,
        code: &impl Code<Function = F>,
        function: F,
        depth: usize,
    ) -> Option<&Summary<F>> {
        if !self.summaries.contains_key(&function) {
            self.allowance = self.allowance.checked_sub(1).filter(|_| depth < MAX_DEPTH)?;
            // This is what a recursive call finds.
            self.summaries.insert(function, None);
            let summary = code.steps(function).map(|steps| self.summarise(code, &steps, depth));
            self.summaries.insert(function, summary);
        }
        self.summaries.get(&function)?.as_ref()
    }

    fn summarise(
        &mut self,
        code: &impl Code<Function = F>,
        steps: &[Step<F>],
        depth: usize,
    ) -> Summary<F> {
        let mut before: Vec<Option<Past>> = vec![Some(Past::Hidden); steps.len()];
        steps.iter().flat_map(|step| &step.next).for_each(|&next| before[next] = None);
        before.iter_mut().take(1).for_each(|first| *first = Some(Past::Entry));
        let mut work: Vec<usize> = (0..steps.len()).filter(|&at| before[at].is_some()).collect();
        let mut at_exit = Past::Watched;
        while let Some(index) = work.pop() {
            let (step, past) = (&steps[index], before[index].unwrap_or(Past::Hidden));
            let added = match step.effect {
                Effect::Harmless => Past::Entry,
                Effect::Watched => Past::Watched,
                Effect::Hidden => Past::Hidden,
                Effect::Call(called) => {
                    self.summary(code, called, depth + 1).map_or(Past::Hidden, |own| own.at_exit)
                }
            };
            let after = if added == Past::Entry { past } else { added };
            if step.is_exit {
                at_exit = at_exit.max(after);
            }
            for &next in &step.next {
                if before[next] < Some(after) {
                    before[next] = Some(after);
                    work.push(next);
                }
            }
        }
        let calls = steps.iter().zip(before).filter_map(|(step, past)| {
            Some((step.returns_to?, (step.effect, past.unwrap_or(Past::Hidden))))
        });
        Summary { calls: calls.collect(), at_exit }
    }
}
