//! Finds the functions by which tokio polls its tasks, with or without symbols.
//!
//! Each type of task has a table of functions, which the scheduler calls through. So the first of
//! them, `raw::poll`, is never inlined, and its one argument is the task. The table also says where
//! in the task its id lies. No two tasks have the same id, though they may have the same address.

use std::collections::BTreeMap;

use contractmon_core::contract::short_name;
use contractmon_elf::{Binary, runtime};

use crate::plan::name_of;

pub(super) const POLL: &str = "tokio::runtime::task::raw::poll";
/// The end of the path of a source file, which tokio's assertions on a task's state leave behind.
const MARK: &[u8] = b"/src/runtime/task/state.rs";
/// The table has six or seven functions, depending on tokio's version, and then three offsets.
const FUNCTION_COUNTS: [usize; 2] = [7, 6];
/// A task's header comes first, and has at least four words.
const SCHEDULER_OFFSETS: std::ops::RangeInclusive<u64> = 32..=4096;
/// The scheduler's handle lies between that offset and the id.
const MAX_HANDLE_BYTES: u64 = 64;
const MAX_TASK_BYTES: u64 = 1 << 32;

pub(super) fn is_in(binary: &Binary) -> bool {
    runtime::is_rust(binary)
        && memchr::memmem::find(&runtime::read_only_data(binary), MARK).is_some()
}

/// The address of each poll function, and the offset of the id in its tasks. `None` if the tables
/// are not as expected.
pub(super) fn poll_functions(binary: &Binary) -> Option<BTreeMap<u64, i32>> {
    let mut polls = BTreeMap::new();
    for section in [".data.rel.ro", ".rodata"].iter().filter_map(|name| binary.sections.get(*name))
    {
        let start = section.start.next_multiple_of(8);
        let bytes = binary.read(start, section.end.saturating_sub(start));
        let words = bytes.as_chunks().0.iter().zip((start..).step_by(8)).map(|(word, address)| {
            binary.pointers.get(&address).copied().unwrap_or(u64::from_le_bytes(*word))
        });
        let words: Vec<u64> = words.collect();
        for (index, &[trailer, scheduler, id]) in words.array_windows().enumerate() {
            let are_offsets = SCHEDULER_OFFSETS.contains(&scheduler)
                && (scheduler..=scheduler + MAX_HANDLE_BYTES).contains(&id)
                && (id + 8..MAX_TASK_BYTES).contains(&trailer)
                && [trailer, scheduler, id].iter().all(|offset| offset % 8 == 0);
            let is_function = |&word: &u64| {
                binary.is_code(word)
                    && binary.function_range(word).is_some_and(|at| at.start == word)
            };
            let functions = FUNCTION_COUNTS.iter().filter(|_| are_offsets).find_map(|count| {
                let functions = &words[index.checked_sub(*count)?..index];
                functions.iter().all(is_function).then_some(functions)
            });
            // The compiler may merge two poll functions, but only if their tasks are alike.
            if let Some(&[poll, ..]) = functions
                && *polls.entry(poll).or_insert(id as i32) != id as i32
            {
                return None;
            }
        }
    }
    let named = binary.functions().filter(|symbol| {
        symbol.name.contains("3raw4poll") && short_name(&name_of(&symbol.name)) == POLL
    });
    let named: Vec<u64> = named.map(|symbol| symbol.address).collect();
    let agrees_with_symbols = named.iter().all(|address| polls.contains_key(address));
    (agrees_with_symbols && !polls.is_empty()).then_some(polls)
}
