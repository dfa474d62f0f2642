//! Works out the objects of one term when it is first asked for, from those that it is made of.

use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::{Caller, PointsTo, objects::Objects};
use crate::term::{Base, FunctionIndex, Term};

const MAX_DEPTH: usize = 48;
/// No pointer is smaller, so this is the step through an array of which nothing else is known.
const WORD: u32 = 8;
/// How far a table is read.
const MAX_ELEMENTS: u32 = 1024;
/// An array of unknown length is taken to end after this many words in a row that hold no pointer.
const MAX_EMPTY_WORDS: usize = 2;

impl PointsTo<'_> {
    /// The functions that `pointer` is seen to point to. A table may hold any number.
    pub(crate) fn functions(&self, pointer: Term) -> SmallVec<[FunctionIndex; 2]> {
        let functions_of = |objects: Objects| {
            objects.seen.into_iter().filter_map(|object| self.graph.function_at(object))
        };
        let objects = self.objects(pointer);
        let (Base::Load(id), 0, true) = (pointer.base, pointer.offset, objects.is_full()) else {
            return functions_of(objects).collect();
        };
        // Where the table itself is in doubt, what follows its start may be anything.
        let words = self.objects(self.graph.loads.address(id));
        let mut found: SmallVec<[_; 2]> = functions_of(objects).collect();
        if words.is_full() {
            return found;
        }
        self.read(&words, |value| {
            found.extend(value.into_iter().flat_map(|value| functions_of(self.objects(value))));
            true
        });
        found.sort_unstable();
        found.dedup();
        found
    }

    /// Whether every function that `pointer` may point to is known.
    pub(crate) fn is_followed(&self, pointer: Term) -> bool {
        let objects = self.objects(pointer);
        let is_table = || {
            let Base::Load(id) = pointer.base else { return false };
            let words = self.objects(self.graph.loads.address(id));
            let mut is_known = !words.is_open;
            self.read(&words, |value| {
                is_known &= value.map_or(words.stride > 0, |own| !self.objects(own).is_open);
                is_known
            });
            is_known
        };
        !objects.is_open && !objects.seen.is_empty() || objects.is_full() && is_table()
    }

    pub(super) fn objects(&self, term: Term) -> Objects {
        let objects = match term.base {
            Base::Number if term.offset == 0 => return Objects::default(),
            Base::Unknown | Base::Number | Base::Computed(_) | Base::Negation(_) => {
                return Objects::open();
            }
            Base::Parameter(..) | Base::Merged(..) | Base::Load(_) | Base::Element(_) => {
                self.solve(term.base)
            }
            Base::Result(site) if self.returning.contains_key(&site) => self.solve(term.base),
            // A result may be any object, but it is worth knowing where it goes.
            base => return Objects::of(term, matches!(base, Base::Result(_))),
        };
        // Code that is given several kinds of object tests which it has before it reaches so far.
        let stays_inside = |object: Term| self.graph.program.may_reach(object, term.offset);
        if term.offset == 0 { objects } else { objects.plus(term.offset, stays_inside) }
    }

    fn solve(&self, base: Base) -> Objects {
        // A term that depends on itself may be anything, and is at least what the last round found.
        let so_far = || {
            let mut earlier = self.links.solved.get(&base).cloned().flatten().unwrap_or_default();
            earlier.is_open = true;
            earlier
        };
        if let Some(objects) = self.solved.borrow().get(&base) {
            return objects.clone().unwrap_or_else(so_far);
        }
        if self.depth.get() == MAX_DEPTH {
            return so_far();
        }
        self.solved.borrow_mut().insert(base, None);
        self.depth.update(|depth| depth + 1);
        let mut all = self.gather(base);
        // What is only ever zero is a number, or is set where it cannot be seen.
        all.is_open |= all.seen.is_empty();
        self.depth.update(|depth| depth - 1);
        self.solved.borrow_mut().insert(base, Some(all.clone()));
        all
    }

    fn gather(&self, base: Base) -> Objects {
        let (graph, mut all) = (self.graph, Objects::default());
        match base {
            Base::Parameter(function, index) => {
                all.is_open = self.has_unseen_callers(function);
                let passed = self.callers[function as usize]
                    .iter()
                    .map(|caller| caller.call.arguments[index.into()]);
                let started = self.links.started_with.get(&function).filter(|_| index == 0);
                self.add_all(&mut all, passed.chain(started.into_iter().flatten().copied()));
            }
            Base::Load(id) => {
                let address = graph.loads.address(id);
                self.add_contents(&mut all, address);
                if all.seen.len() > 1
                    && matches!(address.base, Base::Parameter(..))
                    && graph.leads_to_code(all.seen[0])
                {
                    all = Objects::default();
                    self.add_code_as_passed(&mut all, address, &mut FxHashSet::default());
                }
            }
            Base::Element(site) => {
                let Some(element) = graph.elements.get(&site) else { return Objects::open() };
                // A part that leads to no object is the distance.
                let parts = element.parts.into_iter().map(|part| self.objects(part));
                let (pointers, distances): (Vec<_>, Vec<_>) =
                    parts.partition(|own| !own.seen.is_empty());
                pointers.into_iter().for_each(|own| all.add(own));
                distances.iter().for_each(|own| all.spread(own.stride));
                all.spread(if all.stride == 0 && element.stride == 0 {
                    WORD
                } else {
                    element.stride
                });
            }
            Base::Result(site) => {
                all = Objects::of(base.into(), true);
                let call = self.returning[&site];
                let returned = call.callees.iter().filter_map(|&callee| {
                    Some(graph.in_caller(*graph.returns.get(&callee)?, callee, call))
                });
                self.add_all(&mut all, returned);
            }
            _ => match graph.merges.get(&base) {
                Some(options) => self.add_all(&mut all, options.iter().copied()),
                None => all.is_open = true,
            },
        }
        all
    }

    fn add_contents(&self, all: &mut Objects, address: Term) {
        let words = self.objects(address);
        all.is_open |= words.is_open || words.seen.is_empty();
        all.is_spread |= words.is_spread;
        self.read(&words, |value| {
            // A table may well have gaps, or end with a null.
            all.is_open |= value.is_none() && words.stride == 0;
            self.add_all(all, value.into_iter());
            !all.is_full()
        });
    }

    /// Adds the code that a word behind a parameter leads to, going by what each caller has there at
    /// its call. A stack slot may hold one closure after another, each for a call of its own.
    fn add_code_as_passed(&self, all: &mut Objects, address: Term, seen: &mut FxHashSet<Term>) {
        let (function, index) = match address.base {
            _ if !seen.insert(address) => return,
            Base::Parameter(function, index)
                if seen.len() < MAX_DEPTH && !self.is_thread_entry(function) =>
            {
                (function, usize::from(index))
            }
            _ => return self.add_contents(all, address),
        };
        all.is_open |= self.has_unseen_callers(function);
        for Caller { call, .. } in &self.callers[function as usize] {
            let word = call.arguments[index].plus(address.offset);
            match call.word_at(word).filter(|&value| self.graph.leads_to_code(value)) {
                Some(code) => all.add(self.objects(code)),
                None => self.add_code_as_passed(all, word, seen),
            }
        }
    }

    /// Gives `each` the values that the words may hold, until it returns false. It gets `None` for
    /// a word that is not seen to hold any.
    fn read(&self, words: &Objects, mut each: impl FnMut(Option<Term>) -> bool) {
        let graph = self.graph;
        for (first, stride) in words.with_strides() {
            let stride = Some(stride).filter(|&own| own > 0 && own.is_multiple_of(WORD));
            let is_global = first.base == Base::Global;
            let length = stride.filter(|_| is_global).and_then(|stride| {
                Some(graph.program.rest_of_array(first, stride)?.div_ceil(stride))
            });
            let count = stride.map_or(1, |_| length.unwrap_or(u32::MAX).clamp(1, MAX_ELEMENTS));
            let mut empty = 0;
            for index in 0..count {
                let word = first.plus(index.wrapping_mul(words.stride).cast_signed());
                let initial = is_global.then(|| graph.program.initial_pointer(word)).flatten();
                let stored = self.links.heap.get(&word).filter(|_| !graph.is_constant(word));
                let values = stored.into_iter().flatten().copied().chain(initial);
                empty = if initial.is_none() && stored.is_none() { empty + 1 } else { 0 };
                if !values.map(Some).chain((empty > 0).then_some(None)).all(&mut each) {
                    return;
                }
                if length.is_none() && empty == MAX_EMPTY_WORDS {
                    break;
                }
            }
        }
    }

    fn add_all(&self, all: &mut Objects, terms: impl Iterator<Item = Term>) {
        let mut steps = SmallVec::<[u32; 2]>::new();
        for term in terms {
            if all.is_full() {
                break;
            }
            // A pointer that is itself plus a number walks through an array.
            if term.offset != 0 && self.solved.borrow().get(&term.base).is_some_and(Option::is_none)
            {
                steps.push(term.offset.unsigned_abs());
            } else {
                all.add(self.objects(term));
            }
        }
        steps.into_iter().for_each(|step| all.spread(step));
    }
}
