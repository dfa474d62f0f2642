//! Finds a file's functions, from its frame table, its symbols and the destinations of its calls.

use std::collections::BTreeMap;

use contractmon_elf::{
    Binary, SymbolKind,
    arch::lifted::{Flow, Reference},
    clones,
    code::{self, Destination, STUB_SECTIONS},
};
use rustc_hash::FxHashMap;

use super::{
    image::{Function, Image, address_of, global},
    lifter::{self, Instruction},
    roles,
};
use crate::{
    order::postorder,
    role::Role,
    term::{Base, FunctionIndex, Store, Term},
};

/// Where a program that is linked at a fixed address keeps pointers, with no relocation to show them.
const DATA_SECTIONS: [&str; 5] = [".data", ".rodata", ".data.rel.ro", ".init_array", ".fini_array"];

pub(super) fn functions(binary: &Binary) -> Image<'_> {
    let got = [".got", ".got.plt"].iter().filter_map(|name| binary.sections.get(*name));
    let data = DATA_SECTIONS.iter().filter_map(|name| binary.sections.get(*name));
    let data = data.chain(got.clone()).filter(|_| !binary.is_position_independent);
    let mut image = Image {
        data: data.map(|own| (own.start, binary.read(own.start, own.end - own.start))).collect(),
        binary,
        functions: Vec::new(),
        bottom_up: Vec::new(),
        by_address: FxHashMap::default(),
        slots: FxHashMap::default(),
        pointed_to: Vec::new(),
        got: got.cloned().collect(),
    };
    let described = described_functions(binary);
    for (&start, &end) in &described {
        image.add_function(start..end);
    }
    image.link_imports();

    let mut callees = Vec::new();
    while let Some(function) = image.functions.get(callees.len()) {
        let instructions = lifter::decode(binary, function.code.clone());
        let mut called: Vec<FunctionIndex> = instructions
            .iter()
            .filter_map(|instruction| image.note_reference(instruction, &described))
            .collect();
        called.sort_unstable();
        called.dedup();
        callees.push(called);
    }
    image.note_pointers_in_data();
    let variables = binary.symbols.iter().filter(|symbol| symbol.kind == SymbolKind::Data);
    image.pointed_to.extend(variables.map(|symbol| symbol.address));
    image.pointed_to.extend(binary.sections.values().map(|section| section.end));
    image.pointed_to.sort_unstable();
    image.pointed_to.dedup();
    image.bottom_up =
        postorder(callees.len(), image.indices(), |index| callees[index as usize].iter().copied());
    image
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
        [] => lifter::is_inside_frame(binary, start) && start != binary.entry,
        symbols => symbols.iter().all(|symbol| clones::is_cold(&symbol.name)),
    }
}

impl Image<'_> {
    fn add_function(&mut self, code: std::ops::Range<u64>) -> FunctionIndex {
        let index = self.functions.len() as FunctionIndex;
        let symbols = self.binary.symbols_at(code.start).iter();
        let symbols = symbols.filter(|symbol| symbol.kind == SymbolKind::Function);
        let mut roles = symbols.clone().map(|symbol| roles::of(&symbol.name, false));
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
            .map(|symbol| (&*symbol.name, global(symbol.address)))
            .collect();
        for (slot, name) in BTreeMap::from_iter(&binary.slots) {
            let term = *by_name.entry(name).or_insert_with(|| {
                self.functions.push(Function {
                    symbols: [&**name].into(),
                    role: roles::of(name, true),
                    ..Function::default()
                });
                Base::Import(self.functions.len() as FunctionIndex - 1).into()
            });
            // A copy relocation names the variable that lives there.
            if address_of(term) != Some(*slot) {
                self.slots.insert(*slot, term);
            }
        }
        for section in STUB_SECTIONS.iter().filter_map(|name| binary.sections.get(*name)) {
            for stub in section.clone().step_by(8).take_while(|&stub| binary.is_code(stub)) {
                let destination = match code::through_stub(binary, stub) {
                    Some(Destination::Named(name)) => by_name.get(name).copied(),
                    Some(Destination::Local(address)) => Some(global(address)),
                    _ => None,
                };
                if let Some(function) =
                    destination.and_then(|destination| self.function_at(destination))
                {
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
        let destination = match instruction.reference()? {
            Reference::Address(address) => global(address),
            Reference::Word(address) => *self.slots.get(&address)?,
            Reference::Immediate(number) => self.constant(number),
        };
        self.pointed_to.extend(address_of(destination).filter(|&at| !self.binary.is_code(at)));
        let flow = instruction.flow();
        let is_branch = matches!(flow, Flow::Call | Flow::Jump | Flow::Branch | Flow::IndirectJump);
        let may_be_entry = flow == Flow::Call && instruction.destination().is_some() || !is_branch;
        let function = self.function_at(destination).or_else(|| {
            self.add_undescribed(address_of(destination).filter(|_| may_be_entry)?, described)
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

    /// Each word of data that holds a pointer when the program starts.
    pub(super) fn initial_pointers(&self) -> Vec<Store> {
        let binary = self.binary;
        let mut words: Vec<u64> =
            binary.pointers.keys().chain(self.slots.keys()).copied().collect();
        let pointing = self.data_words().filter(|&(_, value)| binary.segment_at(value).is_some());
        words.extend(pointing.map(|(at, _)| at));
        words.retain(|&word| !self.is_in_got(word));
        let pointer =
            |word| Some(Store { address: global(word), value: self.initial_pointer(word)? });
        words.into_iter().filter_map(pointer).collect()
    }

    fn note_pointers_in_data(&mut self) {
        let binary = self.binary;
        let mut pointers: Vec<Term> = binary.pointers.values().copied().map(global).collect();
        let in_data = |slot: u64| !self.is_in_got(slot);
        pointers
            .extend(self.slots.iter().filter(|(slot, _)| in_data(**slot)).map(|(_, term)| term));
        pointers.extend(
            self.data_words().filter(|&(at, _)| in_data(at)).map(|(_, value)| global(value)),
        );
        for pointer in pointers {
            if let Some(function) = self.function_at(pointer) {
                self.functions[function as usize].is_address_taken = true;
            } else {
                let is_data = |at: &u64| binary.segment_at(*at).is_some() && !binary.is_code(*at);
                self.pointed_to.extend(address_of(pointer).filter(is_data));
            }
        }
    }
}
