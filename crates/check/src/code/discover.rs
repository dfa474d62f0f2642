//! Finds a file's functions, from its frame table, its symbols and the targets of its calls.

use std::collections::BTreeMap;

use contractmon_elf::{
    Binary, SymbolKind,
    code::{self, Destination, STUB_SECTIONS},
};
use iced_x86::{Instruction, Mnemonic, OpKind};
use rustc_hash::FxHashMap;

use super::{Function, Program, postorder};
use crate::{
    known::{self, Role},
    term::{Base, FunctionIndex, Term},
};

/// Where a program that is linked at a fixed address keeps pointers, with no relocation to show them.
const DATA_SECTIONS: [&str; 5] = [".data", ".rodata", ".data.rel.ro", ".init_array", ".fini_array"];

pub(super) fn functions(binary: &Binary) -> (Program<'_>, Vec<FunctionIndex>) {
    let mut program = Program {
        binary,
        functions: Vec::new(),
        loads: Default::default(),
        merges: FxHashMap::default(),
        stores: Vec::new(),
        jump_tables: 0,
        undecoded: Vec::new(),
        by_address: FxHashMap::default(),
        slots: FxHashMap::default(),
    };
    let described = described_functions(binary);
    for (&start, &end) in &described {
        program.add_function(start..end);
    }
    program.link_imports();

    let mut callees = Vec::new();
    while let Some(function) = program.functions.get(callees.len()) {
        let instructions = code::decode(binary, function.code.clone());
        let mut called: Vec<FunctionIndex> = instructions
            .iter()
            .filter_map(|instruction| program.note_reference(instruction, &described))
            .collect();
        called.sort_unstable();
        called.dedup();
        callees.push(called);
    }
    program.note_pointers_in_data();
    let order = postorder(callees.len(), program.indices(), |index| {
        callees[index as usize].iter().copied()
    });
    (program, order)
}

/// The start and end of each function that the file describes.
fn described_functions(binary: &Binary) -> BTreeMap<u64, u64> {
    let sized = binary.functions().filter(|symbol| symbol.size > 0);
    let mut ranges: BTreeMap<u64, u64> = sized
        .map(|symbol| (symbol.address, symbol.address.saturating_add(symbol.size)))
        .chain(binary.frames().ranges().map(|range| (range.start, range.end)))
        .collect();
    ranges.retain(|&start, _| {
        binary.is_code(start)
            && !code::in_section(binary, start, STUB_SECTIONS)
            && !is_cold_part(binary, start)
    });
    ranges
}

/// A cold part starts with its function's frame already in place.
fn is_cold_part(binary: &Binary, start: u64) -> bool {
    match binary.symbols_at(start) {
        [] => {
            let rules = binary.frames().rules(start);
            let first = rules.iter().find(|rule| rule.code.contains(&start));
            first.is_some_and(|rule| rule.from_rbp || rule.offset != 0) && start != binary.entry
        }
        symbols => symbols.iter().all(|symbol| symbol.name.contains(".cold")),
    }
}

