//! Finds the places in a binary that call given functions, or take their address.
//!
//! Decoding a whole program is slow. So the search first lists each function's aliases, the addresses
//! that stand for it. It then scans the raw bytes for anything that could refer to an alias, and
//! decodes only the functions that have such bytes. Where those cannot be decoded, it assumes the
//! worst: that the address is taken.

use std::collections::{BTreeMap, HashMap};

use super::{
    Binary,
    arch::{Architecture, Flow, Instruction, Native, Operand, Outline, PossibleReference},
    code::{self, Destination, STUB_SECTIONS},
    flow::Body,
};

/// A function as one binary can refer to it.
pub struct Sought<'a> {
    /// Its address, if this binary defines it.
    pub address: Option<u64>,
    /// The names by which other files can import it.
    pub exported_as: &'a [&'a str],
}

/// How one binary refers to one function.
#[derive(Debug, Default)]
pub struct Uses {
    /// The calls of it: direct, or through the PLT or the GOT.
    pub calls: Vec<Instruction>,
    /// The jumps by which other functions tail-call it.
    pub tail_calls: Vec<Instruction>,
    /// It is jumped to, or its address is taken, so it may return elsewhere.
    pub escapes: bool,
    /// It may be reached by other ways than `calls` and `tail_calls`.
    pub is_address_taken: bool,
}

/// One [`Uses`] for each of `sought`.
pub fn find_uses(binary: &Binary, sought: &[Sought]) -> Vec<Uses> {
    let mut uses: Vec<Uses> = sought.iter().map(|_| Uses::default()).collect();
    let aliases = aliases(binary, sought, &mut uses);
    let (Some((&lowest, _)), Some((&highest, _))) =
        (aliases.first_key_value(), aliases.last_key_value())
    else {
        uses.iter_mut().for_each(|uses| uses.escapes = uses.is_address_taken);
        return uses;
    };
    let mut suspects = BTreeMap::new();
    // Most words of a large program point between two aliases, and this spares them the search.
    const FILTER_SIZE: u64 = 1 << 14;
    let mut filter = [false; FILTER_SIZE as usize];
    aliases.keys().for_each(|alias| filter[(alias % FILTER_SIZE) as usize] = true);
    // Packed relocations leave each address where it will be used.
    let has_packed_relocations = binary.sections.contains_key(".relr.dyn");
    for segment in &binary.segments {
        let holds_addresses =
            !binary.is_position_independent || has_packed_relocations && segment.is_writable;
        if !segment.is_executable && !holds_addresses {
            continue;
        }
        let bytes = binary.read(segment.address, segment.file_size);
        let near = |address: &u64| (lowest..=highest).contains(address);
        if holds_addresses {
            for (word, address) in bytes.array_windows().zip(segment.address..) {
                let held = u64::from(u32::from_le_bytes(*word));
                if near(&held)
                    && let Some(&index) = aliases.get(&held)
                {
                    const TABLES: &[&str] = &[".dynsym", ".rela.dyn", ".rela.plt", ".eh_frame"];
                    uses[index].is_address_taken |= !code::in_section(binary, address, TABLES);
                }
            }
        }
        if !segment.is_executable {
            continue;
        }
        for PossibleReference { address, destination } in
            Native::possible_references(&bytes, segment.address)
        {
            if near(&destination)
                && filter[(destination % FILTER_SIZE) as usize]
                && let Some(&index) = aliases.get(&destination)
                && !code::in_section(binary, address, STUB_SECTIONS)
            {
                let start = binary.function_range(address).map(|range| range.start);
                suspects.entry(start).or_insert_with(Vec::new).push(index);
            }
        }
    }
    // That search leaves out short jumps, which can only come from a neighbour.
    const SHORT_JUMP: u64 = Native::PLATFORM.short_jump_bytes;
    for address in sought.iter().filter_map(|function| function.address) {
        for near in address.saturating_sub(SHORT_JUMP)..address.saturating_add(SHORT_JUMP) {
            if let Some(range) = binary.function_range(near) {
                suspects.entry(Some(range.start)).or_default();
            }
        }
    }
    for (start, suspected) in suspects {
        match start.and_then(|start| Body::at(binary, start)) {
            Some(body) => note_uses(&body, &aliases, &mut uses),
            None => suspected.into_iter().for_each(|index| uses[index].is_address_taken = true),
        }
    }
    for uses in &mut uses {
        uses.escapes = uses.is_address_taken || !uses.tail_calls.is_empty();
    }
    uses
}

/// Every address that stands for a sought function: its own, its GOT slots and its PLT stubs.
fn aliases(binary: &Binary, sought: &[Sought], uses: &mut [Uses]) -> BTreeMap<u64, usize> {
    let indexed = || sought.iter().enumerate();
    let by_name: HashMap<&str, usize> = indexed()
        .flat_map(|(index, function)| function.exported_as.iter().map(move |name| (*name, index)))
        .collect();
    let own: HashMap<u64, usize> =
        indexed().filter_map(|(index, function)| Some((function.address?, index))).collect();
    let mut aliases = BTreeMap::from_iter(own.clone());
    let named =
        binary.slots.iter().filter_map(|(slot, name)| Some((*slot, *by_name.get(&**name)?)));
    let local =
        binary.pointers.iter().filter_map(|(slot, address)| Some((*slot, *own.get(address)?)));
    for (slot, index) in named.chain(local) {
        if code::in_section(binary, slot, &[".got", ".got.plt"]) {
            aliases.insert(slot, index);
        } else {
            uses[index].is_address_taken = true;
        }
    }
    if aliases.len() > own.len() {
        let sections = STUB_SECTIONS.iter().filter_map(|name| binary.sections.get(*name));
        for stub in sections
            .flat_map(|section| section.clone().step_by(8).take_while(|&stub| binary.is_code(stub)))
        {
            if let Some(Destination::Named(name)) = code::through_stub(binary, stub) {
                aliases.extend(by_name.get(name).map(|&index| (stub, index)));
            }
        }
    }
    aliases
}

fn note_uses(body: &Body, aliases: &BTreeMap<u64, usize>, uses: &mut [Uses]) {
    for instruction in &body.instructions {
        let Outline { flow, operand, .. } = code::outline(instruction);
        let (Operand::Destination(named) | Operand::Address(named) | Operand::Memory(named)) =
            operand
        else {
            continue;
        };
        let Some(&index) = aliases.get(&named) else { continue };
        let is_loop = named == body.range.start;
        if flow == Flow::Call {
            uses[index].calls.push(*instruction);
        } else if !matches!(operand, Operand::Destination(_)) {
            uses[index].is_address_taken = true;
        } else if !is_loop {
            uses[index].tail_calls.push(*instruction);
        }
    }
}
