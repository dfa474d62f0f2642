//! The probes that tell when a process has mapped more code.

use contract_common::{Site, site_flag};

use super::{Probe, Role};
use crate::binary::{
    Module,
    code::{decode, step_of},
};

/// On the function that loaders call for debuggers, and on the program's first instruction.
pub fn loader_probes(modules: &[Module]) -> Vec<Probe> {
    const LONGEST_INSTRUCTION: u64 = 15;
    let hooks = modules.iter().enumerate().filter_map(|(index, module)| {
        let hook = module.binary.functions().find(|symbol| &*symbol.name == "_dl_debug_state")?;
        Some((index, hook.address, Role::Loader))
    });
    let start = modules
        .first()
        .filter(|program| program.binary.has_interpreter)
        .map(|program| (0, program.binary.entry, Role::Start));
    let probes = hooks.chain(start).filter_map(|(module, address, role)| {
        let binary = &modules[module].binary;
        let first = decode(binary, address..address.saturating_add(LONGEST_INSTRUCTION));
        let step = step_of(first.first().filter(|_| binary.is_code(address))?)?;
        Some(Probe {
            module,
            address,
            on_return: false,
            step,
            site: Site { flags: site_flag::LOADER, ..Site::default() },
            role,
        })
    });
    probes.collect()
}
