//! Which objects a function has not yet let out of its hands, so that no other thread can have them.

use smallvec::SmallVec;

use super::state::State;
use crate::{
    graph::{Call, Function},
    role::Role,
    term::{ArgumentSet, Base, Term},
};

const MAX_KEPT: usize = 12;

/// The objects that the function made, and the arguments that it was given, which it has put nowhere
/// but in its registers and on its stack.
#[derive(Clone, Default)]
pub(super) struct Kept(
    /// Each with whether some other term may stand for it too.
    SmallVec<[(Base, bool); 8]>,
);

impl Kept {
    pub(super) fn add(&mut self, object: Base) {
        if !self.has(object) && self.0.len() < MAX_KEPT {
            self.0.push((object, false));
        }
    }

    pub(super) fn has(&self, object: Base) -> bool {
        self.0.iter().any(|(own, _)| *own == object)
    }

    /// Notes that `pointer` has gone where it is not followed. One that was picked from several, or
    /// worked out, may lead to any object that has lost its name in that way.
    pub(super) fn leak(&mut self, pointer: Term) {
        let is_nameless = matches!(pointer.base, Base::Merged(..) | Base::Element(_));
        self.0.retain(|&mut (own, is_blurred)| own != pointer.base && !(is_blurred && is_nameless));
    }

    /// Notes that `pointer` goes on under another name.
    pub(super) fn blur(&mut self, pointer: Term) {
        self.0.iter_mut().for_each(|(own, is_blurred)| *is_blurred |= *own == pointer.base);
    }

    /// Joins another path.
    pub(super) fn merge(&mut self, other: &Self) {
        self.0.retain(|(own, _)| other.has(*own));
        other.0.iter().filter(|own| own.1).for_each(|&(own, _)| self.blur(own.into()));
    }

    /// Those that `other` no longer keeps.
    pub(super) fn lost_in(&self, other: &Self) -> SmallVec<[Base; 2]> {
        self.0.iter().map(|(own, _)| *own).filter(|&own| !other.has(own)).collect()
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