impl Program<'_> {
    fn add_function(&mut self, code: std::ops::Range<u64>) -> FunctionIndex {
        let index = self.functions.len() as FunctionIndex;
        let symbols = self.binary.symbols_at(code.start).iter();
        let symbols = symbols.filter(|symbol| symbol.kind == SymbolKind::Function);
        let mut roles = symbols.clone().map(|symbol| known::role(&symbol.name, false));
        self.by_address.insert(code.start, index);
        self.functions.push(Function {
            code,
            role: roles.find(|&role| role != Role::Plain).unwrap_or_default(),
            is_exported: symbols.clone().any(|symbol| symbol.is_exported),
            symbols: symbols.map(|symbol| &*symbol.name).collect(),
            ..Function::default()
        });
        index
    }

    /// Gives each named slot and each PLT stub its meaning.
    fn link_imports(&mut self) {
        let binary = self.binary;
        let exported = binary.symbols.iter().filter(|symbol| symbol.is_exported);
        let mut by_name: FxHashMap<&str, Term> = exported
            .filter(|symbol| symbol.kind != SymbolKind::Indirect)
            .map(|symbol| (&*symbol.name, Term::global(symbol.address)))
            .collect();
        for (slot, name) in BTreeMap::from_iter(&binary.slots) {
            let term = *by_name.entry(name).or_insert_with(|| {
                self.functions.push(Function {
                    symbols: [&**name].into(),
                    role: known::role(name, true),
                    ..Function::default()
                });
                Base::Import(self.functions.len() as FunctionIndex - 1).into()
            });
            // A copy relocation names the variable that lives there.
            if term.address() != Some(*slot) {
                self.slots.insert(*slot, term);
            }
        }
        for section in STUB_SECTIONS.iter().filter_map(|name| binary.sections.get(*name)) {
            for stub in section.clone().step_by(8).take_while(|&stub| binary.is_code(stub)) {
                let target = match code::through_stub(binary, stub) {
                    Some(Destination::Named(name)) => by_name.get(name).copied(),
                    Some(Destination::Local(address)) => Some(Term::global(address)),
                    _ => None,
                };
                if let Some(function) = target.and_then(|target| self.function_at(target)) {
                    self.by_address.insert(stub, function);
                }
            }
        }
    }

    /// Returns the function that the instruction calls or jumps to.
    fn note_reference(
        &mut self,
        instruction: &Instruction,
        described: &BTreeMap<u64, u64>,
    ) -> Option<FunctionIndex> {
        let target = if instruction.op0_kind() == OpKind::NearBranch64 {
            Term::global(instruction.near_branch64())
        } else if instruction.is_ip_rel_memory_operand() {
            let address = instruction.ip_rel_memory_address();
            match instruction.mnemonic() {
                Mnemonic::Lea => Term::global(address),
                _ => *self.slots.get(&address)?,
            }
        } else if matches!(instruction.op1_kind(), OpKind::Immediate32 | OpKind::Immediate32to64) {
            self.constant(instruction.immediate(1))
        } else {
            return None;
        };
        let is_branch = instruction.op0_kind() == OpKind::NearBranch64
            || matches!(instruction.mnemonic(), Mnemonic::Call | Mnemonic::Jmp);
        let may_be_entry = instruction.is_call_near() || !is_branch;
        let function = self.function_at(target).or_else(|| {
            self.add_undescribed(target.address().filter(|_| may_be_entry)?, described)
        })?;
        self.functions[function as usize].is_address_taken |= !is_branch;
        is_branch.then_some(function)
    }

    /// Code that was built without unwind tables and then stripped is known only by its uses.
    fn add_undescribed(
        &mut self,
        start: u64,
        described: &BTreeMap<u64, u64>,
    ) -> Option<FunctionIndex> {
        const LONGEST_GUESS: u64 = 16 << 10;
        let text = self.binary.sections.get(".text").filter(|text| text.contains(&start))?;
        if self.binary.function_range(start).is_some() {
            return None;
        }
        let next = described.range(start..).next().map_or(text.end, |(&next, _)| next);
        Some(self.add_function(start..next.min(start + LONGEST_GUESS)))
    }

    /// Each word of data that holds a pointer when the program starts, and then the pointer.
    pub(crate) fn initial_pointers(&self) -> Vec<(Term, Term)> {
        let binary = self.binary;
        let mut words: Vec<u64> =
            binary.pointers.keys().chain(self.slots.keys()).copied().collect();
        if !binary.is_position_independent {
            let sections = DATA_SECTIONS.iter().filter_map(|name| binary.sections.get(*name));
            let all = sections.flat_map(|section| {
                let bytes = binary.read(section.start, section.end - section.start);
                let values =
                    Vec::from_iter(bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes));
                (section.start..).step_by(8).zip(values)
            });
            words.extend(
                all.filter(|&(_, value)| binary.segment_at(value).is_some()).map(|(at, _)| at),
            );
        }
        words.retain(|&word| !code::in_section(binary, word, &[".got", ".got.plt"]));
        let pointer = |word| Some((Term::global(word), self.initial_pointer(word)?));
        words.into_iter().filter_map(pointer).collect()
    }

    fn note_pointers_in_data(&mut self) {
        let binary = self.binary;
        let mut pointers: Vec<Term> = binary.pointers.values().copied().map(Term::global).collect();
        let in_data = |slot: u64| !code::in_section(binary, slot, &[".got", ".got.plt"]);
        pointers
            .extend(self.slots.iter().filter(|(slot, _)| in_data(**slot)).map(|(_, term)| term));
        if !binary.is_position_independent {
            for section in DATA_SECTIONS.iter().filter_map(|name| binary.sections.get(*name)) {
                let bytes = binary.read(section.start, section.end - section.start);
                let words = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
                pointers.extend(words.map(Term::global));
            }
        }
        for pointer in pointers {
            if let Some(function) = self.function_at(pointer) {
                self.functions[function as usize].is_address_taken = true;
            }
        }
    }
}
