//! Which objects a function has not yet let out of its hands, so that no other thread can have them.

use smallvec::SmallVec;

use super::state::State;
use crate::{
    graph::{Call, Function},
    role::Role,
    term::{ArgumentSet, Base, Term},
};

const MAX_NAMES: usize = 24;

/// The objects that the function made, and the arguments that it was given, which it has put nowhere
/// but in its registers and on its stack.
#[derive(Clone, Default)]
pub(super) struct Kept(Vec<Name>);

/// That a term with this base may point into a kept object. Each object is also its own name.
#[derive(Clone, Copy, PartialEq)]
struct Name {
    name: Base,
    object: Base,
}

impl Kept {
    pub(super) fn add(&mut self, object: Base) {
        if !self.has(object) && self.0.len() < MAX_NAMES {
            self.0.push(Name { name: object, object });
        }
    }

    pub(super) fn has(&self, object: Base) -> bool {
        self.0.contains(&Name { name: object, object })
    }

    fn objects_of(&self, name: Base) -> SmallVec<[Base; 2]> {
        self.0.iter().filter(|own| own.name == name).map(|own| own.object).collect()
    }

    /// Notes that `pointer` has gone where it is not followed.
    pub(super) fn leak(&mut self, pointer: Term) {
        let objects = self.objects_of(pointer.base);
        self.0.retain(|own| !objects.contains(&own.object));
    }

    /// Notes that `pointer` goes on under another name too.
    pub(super) fn rename(&mut self, pointer: Term, name: Base) {
        self.objects_of(pointer.base)
            .into_iter()
            .for_each(|object| self.note(Name { name, object }));
    }

    fn note(&mut self, name: Name) {
        match self.0.len() {
            _ if self.0.contains(&name) || !self.has(name.object) => {}
            MAX_NAMES => self.leak(name.object.into()),
            _ => self.0.push(name),
        }
    }

    /// Joins another path, and returns whether that changed anything.
    pub(super) fn merge(&mut self, other: &Self) -> bool {
        let before = self.0.clone();
        self.0.retain(|own| other.has(own.object));
        other.0.iter().for_each(|&name| self.note(name));
        self.0 != before
    }

    /// The positions of those of `pointers` that point into a kept object.
    pub(super) fn among(&self, pointers: impl Iterator<Item = Term>) -> ArgumentSet {
        let kept = pointers.enumerate().filter(|(_, pointer)| self.has(pointer.base));
        kept.fold(ArgumentSet::NONE, |set, (index, _)| set | ArgumentSet::of(index))
    }
}

/// Applies a call, and returns those of its arguments that are still kept. `by_summary` are the ones
/// that the callee's code keeps, if that was read.
pub(super) fn pass(
    state: &mut State,
    call: &Call,
    callee: Option<&Function>,
    by_summary: ArgumentSet,
) -> ArgumentSet {
    let keeps = match callee.map(|callee| (callee, callee.role)) {
        Some((_, Role::Allocates | Role::Locks { .. } | Role::Unlocks | Role::UnlocksPart)) => {
            ArgumentSet::ALL
        }
        // A library's method is taken to work on its object, and not to hand it on.
        Some((callee, Role::Plain)) if callee.is_import() && callee.is_named => ArgumentSet::of(0),
        _ => by_summary,
    };
    for (index, argument) in call.arguments.iter().enumerate() {
        if argument.is_stack() && keeps != ArgumentSet::ALL {
            // Even a callee that keeps the address may hand on what it finds there.
            let words = state
                .memory
                .iter()
                .filter(|word| word.address.is_stack() && word.address >= argument);
            words.for_each(|word| state.kept.leak(word.value));
        } else if !keeps.contains(index) {
            state.kept.leak(argument);
        }
    }
    state.kept.among(call.arguments.iter())
}
