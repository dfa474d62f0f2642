//! Reads the table behind a `switch` or a computed `goto`.

use iced_x86::{ConditionCode, Mnemonic, OpKind, Register};

use super::Instruction;
use crate::Binary;

const MAX_ENTRIES: u64 = 4096;
/// Compilers keep the load, the bounds check and the jump this close together.
const NEARBY: usize = 12;

/// Where the indirect jump `code[jump]` can go; nowhere if it does not go through a table.
///
/// The table is read for as long as its entries pass `is_destination`. `pointer_at` gives the
/// address that a word of the file holds once it is loaded.
pub fn table_destinations(
    binary: &Binary,
    code: &[Instruction],
    jump: usize,
    pointer_at: impl Fn(u64) -> Option<u64>,
    is_destination: impl Fn(u64) -> bool,
) -> Vec<u64> {
    let nearby = code[jump.saturating_sub(NEARBY)..=jump].iter().map(|instruction| instruction.0);
    let nearby = &Vec::from_iter(nearby);
    let Some(Source { table: source, is_relative }) = source(nearby) else { return Vec::new() };
    let count = bound(nearby).unwrap_or(MAX_ENTRIES).min(MAX_ENTRIES);
    let read = |table: u64| -> Vec<u64> {
        // With no bounds check, a table ends where the function's next one starts.
        let starts = code.iter().filter_map(address_taken);
        let room =
            starts.filter(|&start| start > table).min().map_or(u64::MAX, |next| next - table);
        if is_relative {
            let bytes = binary.read(table, room.min(count * 4));
            let offsets = bytes.as_chunks().0.iter().copied().map(i32::from_le_bytes);
            let all = offsets.map(|offset| table.wrapping_add_signed(offset.into()));
            all.take_while(|&to| is_destination(to)).collect()
        } else {
            let slots = (0..count.min(room / 8)).map(|index| table.wrapping_add(index * 8));
            let all = slots.map_while(&pointer_at);
            all.take_while(|&to| is_destination(to)).collect()
        }
    };
    let mut found = match source {
        Table::At(address) => read(address),
        // The address is often loaded once, outside a loop, and so perhaps later in the file.
        Table::In(register) => (code[..jump].iter().rev().chain(&code[jump..]))
            .filter(|load| load.0.op0_register() == register)
            .filter_map(address_taken)
            .take(NEARBY)
            .map(read)
            .find(|found| !found.is_empty())
            .unwrap_or_default(),
    };
    found.sort_unstable();
    found.dedup();
    found
}

enum Table {
    At(u64),
    In(Register),
}

struct Source {
    table: Table,
    /// It holds offsets from itself, and not addresses.
    is_relative: bool,
}

/// The table that the last of `nearby` jumps through.
fn source(nearby: &[iced_x86::Instruction]) -> Option<Source> {
    let (jump, before) = nearby.split_last()?;
    let load = match jump.op0_kind() {
        OpKind::Register => before.iter().rev().find(|earlier| {
            earlier.op0_kind() == OpKind::Register && earlier.op0_register() == jump.op0_register()
        })?,
        _ => jump,
    };
    if load.mnemonic() == Mnemonic::Add && load.op1_kind() == OpKind::Register {
        let entry = before.iter().rev().find(|earlier| {
            earlier.mnemonic() == Mnemonic::Movsxd && earlier.memory_index_scale() == 4
        });
        let table = Table::In(entry.map_or(load.op1_register(), |entry| entry.memory_base()));
        return Some(Source { table, is_relative: true });
    }
    let table = match load.memory_base() {
        Register::None => Table::At(load.memory_displacement64()),
        base => Table::In(base),
    };
    (load.memory_index_scale() == 8).then_some(Source { table, is_relative: false })
}

/// The number of entries, from `cmp index, last` and `ja default`.
fn bound(nearby: &[iced_x86::Instruction]) -> Option<u64> {
    let branch = nearby.iter().rposition(|own| own.is_jcc_short_or_near())?;
    let is_straight = !nearby[branch..nearby.len() - 1]
        .iter()
        .any(|between| matches!(between.mnemonic(), Mnemonic::Jmp | Mnemonic::Ret));
    let compare = nearby[..branch].last().filter(|compare| compare.mnemonic() == Mnemonic::Cmp)?;
    let last = compare.try_immediate(1).ok()?;
    (is_straight && nearby[branch].condition_code() == ConditionCode::a)
        .then(|| last.saturating_add(1))
}

fn address_taken(Instruction(instruction): &Instruction) -> Option<u64> {
    (instruction.mnemonic() == Mnemonic::Lea && instruction.is_ip_rel_memory_operand())
        .then(|| instruction.ip_rel_memory_address())
}
