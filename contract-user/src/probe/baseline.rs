//! Probes that do nothing, for benchmarks to compare ours with.

use super::{
    ProbeError, Settings,
    kernel::{Kernel, Program},
    links::{Point, Scope},
    process::Process,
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
        site: 0,
        program: Program::Empty,
        on_return,
    });
    let mut links = Vec::new();
    kernel.attach(&points, Scope { pid: process.pid, anchor: process.pid }, &mut links)?;
    meanwhile();
    Ok(())
}
