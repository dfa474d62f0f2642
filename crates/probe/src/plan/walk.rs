//! Follows a function through its cold parts and tail calls, to every `ret` that can end a call.

use contractmon_elf::{Module, SymbolKind, clones, code::Destination, flow::Body, slide::Landing};

use super::{
    Code,
    callers::{CodeAddress, exports},
};

/// Functions followed through tail calls.
const MAX_PARTS: usize = 32;

/// A return instruction that can take a probe.
#[derive(Clone)]
pub(super) struct Return {
    pub(super) module: usize,
    pub(super) landing: Landing,
}

/// What a function's code says of its exits.
#[derive(Default)]
pub(super) struct Walk {
    /// Its own code first, then cold parts, then whatever it tail-calls.
    pub(super) code: Vec<Code>,
    /// How many of `code` are its own.
    pub(super) own_parts: usize,
    /// Each `ret` that can take a probe.
    pub(super) returns: Vec<Return>,
    /// Every call ends at one of `returns`.
    pub(super) is_complete: bool,
    pub(super) reads_return_address: bool,
}

impl Walk {
    pub(super) fn from(modules: &[Module], function: CodeAddress) -> Self {
        let mut walk = Self { is_complete: true, ..Self::default() };
        let mut work = vec![function];
        let mut tails = Vec::new();
        while let Some(CodeAddress { module, address }) = work.pop() {
            let binary = &modules[module].binary;
            let is_seen = |code: &Code| code.module == module && code.range.contains(&address);
            if walk.code.iter().chain(&tails).any(is_seen) {
                continue;
            }
            let Some(body) =
                Body::at(binary, address).filter(|_| walk.code.len() + tails.len() < MAX_PARTS)
            else {
                walk.is_complete = false;
                continue;
            };
            let exits = body.exits(binary);
            walk.reads_return_address |= exits.reads_return_address;
            for instruction in &exits.returns {
                let landing = Landing::on(instruction);
                walk.is_complete &= landing.is_some();
                walk.returns.extend(landing.map(|landing| Return { module, landing }));
            }
            for jump in exits.jumps {
                let destinations = match jump {
                    Destination::Local(address) => vec![CodeAddress { module, address }],
                    Destination::Named(name) => bindings(modules, name),
                    Destination::Unknown => Vec::new(),
                };
                walk.is_complete &= !destinations.is_empty();
                work.extend(destinations);
            }
            let is_cold = binary
                .symbols_at(body.range.start)
                .iter()
                .any(|symbol| clones::is_cold(&symbol.name));
            let parts = if walk.code.is_empty() || is_cold { &mut walk.code } else { &mut tails };
            parts.push(Code { module, range: body.range });
        }
        walk.own_parts = walk.code.len();
        walk.code.append(&mut tails);
        walk
    }

    /// Whether it tail-calls a function that other files call by name, so that some of `returns`
    /// may be busy though the function itself is never called.
    pub(super) fn shares_returns(&self, modules: &[Module]) -> bool {
        let is_imported = |name: &str| modules.iter().any(|own| own.binary.imports.contains(name));
        self.code[self.own_parts..].iter().any(|Code { module, range }| {
            let names = modules[*module].binary.symbols_at(range.start);
            names.iter().any(|symbol| symbol.is_exported && is_imported(&symbol.name))
        })
    }
}

/// Wherever the loader may have bound `name`; nowhere if an IFUNC decides.
fn bindings(modules: &[Module], name: &str) -> Vec<CodeAddress> {
    let found: Vec<_> = exports(modules, name).collect();
    let is_plain = found.iter().all(|export| export.symbol.kind == SymbolKind::Function);
    found.into_iter().filter(|_| is_plain).map(|export| export.start()).collect()
}
