//! Finds the functions that the contracts' names stand for.

mod copies;
mod hints;
mod imports;
mod inlined;
mod packs;

use std::collections::{BTreeMap, BTreeSet, HashSet};

use contractmon_core::contract::{ALIAS_SEPARATOR, ContractError, Contracts, FunctionId};
use contractmon_elf::{
    Binary, BinaryError, Module, SymbolKind,
    arch::{Flow, Operand},
    clones,
    dwarf::Inlined,
    flow::Body,
    runtime,
};

use self::copies::{Match, is_library_absent};
use super::{Note, PlanError, Unresolved, callers::CodeAddress, name_of};

/// A function of the program that a contract's name stands for.
#[derive(Clone, Debug)]
pub struct Definition {
    /// Demangled, and as the contracts know it: `read` for `__read_chk`, and `lseek|lseek64` if they
    /// use both. A trace has only this to give the function to its clauses by.
    pub name: String,
    /// The index of the module that holds it.
    pub module: usize,
    /// Its start, by the file's own address.
    pub address: u64,
    /// The names that stand for it. Never empty.
    pub functions: Vec<FunctionId>,
    /// A specialised copy, whose arguments may have been moved or dropped.
    pub is_clone: bool,
}

impl Definition {
    pub(super) fn start(&self) -> CodeAddress {
        CodeAddress { module: self.module, address: self.address }
    }
}

/// What the contracts' names stand for in one process.
pub struct Resolution {
    /// Only those that some applicable clause needs.
    pub definitions: Vec<Definition>,
    /// The names that were not found.
    pub unresolved: Option<Unresolved>,
    /// What the user should know.
    pub notes: Vec<Note>,
}

impl Resolution {
    /// The files whose debug files might supply the names that `modules` lack. `None` if they lack
    /// none: every clause of the user's own applies, and at least one clause does.
    pub fn homes_of_missing_names<'a>(
        contracts: &Contracts,
        modules: &'a [Module],
    ) -> Option<Vec<&'a Binary>> {
        let found = copies::find(contracts, modules, &mut Vec::new());
        let is_present = |id: FunctionId| !found[id].is_empty();
        let has_work = contracts.clauses.iter().any(|clause| clause.applies(is_present));
        let required =
            contracts.clauses.iter().filter(|own| !(has_work && own.place.source.is_pack));
        let functions = required.flat_map(|clause| clause.calls()).map(|call| call.function);
        let missing: BTreeSet<FunctionId> = functions.filter(|&id| !is_present(id)).collect();
        let homes =
            missing.iter().flat_map(|&id| hints::likely_homes(&contracts.functions[id], modules));
        (!missing.is_empty()).then(|| homes.collect())
    }
}

/// Looks up every name of `contracts` in `modules`, which start with the program.
pub fn resolve(
    contracts: &Contracts,
    modules: &[Module],
    has_generated_code: bool,
) -> Result<Resolution, PlanError> {
    let mut notes = Vec::new();
    let found = copies::find(contracts, modules, &mut notes);
    let is_present = |id: FunctionId| !found[id].is_empty();

    let (mut needed, mut missing, mut skipped) = (HashSet::new(), Vec::new(), Vec::new());
    for clause in &contracts.clauses {
        let functions = clause.calls().into_iter().map(|call| call.function);
        if clause.applies(is_present) {
            needed.extend(functions.clone());
        } else if clause.place.source.is_pack {
            skipped.push(clause);
        }
        if !clause.place.source.is_pack {
            missing.extend(functions.filter(|&id| !is_present(id)));
        }
    }
    let is_idle = needed.is_empty() && missing.is_empty();
    if is_idle {
        // Nothing at all to watch is an error even for a pack.
        let functions = skipped.iter().flat_map(|clause| clause.calls()).map(|call| call.function);
        missing.extend(functions.filter(|&id| !is_present(id)).take(1));
    } else {
        notes.extend(packs::notes(contracts, is_present));
    }
    missing.sort_unstable();
    missing.dedup();

    let has_own_match =
        found.iter().flatten().any(|found| !runtime::is_c_library(&modules[found.module].binary));
    let not_found =
        |&id: &FunctionId| hints::not_found(&contracts.functions[id], modules, has_generated_code);
    let unresolved = (!missing.is_empty()).then(|| Unresolved {
        errors: match is_idle && !contracts.automatic_packs.is_empty() {
            true => vec![packs::none_fits(contracts, modules)],
            false => missing.iter().take(8).map(not_found).collect(),
        },
        awaits_library: missing
            .iter()
            .all(|&id| is_library_absent(&contracts.functions[id], modules))
            && modules.iter().any(|module| runtime::loads_code(&module.binary)),
        may_come_later: modules.first().is_some_and(|program| {
            runtime::loads_code(&program.binary)
                || !has_own_match && runtime::starts_programs(&program.binary)
        }),
    });
    let needed_symbols = found.iter().enumerate().filter(|(id, _)| needed.contains(id));
    let symbols = needed_symbols.flat_map(|(id, all)| all.iter().map(move |&found| (id, found)));
    Ok(Resolution { definitions: definitions(contracts, modules, symbols)?, unresolved, notes })
}

