//! What the registers and the known words of memory hold at one point of a function.

use super::leaks::Kept;
use super::lifter::{ARGUMENT_REGISTERS, CALLER_SAVED, REGISTERS, STACK_POINTER};
use crate::term::{Base, FunctionIndex, Site, Term};

const MAX_STACK_WORDS: usize = 192;
const MAX_OTHER_WORDS: usize = 16;

/// One of the values that a [`Base::Merged`] stands for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MergeOption {
    pub(super) merged: Base,
    pub(super) value: Term,
}

/// A cell, and what another state has in it.
pub(super) struct Difference {
    pub(super) cell: Cell,
    pub(super) value: Term,
}

#[derive(Clone, Copy)]
pub(super) struct Word {
    pub(super) address: Term,
    pub(super) value: Term,
    bytes: u8,
}

/// A value, and the number that it was compared with.
#[derive(Clone, Copy)]
pub(super) struct Comparison {
    pub(super) value: Term,
    pub(super) number: i32,
}

#[derive(Clone)]
pub(super) struct State {
    pub(super) registers: [Term; REGISTERS],
    /// In order of address.
    pub(super) memory: Vec<Word>,
    /// The comparison that the next branch depends on. Two branches in a row may share one.
    pub(super) compared: Option<Comparison>,
    pub(super) kept: Kept,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cell {
    Register(usize),
    Memory(Term),
}

impl Cell {
    /// The name of its content where paths meet at `site`.
    pub(super) fn merged_at(self, site: Site) -> Base {
        match self {
            Self::Register(index) => Base::Merged(site, index as u16),
            Self::Memory(address) => {
                let kind = if address.is_stack() { 0x8000 } else { 0x4000 };
                Base::Merged(site, kind | address.offset as u16 & 0x3fff)
            }
        }
    }
}

impl State {
    pub(super) fn on_entry(function: FunctionIndex) -> Self {
        let registers = std::array::from_fn(|index| match index {
            STACK_POINTER => Base::Stack(function).into(),
            ..CALLER_SAVED => Base::Parameter(function, index as u8).into(),
            _ => Term::UNKNOWN,
        });
        let mut kept = Kept::default();
        registers[..ARGUMENT_REGISTERS].iter().for_each(|argument| kept.add(argument.base));
        Self { registers, memory: Vec::new(), compared: None, kept }
    }

    fn find(&self, address: Term) -> Result<usize, usize> {
        self.memory.binary_search_by_key(&address, |word| word.address)
    }

    /// For a walk over another state's words, most of which this one has in the same order.
    fn find_from(&self, address: Term, cursor: &mut usize) -> Result<usize, usize> {
        let is_next = self.memory.get(*cursor).is_some_and(|word| word.address == address);
        let found = if is_next { Ok(*cursor) } else { self.find(address) };
        *cursor = found.map_or_else(|gap| gap, |index| index + 1);
        found
    }

    pub(super) fn word(&self, address: Term) -> Option<Term> {
        self.find(address).ok().map(|index| self.memory[index].value)
    }

    /// The known words in the `bytes` from `address` on.
    pub(super) fn words_from(&self, address: Term, bytes: i32) -> impl Iterator<Item = &Word> {
        let (Ok(first) | Err(first)) = self.find(address);
        self.memory[first..].iter().take_while(move |word| {
            word.address.base == address.base
                && word.address.offset.saturating_sub(address.offset) < bytes
        })
    }

    pub(super) fn forget(&mut self, address: Term, bytes: usize) {
        let start = i64::from(address.offset);
        self.memory.retain(|word| {
            let own = i64::from(word.address.offset);
            word.address.base != address.base
                || own >= start + bytes as i64
                || own + i64::from(word.bytes) <= start
        });
    }

    /// Other threads may change what is not on the stack, so only the pointers that a function
    /// puts in its arguments and in new objects are remembered there.
    pub(super) fn store(&mut self, address: Term, bytes: usize, value: Term) {
        self.forget(address, bytes);
        let has_room = match address.base {
            Base::Stack(_) => self.memory.len() < MAX_STACK_WORDS,
            Base::Parameter(..) | Base::Made(_) if bytes == 8 && value.may_point() => {
                self.memory.iter().filter(|word| !word.address.is_stack()).count() < MAX_OTHER_WORDS
            }
            _ => false,
        };
        if !has_room || !address.is_stack() {
            self.kept.leak(value);
        }
        if has_room
            && !value.is_unknown()
            && let Err(index) = self.find(address)
        {
            self.memory.insert(index, Word { address, value, bytes: bytes as u8 });
        }
    }

    pub(super) fn cell_mut(&mut self, cell: Cell) -> Option<&mut Term> {
        match cell {
            Cell::Register(index) => Some(&mut self.registers[index]),
            Cell::Memory(address) => {
                self.find(address).ok().map(|index| &mut self.memory[index].value)
            }
        }
    }

    /// The cells that both states know and disagree on, each with the other's content.
    pub(super) fn differences(&self, other: &Self) -> Vec<Difference> {
        // Code never reads a register that some path left undefined.
        let registers = (0..REGISTERS).filter(|&index| {
            let (own, theirs) = (self.registers[index], other.registers[index]);
            own != theirs && index != STACK_POINTER && !own.is_unknown() && !theirs.is_unknown()
        });
        let mut cursor = 0;
        let words = other.memory.iter().filter(|word| {
            self.find_from(word.address, &mut cursor)
                .is_ok_and(|own| self.memory[own].value != word.value)
        });
        (registers
            .map(|index| Difference { cell: Cell::Register(index), value: other.registers[index] }))
        .chain(words.map(|word| Difference { cell: Cell::Memory(word.address), value: word.value }))
        .collect()
    }

    /// Joins another path. `options` gets each term that a merged cell may hold.
    pub(super) fn merge(&mut self, other: &Self, site: Site, options: &mut Vec<MergeOption>) {
        self.compared = None;
        self.kept.merge(&other.kept);
        for Difference { cell, value: theirs } in self.differences(other) {
            if let Some(own) = self.cell_mut(cell) {
                let merged = cell.merged_at(site);
                let own = std::mem::replace(own, merged.into());
                [own, theirs].into_iter().for_each(|value| self.kept.rename(value, merged));
                options.extend([own, theirs].map(|value| MergeOption { merged, value }));
            }
        }
        for (own, theirs) in self.registers.iter_mut().zip(&other.registers) {
            if theirs.is_unknown() {
                *own = Term::UNKNOWN;
            }
        }
        let mut cursor = 0;
        for word in &other.memory {
            if let Err(index) = self.find_from(word.address, &mut cursor)
                && self.memory.len() < MAX_STACK_WORDS
            {
                self.memory.insert(index, *word);
            }
        }
    }
}
