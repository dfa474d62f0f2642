//! The set of objects that a term may point to.

use smallvec::SmallVec;

use super::Likeness;
use crate::term::Term;

pub(super) const MAX_OBJECTS: usize = 8;

#[derive(Clone, Default, PartialEq)]
pub(super) struct Objects {
    pub(super) seen: SmallVec<[Term; 2]>,
    /// There may be others.
    pub(super) is_open: bool,
    /// If it is not 0, those that are seen are the first elements of arrays with this step.
    pub(super) stride: u32,
}

impl Objects {
    pub(super) fn open() -> Self {
        Self { is_open: true, ..Self::default() }
    }

    pub(super) fn add(&mut self, other: Self) {
        self.is_open |= other.is_open;
        self.stride = common_step(self.stride, other.stride);
        for object in other.seen {
            if !self.seen.contains(&object) {
                match self.seen.len() < MAX_OBJECTS {
                    true => self.seen.push(object),
                    false => self.is_open = true,
                }
            }
        }
    }

    /// Notes that the pointer moves in steps of `stride`.
    pub(super) fn spread(&mut self, stride: u32) {
        (self.is_open, self.stride) = (true, common_step(self.stride, stride));
    }

    /// Nothing that is added can change what it says.
    pub(super) fn is_full(&self) -> bool {
        self.is_open && self.seen.len() == MAX_OBJECTS
    }

    pub(super) fn is_closed(&self) -> bool {
        !self.is_open && !self.seen.is_empty()
    }

    pub(super) fn likeness(&self, other: &Self) -> Likeness {
        if !self.is_closed() || !other.is_closed() {
            Likeness::Maybe
        } else if !self.seen.iter().any(|object| other.seen.contains(object)) {
            Likeness::Differ
        } else if self.seen.len() == 1 && other.seen.len() == 1 {
            Likeness::Same
        } else {
            Likeness::Maybe
        }
    }
}

/// The greatest common divisor.
fn common_step(one: u32, other: u32) -> u32 {
    if other == 0 { one } else { common_step(other, one % other) }
}
