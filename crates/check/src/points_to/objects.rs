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
    /// They were found through an array, where one place stands for many.
    pub(super) is_spread: bool,
    /// A bit for each of `seen` that stands for a whole array, of which it is the first element.
    arrays: u8,
    /// The step through those arrays.
    pub(super) stride: u32,
}

impl Objects {
    pub(super) fn open() -> Self {
        Self { is_open: true, ..Self::default() }
    }

    pub(super) fn of(object: Term, is_open: bool) -> Self {
        Self { seen: [object].into_iter().collect(), is_open, ..Self::default() }
    }

    pub(super) fn add(&mut self, other: Self) {
        self.is_open |= other.is_open;
        self.is_spread |= other.is_spread;
        self.stride = common_step(self.stride, other.stride);
        for (index, &object) in other.seen.iter().enumerate() {
            let at = self.seen.iter().position(|&own| own == object).unwrap_or(self.seen.len());
            if at == MAX_OBJECTS {
                self.is_open = true;
                continue;
            }
            self.seen.extend((at == self.seen.len()).then_some(object));
            self.arrays |= (other.arrays >> index & 1) << at;
        }
    }

    /// Notes that the pointer moves in steps of `stride`, wherever it starts.
    pub(super) fn spread(&mut self, stride: u32) {
        self.is_spread = true;
        self.stride = common_step(self.stride, stride);
        self.arrays = ((1_u32 << self.seen.len()) - 1) as u8;
    }

    /// Each object, with its step if it stands for an array, and with 0 if not.
    pub(super) fn with_strides(&self) -> impl Iterator<Item = (Term, u32)> {
        let stride = |index: usize| u32::from(self.arrays >> index & 1) * self.stride;
        self.seen.iter().enumerate().map(move |(index, &object)| (object, stride(index)))
    }

    /// Moves each object by `offset`, and drops those that then lie outside what they were part of.
    pub(super) fn plus(mut self, offset: i32, stays_inside: impl Fn(Term) -> bool) -> Self {
        let moved: SmallVec<[_; MAX_OBJECTS]> = self.with_strides().collect();
        self.seen.clear();
        self.arrays = 0;
        for (object, stride) in moved {
            if stride > 0 || stays_inside(object) {
                self.arrays |= u8::from(stride > 0) << self.seen.len();
                self.seen.push(object.plus(offset));
            } else {
                self.is_open = true;
            }
        }
        self
    }

    /// Nothing that is added can change what it says.
    pub(super) fn is_full(&self) -> bool {
        self.is_open && self.seen.len() == MAX_OBJECTS
    }

    pub(super) fn is_closed(&self) -> bool {
        !self.is_open && !self.is_spread && !self.seen.is_empty()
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
