//! Finds the functions that the contracts name among the file's symbols, and places their arguments.

use contractmon_core::contract::{self, Contracts, FunctionId, Leaf, Part, ValueKinds, Variant};
use contractmon_elf::{
    arguments::{self, Detail, Extent, Placed, Request},
    clones,
    dwarf::Word,
    runtime,
};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    CheckError,
    classes::Classes,
    image::{Function, Image},
    libraries::Libraries,
    lifter,
};
use crate::{
    names::{Named, Names, Parameter, Passed},
    term::FunctionIndex,
};

/// No file that is checked has code here, so what is placed here follows the bare convention.
const NO_CODE: u64 = u32::MAX as u64;

pub(super) struct Resolved {
    pub(super) names: Names,
    /// The symbols of the C library that stand for a name besides its own.
    pub(super) variants: Vec<Variant>,
    /// Those that the file calls, and that cannot stand for it since their arguments differ.
    pub(super) disagreeing: Vec<Variant>,
    /// For each virtual method, by its name, the names of the methods that it overrides.
    pub(super) overriding: FxHashMap<String, Vec<FunctionId>>,
}

pub(super) fn resolve(
    image: &Image,
    classes: &Classes,
    contracts: &Contracts,
    libraries: &Libraries,
) -> Result<Resolved, CheckError> {
    let mut kinds = ValueKinds::default();
    let (mut named, mut disagreeing) = (FxHashMap::default(), Vec::new());
    let is_static = image.binary.needed.is_empty();
    // As in a run, the file's own function hides the C library's of the same name.
    let is_own = |name: &str| {
        let mut symbols = image.binary.functions();
        symbols.any(|symbol| *symbol.name == *name && !(is_static && symbol.is_global))
    };
    let mut variants = contracts.variants();
    variants.retain(|variant| !is_own(variant.named));
    let overriding = overriding(image, classes, contracts);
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
        for symbol in symbols.iter().filter(|_| !overriding.is_empty()) {
            ids.extend(overriding.get(&clones::name_of(symbol)).into_iter().flatten());
        }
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
            named.insert(index, place(image, function, libraries, contracts, ids, &mut kinds)?);
        }
    }
    add_thunks(image, &mut named);
    kinds.check(contracts)?;
    Ok(Resolved { names: Names::new(named), variants, disagreeing, overriding })
}

/// A call through a second base goes to a thunk, which moves `this` back to the start of the object
/// and may have the method inlined. So the thunk stands for its method.
fn add_thunks(image: &Image, named: &mut FxHashMap<FunctionIndex, Named>) {
    let symbols =
        |index: FunctionIndex| image.function(index).symbols.iter().map(move |own| (*own, index));
    let methods: FxHashMap<_, _> = named.keys().flat_map(|&index| symbols(index)).collect();
    for (symbol, thunk) in image.indices().flat_map(symbols) {
        let Some((distance, rest)) =
            symbol.strip_prefix("_ZThn").and_then(|own| own.split_once('_'))
        else {
            continue;
        };
        let (Some(method), Ok(distance)) =
            (methods.get(&*format!("_Z{rest}")), distance.parse::<i32>())
        else {
            continue;
        };
        let mut own = named[method].clone();
        if let Some(this) = own.parameters.first_mut() {
            *this.value_type.loads.first_mut().unwrap_or(&mut this.offset) -= distance;
        }
        named.insert(thunk, own);
    }
}

