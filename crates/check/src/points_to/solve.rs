//! Works out the objects of one term when it is first asked for, from those that it is made of.

use smallvec::SmallVec;

use super::{PointsTo, objects::Objects};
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
        let mut found: SmallVec<[_; 2]> = functions_of(objects).collect();
        self.read(&self.objects(self.graph.loads.address(id)), |value| {
            found.extend(value.into_iter().flat_map(|value| functions_of(self.objects(value))));
            true
        });
        found.sort_unstable();
        found.dedup();
        found
    }

    pub(super) fn objects(&self, term: Term) -> Objects {
        let mut objects = match term.base {
            Base::Number if term.offset == 0 => return Objects::default(),
            Base::Unknown | Base::Number | Base::Computed(_) | Base::Negation(_) => {
                return Objects::open();
            }
            Base::Parameter(..) | Base::Merged(..) | Base::Load(_) | Base::Element(_) => {
                self.solve(term.base)
            }
            Base::Result(site) if self.returning.contains_key(&site) => self.solve(term.base),
            // A result may be any object, but it is worth knowing where it goes.
            base => {
                let is_open = matches!(base, Base::Result(_));
                return Objects { seen: [term].into_iter().collect(), is_open, stride: 0 };
            }
        };
        objects.seen.iter_mut().for_each(|object| *object = object.plus(term.offset));
        objects
    }

    fn solve(&self, base: Base) -> Objects {
        // A term that depends on itself may be anything, and is at least what the last round found.
        let so_far = || {
            let earlier = self.links.solved.get(&base).cloned().flatten().unwrap_or_default();
            Objects { is_open: true, ..earlier }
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
                let words = self.objects(graph.loads.address(id));
                all.is_open = !words.is_closed();
                self.read(&words, |value| {
                    all.is_open |= value.is_none();
                    self.add_all(&mut all, value.into_iter());
                    !all.is_full()
                });
            }
            Base::Element(site) => {
                let Some(element) = graph.elements.get(&site) else { return Objects::open() };
                self.add_all(&mut all, element.parts.into_iter());
                all.spread(element.stride);
                if all.stride == 0 {
                    all.stride = WORD;
                }
            }
            Base::Result(site) => {
                all = Objects { seen: [base.into()].into_iter().collect(), ..Objects::open() };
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

    /// Gives `each` the values that the words may hold, until it returns false. It gets `None` for
    /// a word that is not seen to hold any.
    fn read(&self, words: &Objects, mut each: impl FnMut(Option<Term>) -> bool) {
        let graph = self.graph;
        let stride = Some(words.stride).filter(|&own| own > 0 && own.is_multiple_of(WORD));
        for &first in &words.seen {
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
        for term in terms {
            if all.is_full() {
                break;
            }
            // A pointer that is itself plus a number walks through an array.
            if term.offset != 0 && self.solved.borrow().get(&term.base).is_some_and(Option::is_none)
            {
                all.spread(term.offset.unsigned_abs());
            } else {
                all.add(self.objects(term));
            }
        }
    }
}
