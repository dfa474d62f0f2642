//! Probes outside any plan: for benchmarks to compare ours with, and for tests of the kernel itself.

use std::{collections::HashMap, fs::File};

use contract_common::{ProbeSpec, kind, tier};

use super::{
    ProbeError, Settings,
    kernel::{Kernel, Program},
    links::{Point, Scope},
    process::Process,
    record::Record,
};

/// Keeps an empty entry probe and return probe on a function of the program while `meanwhile` runs.
/// The program must be one that a uretprobe cannot harm.
pub fn with_empty_probes(
    pid: u32,
    function: &str,
    meanwhile: impl FnOnce(),
) -> Result<(), ProbeError> {
    let (mut kernel, _ring) = Kernel::load(Settings::default())?;
    let (process, modules) = (Process::open(pid)?, super::modules_of(pid, &[])?);
    let missing = || ProbeError::Refused { pid, reason: format!("it has no function {function}") };
    let binary = &modules.first().ok_or_else(missing)?.binary;
    let symbol = binary.functions().find(|symbol| &*symbol.name == function);
    let offset =
        symbol.and_then(|symbol| binary.file_offset(symbol.address)).ok_or_else(missing)?;
    let points = [false, true].map(|on_return| Point {
        file: binary.file(),
        offset,
        spec_id: 0,
        program: Program::Empty,
        on_return,
    });
    let mut links = Vec::new();
    kernel.attach(&points, Scope { pid: process.pid, anchor: process.pid }, &mut links)?;
    meanwhile();
    Ok(())
}

/// Keeps a probe at each of `offsets` in `file` while `meanwhile` runs, and counts the hits of each.
///
/// Nothing checks what is at those places, so this can corrupt the process. It is how the allowed
/// instruction forms are tested.
pub fn count_hits(
    pid: u32,
    file: &File,
    offsets: &[u64],
    meanwhile: impl FnOnce(),
) -> Result<Vec<u64>, ProbeError> {
    let (mut kernel, mut ring) = Kernel::load(Settings::default())?;
    let process = Process::open(pid)?;
    let mut points = Vec::new();
    for &offset in offsets {
        let spec_id = kernel.add_spec(ProbeSpec { tier: tier::CALLS, ..ProbeSpec::default() })?;
        points.push(Point {
            file,
            offset,
            spec_id,
            program: Program::OnInstruction,
            on_return: false,
        });
    }
    let slot = kernel.admit(pid)?;
    let mut links = Vec::new();
    kernel.attach(&points, Scope { pid: process.pid, anchor: process.pid }, &mut links)?;
    kernel.set_window(slot, tier::CALLS, false)?;
    meanwhile();
    let mut hits: HashMap<u32, u64> = HashMap::new();
    while let Some(bytes) = ring.next() {
        if let Some(Record { head, .. }) = Record::new(&bytes)
            && matches!(head.kind, kind::PROBE | kind::PROBE_BEFORE_STACK)
        {
            *hits.entry(head.site).or_default() += 1;
        }
    }
    Ok(points.iter().map(|point| hits.get(&point.spec_id).copied().unwrap_or(0)).collect())
}
