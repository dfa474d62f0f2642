//! The probes that tell when a process has mapped more code.

use contract_common::{ProbeSpec, spec_flag};
use contractmon_elf::{
    Binary, Module,
    code::{decode, outline, step_of},
    slide::Landing,
};

use super::{Probe, Role};

/// On the function that loaders call for debuggers, and on the program's first instruction.
pub fn loader_probes(modules: &[Module]) -> Vec<Probe> {
    let hooks = modules.iter().enumerate().filter_map(|(index, module)| {
        let hook = module.binary.functions().find(|symbol| &*symbol.name == "_dl_debug_state")?;
        Some((index, hook.address, Role::Loader))
    });
    let start = modules
        .first()
        .filter(|program| program.binary.has_interpreter)
        .map(|program| (0, program.binary.entry, Role::Start));
    let probes = hooks.chain(start).filter_map(|(module, address, role)| {
        let Landing { address, step, .. } = first_place(&modules[module].binary, address)?;
        Some(Probe {
            module,
            address,
            on_return: false,
            step,
            site: ProbeSpec { flags: spec_flag::LOADER, ..ProbeSpec::default() },
            role,
            backstop: None,
            is_deferred: false,
            is_at_cold_site: false,
        })
    });
    probes.collect()
}

/// The first instruction from `address` on that can take a probe, with no branch before it. These
/// functions are often written by hand, with no size or unwind table to give their extent.
fn first_place(binary: &Binary, address: u64) -> Option<Landing> {
    const REACH: u64 = 64;
    let instructions = decode(binary, address..address.saturating_add(REACH));
    let first = instructions.iter().find(|instruction| {
        step_of(instruction).is_some() || !outline(instruction).flow.is_straight()
    })?;
    Landing::on(first).filter(|_| binary.is_code(address))
}
