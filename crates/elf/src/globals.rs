//! Finds the global variable that a contract names as a lock.

use contractmon_core::{
    contract::{ContractError, Place, demangle, short_name},
    text,
};

use crate::{Binary, Symbol, SymbolKind};

/// A variable, and the file that defines it.
#[derive(Clone, Copy, Debug)]
pub struct Global<'a> {
    /// The index of the file among those that were searched.
    pub module: usize,
    /// The variable.
    pub symbol: &'a Symbol,
}

/// The variable that `name` means to a function of `binaries[home]`; `None` if there is none.
///
/// The program comes first in `binaries`. A variable that it exports is the one that all its
/// libraries use. Failing that, the function most likely means its own file's. If the best file has
/// several variables of that name, such as two `static` ones, the error is reported at `place`.
pub fn find<'a>(
    binaries: &[&'a Binary],
    home: usize,
    name: &str,
    place: &Place,
) -> Result<Option<Global<'a>>, ContractError> {
    let last_part = name.rsplit("::").next().unwrap_or(name);
    let is_demangled_as = |symbol: &str| {
        let demangled = demangle(symbol);
        demangled == name || short_name(&demangled) == name
    };
    let is_named = |Global { symbol, .. }: &Global| {
        &*symbol.name == name || symbol.name.contains(last_part) && is_demangled_as(&symbol.name)
    };
    let rank = |&Global { module, symbol }: &Global| {
        (module != 0 || !symbol.is_exported, module != home, module)
    };
    let mut found: Vec<_> = variables(binaries).filter(is_named).collect();
    found.sort_by_key(rank);
    match found[..] {
        [first, second, ..] if rank(&first) == rank(&second) => {
            let path = &binaries[first.module].path;
            let message = format!("{path} has several variables named `{name}`");
            Err(place.error(message, "give the lock a name of its own"))
        }
        _ => Ok(found.first().copied()),
    }
}

/// A hint that names a variable which is spelt nearly as `name` is.
pub fn suggestion(binaries: &[&Binary], name: &str) -> Option<String> {
    text::suggestion(name, variables(binaries).map(|global| demangle(&global.symbol.name)))
}

fn variables<'a>(binaries: &[&'a Binary]) -> impl Iterator<Item = Global<'a>> {
    binaries.iter().enumerate().flat_map(|(module, binary)| {
        let symbols = binary.symbols.iter().filter(|symbol| symbol.kind == SymbolKind::Data);
        symbols.map(move |symbol| Global { module, symbol })
    })
}