fn definitions<'a>(
    contracts: &Contracts,
    modules: &[Module],
    symbols: impl Iterator<Item = (FunctionId, Match<'a>)>,
) -> Result<Vec<Definition>, ContractError> {
    let mut by_address: BTreeMap<(usize, u64), (Definition, Match)> = BTreeMap::new();
    for (id, found @ Match { module, symbol, named }) in symbols {
        let (name, place) = (name_of(named), &contracts.functions[id].place);
        let (binary, functions) = (&modules[module].binary, contracts.functions_matching(&name));
        let addresses = match symbol.kind {
            SymbolKind::Indirect => implementations(binary, symbol.address),
            _ => vec![symbol.address],
        };
        if addresses.is_empty() {
            let message = format!(
                "`{name}` is an IFUNC, and what its resolver picks is not in {}",
                binary.path
            );
            return Err(place.error(message, "name a function that calls it instead"));
        }
        for address in addresses {
            let is_clone = clones::is_clone(&symbol.name);
            let new = Definition {
                name: name.clone(),
                module,
                address,
                functions: functions.clone(),
                is_clone,
            };
            let (listed, first) = by_address.entry((module, address)).or_insert((new, found));
            let is_listed = listed.name.split(ALIAS_SEPARATOR).any(|alias| alias == name);
            if listed.functions == functions || is_listed {
                continue;
            }
            if first.symbol != symbol && !binary.are_aliases(first.symbol, symbol) {
                let message = format!(
                    "`{}` and `{name}` are the same code, so their calls cannot be told apart",
                    listed.name
                );
                let hint = "the compiler or the linker merged them; name only one, or build with \
                            -fno-ipa-icf and without --icf";
                return Err(place.error(message, hint));
            }
            if !functions.iter().all(|id| listed.functions.contains(id)) {
                listed.name = [&*listed.name, &name].join(ALIAS_SEPARATOR);
                listed.functions = contracts.functions_matching(&listed.name);
            }
        }
    }
    Ok(by_address.into_values().map(|(definition, _)| definition).collect())
}

/// Every function whose address an IFUNC's resolver forms. Only the chosen one will ever be hit.
fn implementations(binary: &Binary, resolver: u64) -> Vec<u64> {
    let body = Body::at(binary, resolver);
    let formed = body.iter().flat_map(Body::outlines).filter_map(|own| match own.operand {
        Operand::Address(address) => Some(address),
        Operand::Memory(slot) if !matches!(own.flow, Flow::Call | Flow::Jump) => {
            let by_name = || {
                let name = binary.slots.get(&slot)?;
                Some(binary.functions().find(|symbol| symbol.name == *name)?.address)
            };
            binary.pointers.get(&slot).copied().or_else(by_name)
        }
        Operand::Constant(address) if !binary.is_position_independent => Some(address),
        _ => None,
    });
    formed
        .filter(|&address| {
            binary.is_code(address)
                && binary.function_range(address).is_some_and(|range| range.start == address)
        })
        .collect()
}

pub(super) fn inlined_copies(
    contracts: &Contracts,
    binary: &Binary,
) -> Result<Vec<Inlined>, BinaryError> {
    let Some(dwarf) = binary.dwarf().map_err(Clone::clone)? else { return Ok(Vec::new()) };
    let wanted = |symbol: &str| {
        let is_possible =
            contracts.functions.iter().any(|function| function.name.may_match_symbol(symbol));
        is_possible
            .then(|| name_of(symbol))
            .filter(|name| !contracts.functions_matching(name).is_empty())
    };
    dwarf.inlined(wanted).map_err(|error| binary.dwarf_error(&error))
}
