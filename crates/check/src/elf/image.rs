//! The file as the loader would lay it out: its functions, and the pointers in its data.
//!
//! This front end numbers sites, and the offsets of globals, by their addresses in the file.

use std::ops::Range;

use contractmon_elf::{Binary, clones};
use rustc_hash::FxHashMap;

use crate::{
    role::Role,
    term::{Base, FunctionIndex, Site, Term},
};

pub(super) struct Image<'a> {
    pub(super) binary: &'a Binary,
    /// Imports too. The graph has the same functions, in the same order.
    pub(super) functions: Vec<Function<'a>>,
    /// Callees before their callers, as far as recursion allows.
    pub(super) bottom_up: Vec<FunctionIndex>,
    /// Functions by their address, or by that of their PLT stub.
    pub(super) by_address: FxHashMap<u64, FunctionIndex>,
    /// What the loader puts in each word that names a symbol.
    pub(super) slots: FxHashMap<u64, Term>,
    /// Where variables may start: the addresses of data that code, data or symbols hold. In order.
    pub(super) pointed_to: Vec<u64>,
    /// The start and content of each section that may hold pointers with no relocation to show them.
    /// Empty in a file that can be loaded at any address.
    pub(super) data: Vec<(u64, Vec<u8>)>,
    /// The sections of the global offset table.
    pub(super) got: Vec<Range<u64>>,
}

#[derive(Default)]
pub(super) struct Function<'a> {
    /// Empty for an import.
    pub(super) code: Range<u64>,
    /// Mangled. Several symbols may share one body.
    pub(super) symbols: Vec<&'a str>,
    pub(super) role: Role,
    pub(super) is_exported: bool,
    pub(super) is_address_taken: bool,
}

/// The site of the instruction at `address`. A file with code above 2 GiB is refused.
pub(super) fn site_at(address: u64) -> Site {
    Site(address as u32)
}

pub(super) fn address_of_site(site: Site) -> u64 {
    site.0.into()
}

/// The term for an address in the file.
pub(super) fn global(address: u64) -> Term {
    i32::try_from(address).map_or(Term::UNKNOWN, |offset| Term { base: Base::Global, offset })
}

/// The address in the file that `term` is, if it is one.
pub(super) fn address_of(term: Term) -> Option<u64> {
    u64::try_from(term.offset).ok().filter(|_| term.base == Base::Global)
}

impl<'a> Image<'a> {
    pub(super) fn function(&self, index: FunctionIndex) -> &Function<'a> {
        &self.functions[index as usize]
    }

    pub(super) fn indices(&self) -> Range<FunctionIndex> {
        0..self.functions.len() as FunctionIndex
    }

    /// The function that `term` is the address of.
    pub(super) fn function_at(&self, term: Term) -> Option<FunctionIndex> {
        match term.base {
            Base::Import(index) if term.offset == 0 => Some(index),
            _ => self.by_address.get(&address_of(term)?).copied(),
        }
    }

    pub(super) fn is_in_got(&self, address: u64) -> bool {
        self.got.iter().any(|section| section.contains(&address))
    }

    /// What a word holds for good, if it is in the global offset table, or is a constant that points
    /// to a function.
    pub(super) fn fixed_pointer(&self, address: u64) -> Option<Term> {
        let is_constant = || {
            let relocated = self.binary.sections.get(".data.rel.ro");
            relocated.is_some_and(|section| section.contains(&address))
                || self.binary.segment_at(address).is_some_and(|segment| !segment.is_writable)
        };
        match self.is_in_got(address) {
            true => self.initial_pointer(address),
            false => (is_constant().then(|| self.initial_pointer(address))?)
                .filter(|&pointer| self.function_at(pointer).is_some()),
        }
    }

    /// The pointer that the word at `address` holds when the program starts.
    pub(super) fn initial_pointer(&self, address: u64) -> Option<Term> {
        let binary = self.binary;
        let relocated = || binary.pointers.get(&address).copied().map(global);
        self.slots.get(&address).copied().or_else(relocated).or_else(|| {
            let word = self.data.iter().find_map(|(start, bytes)| {
                bytes.get(usize::try_from(address.checked_sub(*start)?).ok()?..)?.first_chunk()
            })?;
            Some(self.constant(u64::from_le_bytes(*word))).filter(|term| term.base == Base::Global)
        })
    }

    /// Each word of [`Self::data`], after its address.
    pub(super) fn data_words(&self) -> impl Iterator<Item = (u64, u64)> {
        self.data.iter().flat_map(|(start, bytes)| {
            let words = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
            (*start..).step_by(8).zip(words)
        })
    }

    /// In a program that is linked at a fixed address, a number may be an address.
    pub(super) fn constant(&self, number: u64) -> Term {
        let binary = self.binary;
        let is_address = !binary.is_position_independent
            && binary.segments.first().is_some_and(|first| number >= first.address)
            && (binary.segment_at(number).is_some()
                || binary.sections.get(".bss").is_some_and(|bss| bss.contains(&number)));
        if is_address {
            global(number)
        } else if u32::try_from(number).is_ok() || i32::try_from(number.cast_signed()).is_ok() {
            Term::number(number as i32)
        } else {
            Term::UNKNOWN
        }
    }

    /// Demangled, or the address where the file is stripped.
    pub(super) fn name(&self, index: FunctionIndex) -> String {
        let function = self.function(index);
        match function.symbols.iter().min_by_key(|symbol| symbol.len()) {
            Some(symbol) => clones::name_of(symbol),
            None => format!("{}+{:#x}", self.binary.file_name(), function.code.start),
        }
    }
}
