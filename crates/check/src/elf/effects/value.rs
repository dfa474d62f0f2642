//! What is known of one value: what it may point into, and what it was computed from.

use std::ops::{BitAnd, BitOr, Not};

use crate::{behaviour::Fields, elf::lifter::ARGUMENT_REGISTERS};

/// The results of a function's later calls are not followed.
pub(super) const MAX_CALLS: usize = 256;

/// The low bits of [`Value::at`] stand for the function's parameters, and these for the rest.
const FRAME: u8 = 1 << ARGUMENT_REGISTERS;
const GLOBAL: u8 = FRAME << 1;
const PARAMETERS: u8 = FRAME - 1;

/// Some of one function's calls, by their numbers.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Calls([u128; MAX_CALLS / 128]);

impl Calls {
    pub(super) fn of(call: usize) -> Self {
        Self(std::array::from_fn(|word| u128::from(call / 128 == word) << (call % 128)))
    }

    pub(super) fn contains(self, call: usize) -> bool {
        self & Self::of(call) != Self::default()
    }
}

impl BitOr for Calls {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }
}

impl BitAnd for Calls {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] & other.0[word]))
    }
}

impl Not for Calls {
    type Output = Self;

    fn not(self) -> Self {
        Self(self.0.map(|word| !word))
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Value {
    /// What it may point straight into.
    at: u8,
    /// How far in, if that is known.
    offset: Option<i32>,
    /// The parameters that it may have been loaded from, through any number of pointers.
    behind: u8,
    /// The fields of theirs that the first of those pointers may be in.
    through: Fields,
    /// The parameters that it is computed from.
    pub(super) parameters: u8,
    /// The calls that it is computed from.
    pub(super) calls: Calls,
}

impl Value {
    pub(super) fn parameter(index: usize) -> Self {
        Self { parameters: 1 << index, ..Self::pointing(1 << index) }
    }

    pub(super) fn frame() -> Self {
        Self::pointing(FRAME)
    }

    pub(super) fn global() -> Self {
        Self::pointing(GLOBAL)
    }

    fn pointing(at: u8) -> Self {
        Self { at, offset: Some(0), ..Self::default() }
    }

    /// Where it points in the function's own frame.
    pub(super) fn slot(self) -> Option<i32> {
        self.offset.filter(|_| self.at == FRAME)
    }

    /// The parameters whose objects it may point into.
    pub(super) fn objects(self) -> u8 {
        self.at & PARAMETERS | self.behind
    }

    /// A number that is computed from it.
    pub(super) fn as_number(self) -> Self {
        Self { parameters: self.parameters, calls: self.calls, ..Self::default() }
    }

    pub(super) fn plus(self, bytes: i32) -> Self {
        Self { offset: self.offset.map(|offset| offset.wrapping_add(bytes)), ..self }
    }

    /// Either may be the pointer, unless one is plainly an address.
    pub(super) fn sum(self, other: Self) -> Self {
        let is_address = |value: Self| value.at != 0 && value.objects() == 0;
        let sum = match (is_address(self), is_address(other)) {
            (true, _) => self | other.as_number(),
            (_, true) => other | self.as_number(),
            _ => self | other,
        };
        Self { offset: None, ..sum }
    }

    /// Which fields of a parameter's object are meant by these `fields` of what the value points to.
    pub(super) fn fields_of(self, parameter: usize, fields: Fields) -> Fields {
        let has = |set: u8| fields != 0 && set & 1 << parameter != 0;
        let shifted = |offset: i32| fields.rotate_left(offset.div_euclid(8).cast_unsigned());
        let direct = if has(self.at) { self.offset.map_or(Fields::MAX, shifted) } else { 0 };
        direct | if has(self.behind) { self.through } else { 0 }
    }

    /// A pointer that is found in, or behind, these fields of what the value points to.
    pub(super) fn loaded(self, fields: Fields) -> Self {
        let each = (0..ARGUMENT_REGISTERS).map(|parameter| self.fields_of(parameter, fields));
        let through = each.fold(0, BitOr::bitor);
        Self { behind: self.objects(), through, calls: self.calls, ..Self::default() }
    }

    /// Restates what a callee returns for a call with these arguments.
    pub(super) fn given(self, arguments: &[Self]) -> Self {
        let mut result = Self::default();
        for (index, &argument) in arguments.iter().enumerate() {
            if self.at & 1 << index != 0 {
                let moved = self.offset.map(|offset| argument.plus(offset));
                result = result | moved.unwrap_or(argument.sum(Self::default()));
            }
            if self.behind & 1 << index != 0 {
                result = result | argument.loaded(self.through);
            }
        }
        result
    }
}

/// One value or the other.
impl BitOr for Value {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        let offset = match (self.at, other.at) {
            (0, _) => other.offset,
            (_, 0) => self.offset,
            _ => self.offset.filter(|_| self.offset == other.offset),
        };
        Self {
            at: self.at | other.at,
            offset,
            behind: self.behind | other.behind,
            through: self.through | other.through,
            parameters: self.parameters | other.parameters,
            calls: self.calls | other.calls,
        }
    }
}
