//! Finds the variables of contracts that have the name of one of a program's constants.

use contractmon_core::contract::{Constant, Contracts, FunctionId, Variable};

use crate::{
    Binary,
    clones::name_of,
    dwarf::constants::{Holds, NamedNumber, Wanted},
    runtime,
};

/// A glob may stand for thousands of functions, and the first few show what it takes.
const MAX_DEFINITIONS: usize = 4;

/// Looks up the variables that pass `is_wanted`. `binaries` are a program and then its libraries, of
/// which only those that define a function of the variables' calls are read.
pub fn find(
    contracts: &Contracts,
    binaries: &[&Binary],
    is_wanted: impl Fn(&Variable) -> bool,
) -> Vec<Constant> {
    let variables = contracts.misreadings.variables.iter().enumerate();
    let mut open: Vec<(usize, &Variable)> = variables.filter(|(_, own)| is_wanted(own)).collect();
    let mut functions: Vec<FunctionId> =
        open.iter().flat_map(|(_, own)| &own.positions).map(|position| position.function).collect();
    functions.sort_unstable();
    functions.dedup();
    let mut found = Vec::new();
    let mut add = |variable: usize, number: &NamedNumber, binary: &Binary| {
        let origin = format!("{} in {}", number.kind, binary.file_name());
        found.push(Constant { variable, value: number.value, origin });
    };

    let mut searched = Vec::new();
    for (index, &binary) in
        binaries.iter().enumerate().filter(|(_, own)| own.has_debug_information())
    {
        let defined: Vec<_> =
            functions.iter().flat_map(|&id| definitions(contracts, binary, id)).collect();
        if open.is_empty() || index > 0 && defined.is_empty() {
            continue;
        }
        let Ok(Some(dwarf)) = binary.dwarf() else { continue };
        searched.push((binary, dwarf));
        // Where a type rules a name out, an enumerator of that name is a coincidence.
        open.retain(|&(id, variable)| {
            let mut types = variable.positions.iter().filter(|own| !own.is_reinterpreted).flat_map(
                |position| {
                    let own = defined.iter().filter(|(function, _)| *function == position.function);
                    own.filter_map(|&(_, address)| dwarf.holds(address, position.argument))
                },
            );
            types.all(|holds| match holds {
                Holds::Enumerators(names) if names.contains_key(&variable.name) => {
                    add(id, &names[&variable.name], binary);
                    false
                }
                Holds::Number => true,
                Holds::Enumerators(_) | Holds::Object => variable.looks_constant,
            })
        });
    }
    for (binary, dwarf) in searched {
        // The C library has many short names that no program sees.
        let is_private = runtime::is_c_library(binary);
        let names = |looks_constant: bool| {
            let own = open.iter().filter(move |(_, own)| own.looks_constant == looks_constant);
            own.map(|&(_, own)| own.name.as_str())
        };
        let wanted = Wanted {
            any: names(true).collect(),
            plain: names(false).filter(|_| !is_private).collect(),
        };
        if wanted.any.is_empty() && wanted.plain.is_empty() {
            continue;
        }
        let numbers = dwarf.named_numbers(&wanted);
        open.retain(|&(id, own)| {
            numbers.get(&own.name).map(|number| add(id, number, binary)).is_none()
        });
    }
    found.sort_by_key(|constant| constant.variable);
    found
}

/// Where `binary` has functions that the name stands for.
fn definitions<'a>(
    contracts: &'a Contracts,
    binary: &'a Binary,
    function: FunctionId,
) -> impl Iterator<Item = (FunctionId, u64)> + 'a {
    let name = &contracts.functions[function].name;
    let named = binary.functions().filter(|symbol| {
        name.may_match_symbol(&symbol.name) && name.matches(&name_of(&symbol.name))
    });
    named.take(MAX_DEFINITIONS).map(move |symbol| (function, symbol.address))
}