/// A contract on a virtual method covers its overriders. A pure one has no symbol of its own, so each
/// method in a class's table is tried under the names of that class's ancestors.
fn overriding(
    image: &Image,
    classes: &Classes,
    contracts: &Contracts,
) -> FxHashMap<String, Vec<FunctionId>> {
    let mut found: FxHashMap<String, Vec<FunctionId>> = FxHashMap::default();
    if !contracts.functions.iter().any(|named| named.name.as_str().contains("::")) {
        return found;
    }
    let mut seen = FxHashSet::default();
    for table in &classes.tables {
        let Some(class) = table.class else { continue };
        let symbols = table.methods.iter().flatten().flat_map(|&own| &image.function(own).symbols);
        for name in symbols.map(|symbol| clones::name_of(symbol)) {
            let member = classes.lineage(class).find_map(|owner| {
                name.strip_prefix(&classes.all[owner].name)?.strip_prefix("::").zip(Some(owner))
            });
            let Some((member, owner)) = member.filter(|(own, _)| !own.starts_with('~')) else {
                continue;
            };
            if !seen.insert(name.clone()) {
                continue;
            }
            let ancestors = classes.all[owner].ancestors.iter().map(|&own| &classes.all[own].name);
            let ids =
                ancestors.flat_map(|own| contracts.functions_matching(&format!("{own}::{member}")));
            let ids: Vec<_> = ids.collect();
            if !ids.is_empty() {
                found.insert(name, ids);
            }
        }
    }
    found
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
    libraries: &Libraries,
    contracts: &Contracts,
    ids: Vec<FunctionId>,
    kinds: &mut ValueKinds,
) -> Result<Named, CheckError> {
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
    let parts = contracts.parts_of(&ids);
    let field_at = |position| parts.and_then(|parts| parts.field_at(position));
    let request = Request {
        signature,
        parts,
        compared: &compared,
        // A result is followed from the call that makes it, wherever it is returned.
        compares_result: field_at(None).is_some()
            && calls.iter().any(|call| call.result != contract::Term::Any),
        counts_registers: is_import
            || ids.iter().all(|&id| contracts.functions[id].place.source.is_pack)
            || runtime::is_c_library(image.binary),
    };
    let symbol = function.symbols.first().copied().unwrap_or_default();
    // The types of an import's parameters are in the debug information of its library.
    let names_fields = (0..compared.len()).map(Some).chain([None]).any(|at| field_at(at).is_some());
    let (binary, address) = match libraries.definition_of(symbol).filter(|_| names_fields) {
        _ if !is_import => (image.binary, function.code.start),
        Some(definition) => definition,
        None => (image.binary, NO_CODE),
    };
    let placement = arguments::place(binary, address, &request)?;
    placement.check_fields(&request, &clones::name_of(symbol), &binary.path)?;
    for (position, placed) in placement.values().filter(|(_, placed)| placed.words.is_ok()) {
        // Rust's `&str` is a string only where it is compared, which a result here never is.
        if position.is_some() || signature.is_some() {
            kinds.note(&ids, position, placed.value_type.leaf.is_text());
        }
    }
    let argument = |placed: Placed| {
        let passed = match placed.words.as_deref() {
            Ok(&[Word::Constant(number), ..]) => Passed::Constant(number as i32),
            Ok(&[word, ..]) => {
                lifter::argument_index(word).map_or(Passed::Unknown, Passed::Argument)
            }
            _ => Passed::Unknown,
        };
        // With no `fn` line, values are compared as they are passed: a string by its address.
        if signature.is_some() { parameter(passed, placed) } else { Parameter::plain(passed) }
    };
    let mut result = Parameter::plain(Passed::Result);
    result.value_type = signature.map(|signature| signature.result.clone()).unwrap_or_default();
    match parts.and_then(|parts| parts.at(None)) {
        Some(&Part::Offset(offset)) => result.offset = offset,
        Some(Part::Field(_)) => {
            let is_followed = placement.result.is_in_first_result_word();
            result = parameter(
                if is_followed { Passed::Result } else { Passed::Unknown },
                placement.result,
            );
        }
        None => {}
    }
    Ok(Named { ids, parameters: placement.arguments.into_iter().map(argument).collect(), result })
}

fn parameter(passed: Passed, Placed { mut value_type, detail, .. }: Placed) -> Parameter {
    let Detail { offset, extent, is_in_place, .. } = detail;
    // The engine follows whole words, and none that are copied to the stack as a structure.
    let is_followed = !is_in_place && !matches!(extent, Extent::After(_));
    let mut capacity = None;
    match extent {
        Extent::Characters(bytes) => capacity = Some(bytes),
        // Like a slice, it does not end at a NUL.
        Extent::Bytes(_) => value_type.leaf = Leaf::Slice,
        _ => {}
    }
    Parameter {
        passed: if is_followed { passed } else { Passed::Unknown },
        value_type,
        offset,
        capacity,
    }
}
