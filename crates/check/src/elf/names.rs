//! Finds the functions that the contracts name among the file's symbols, and places their arguments.

use contractmon_core::contract::{self, Contracts, FunctionId, Type, Variant};
use contractmon_elf::{
    BinaryError,
    arguments::{self, Placed, Request},
    clones,
    dwarf::Word,
    runtime,
};
use rustc_hash::FxHashMap;

use super::{
    image::{Function, Image},
    libraries::Libraries,
    lifter,
};
use crate::names::{Named, Names, Parameter, Passed};

/// No file that is checked has code here, so what is placed here follows the bare convention.
const NO_CODE: u64 = u32::MAX as u64;

pub(super) struct Resolved {
    pub(super) names: Names,
    /// The symbols of the C library that stand for a name besides its own.
    pub(super) variants: Vec<Variant>,
    /// Those that the file calls, and that cannot stand for it since their arguments differ.
    pub(super) disagreeing: Vec<Variant>,
}

pub(super) fn resolve(
    image: &Image,
    contracts: &Contracts,
    libraries: &Libraries,
) -> Result<Resolved, BinaryError> {
    let (mut named, mut disagreeing) = (FxHashMap::default(), Vec::new());
    let is_static = image.binary.needed.is_empty();
    // As in a run, the file's own function hides the C library's of the same name.
    let is_own = |name: &str| {
        let mut symbols = image.binary.functions();
        symbols.any(|symbol| *symbol.name == *name && !(is_static && symbol.is_global))
    };
    let mut variants = contracts.variants();
    variants.retain(|variant| !is_own(variant.named));
    for index in image.indices() {
        let function = image.function(index);
        let is_import = function.code.is_empty();
        let mut symbols = function.symbols.clone();
        if let (true, [import]) = (is_import, &function.symbols[..]) {
            let is_wanted = |alias: &str| !matching(contracts, alias).is_empty();
            let aliases = libraries.aliases_of(import, is_wanted);
            let is_defined = |name: &&str| image.binary.functions().any(|own| *own.name == **name);
            symbols.extend(aliases.into_iter().filter(|alias| !is_defined(alias)));
        }
        let mut ids: Vec<FunctionId> =
            symbols.iter().flat_map(|symbol| matching(contracts, symbol)).collect();
        let in_libc = variants.iter().filter(|_| is_import || is_static);
        for variant in in_libc.filter(|variant| symbols.contains(&variant.symbol)) {
            match variant.agrees {
                true => ids.push(variant.function),
                false => disagreeing.push(*variant),
            }
        }
        ids.sort_unstable();
        ids.dedup();
        if !ids.is_empty() {
            named.insert(index, place(image, function, contracts, ids)?);
        }
    }

    Ok(Resolved { names: Names::new(named), variants, disagreeing })
}

/// The names that stand for a mangled symbol.
pub(super) fn matching(contracts: &Contracts, symbol: &str) -> Vec<FunctionId> {
    let may_match = contracts.functions.iter().any(|named| named.name.may_match_symbol(symbol));
    if !may_match {
        return Vec::new();
    }
    contracts.functions_matching(&clones::name_of(symbol))
}

/// Places a function's arguments as a run would.
fn place(
    image: &Image,
    function: &Function,
    contracts: &Contracts,
    ids: Vec<FunctionId>,
) -> Result<Named, BinaryError> {
    let calls: Vec<_> = contracts.calls().filter(|call| ids.contains(&call.function)).collect();
    let mut compared =
        vec![false; calls.iter().map(|call| call.arguments.len()).max().unwrap_or(0)];
    for call in &calls {
        for (is_compared, term) in compared.iter_mut().zip(&call.arguments) {
            *is_compared |= *term != contract::Term::Any;
        }
    }
    let is_import = function.code.is_empty();
    let signature = contracts.signature_of(&ids);
    let request = Request {
        signature,
        compared: &compared,
        // A result is followed from the call that makes it, wherever it is returned.
        compares_result: false,
        counts_registers: is_import
            || ids.iter().all(|&id| contracts.functions[id].place.source.is_pack)
            || runtime::is_c_library(image.binary),
    };
    let address = if is_import { NO_CODE } else { function.code.start };
    let placement = arguments::place(image.binary, address, &request)?;
    let parameter = |Placed { words, value_type }| Parameter {
        passed: match words.as_deref() {
            Ok(&[Word::Constant(number), ..]) => Passed::Constant(number as i32),
            Ok(&[word, ..]) => {
                lifter::argument_index(word).map_or(Passed::Unknown, Passed::Argument)
            }
            _ => Passed::Unknown,
        },
        // With no `fn` line, values are compared as they are passed: a string by its address.
        value_type: if signature.is_some() { value_type } else { Type::default() },
    };
    let parameters = placement.arguments.into_iter().map(parameter).collect();
    let result = signature.map(|signature| signature.result.clone()).unwrap_or_default();
    Ok(Named { ids, parameters, result })
}
