//! Which of the program's functions the contracts name, and what a call of one passes and returns.

use contract_common::register;
use contractmon_core::contract::{
    self, CallPattern, Contracts, FunctionId, Leaf, MAX_ARGUMENTS, Type, Variant, demangle,
};
use contractmon_elf::{
    BinaryError,
    dwarf::{Allocator, Word},
};
use rustc_hash::FxHashMap;

use super::{
    code::{Call, Program, without_clone_suffix},
    libraries::Libraries,
    term::{ArgumentSet, FunctionIndex, Term},
};

const REGISTERS: [u8; 6] =
    [register::RDI, register::RSI, register::RDX, register::RCX, register::R8, register::R9];

pub(crate) struct Names {
    named: FxHashMap<FunctionIndex, Named>,
    /// The symbols of the C library that stand for a name besides its own.
    pub(crate) variants: Vec<Variant>,
    /// Those that the file calls, and that cannot stand for it since their arguments differ.
    pub(crate) disagreeing: Vec<Variant>,
}

struct Named {
    ids: Vec<FunctionId>,
    /// Where each argument is passed, if that is known.
    parameters: Vec<(Option<Word>, Type)>,
    result: Type,
}

/// A term of a pattern, and what one call has in its place.
pub(crate) struct Operand<'a> {
    pub(crate) pattern: &'a contract::Term,
    pub(crate) value: Term,
    pub(crate) leaf: Leaf,
    pub(crate) is_result: bool,
}

impl Names {
    /// Also marks the functions as named.
    pub(crate) fn resolve(
        program: &mut Program,
        contracts: &Contracts,
        libraries: &Libraries,
    ) -> Result<Self, BinaryError> {
        let (mut named, mut disagreeing) = (FxHashMap::default(), Vec::new());
        let is_static = program.binary.needed.is_empty();
        // As in a run, the file's own function hides the C library's of the same name.
        let is_own = |name: &str| {
            let mut symbols = program.binary.functions();
            symbols.any(|symbol| *symbol.name == *name && !(is_static && symbol.is_global))
        };
        let mut variants = contracts.variants();
        variants.retain(|variant| !is_own(variant.named));
        for index in program.indices() {
            let function = program.function(index);
            let is_import = function.code.is_empty();
            let mut symbols = function.symbols.clone();
            if let (true, [import]) = (is_import, &function.symbols[..]) {
                let is_wanted = |alias: &str| !matching(contracts, alias).is_empty();
                let aliases = libraries.aliases_of(import, is_wanted);
                let is_defined =
                    |name: &&str| program.binary.functions().any(|own| *own.name == **name);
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
                named.insert(index, Named::new(program, index, contracts, ids)?);
                program.functions[index as usize].is_named = true;
            }
        }
        Ok(Self { named, variants, disagreeing })
    }

    /// Whether the name stands only for functions of this file that no library can call.
    pub(crate) fn is_private(&self, program: &Program, id: FunctionId) -> bool {
        let own = self.named.iter().filter(|(_, named)| named.ids.contains(&id));
        let mut functions = own.map(|(&index, _)| program.function(index));
        self.has(id) && functions.all(|function| !function.code.is_empty() && !function.is_exported)
    }

    pub(crate) fn has(&self, id: FunctionId) -> bool {
        self.named.values().any(|named| named.ids.contains(&id))
    }

    pub(crate) fn is(&self, function: FunctionIndex, pattern: &CallPattern) -> bool {
        self.named.get(&function).is_some_and(|named| named.ids.contains(&pattern.function))
    }

    /// The functions that any of `patterns` names, in order.
    pub(crate) fn functions(&self, patterns: &[&CallPattern]) -> Vec<FunctionIndex> {
        let mut found: Vec<_> = self.named.keys().copied().collect();
        found.retain(|&function| patterns.iter().any(|pattern| self.is(function, pattern)));
        found.sort_unstable();
        found
    }

    /// The registers that hold the arguments which `pattern` looks at.
    pub(crate) fn registers_read(
        &self,
        callee: FunctionIndex,
        pattern: &CallPattern,
    ) -> ArgumentSet {
        let used = pattern.arguments.iter().zip(&self.named[&callee].parameters);
        used.filter(|(term, _)| **term != contract::Term::Any)
            .filter_map(|(_, (word, _))| register_index((*word)?))
            .fold(0, |set, index| set | 1 << index)
    }

    /// Everything but the `_` of `pattern`, which must name `callee`. In the caller's terms.
    pub(crate) fn operands<'a>(
        &'a self,
        program: &'a Program,
        call: &'a Call,
        callee: FunctionIndex,
        pattern: &'a CallPattern,
    ) -> impl Iterator<Item = Operand<'a>> {
        let named = &self.named[&callee];
        let arguments =
            pattern.arguments.iter().zip(&named.parameters).map(|(term, (word, kind))| {
                let raw = match *word {
                    Some(Word::Constant(number)) => Term::number(number as i32),
                    word => {
                        word.and_then(register_index).map_or(Term::UNKNOWN, |at| call.arguments[at])
                    }
                };
                (term, raw, kind, false)
            });
        let all = arguments.chain([(&pattern.result, call.result, &named.result, true)]);
        all.filter(|(term, ..)| **term != contract::Term::Any).map(
            |(pattern, raw, kind, is_result)| {
                let loads = kind.loads.iter().rev();
                let value =
                    loads.fold(raw, |value, &offset| program.load_at(call, value.plus(offset)));
                Operand { pattern, value, leaf: kind.leaf, is_result }
            },
        )
    }

    /// What the call has in the place of one of the pattern's variables.
    pub(crate) fn value_of(
        &self,
        program: &Program,
        call: &Call,
        callee: FunctionIndex,
        pattern: &CallPattern,
        variable: usize,
    ) -> Term {
        let mut operands = self.operands(program, call, callee, pattern);
        let found = operands.find(|operand| *operand.pattern == contract::Term::Variable(variable));
        found.map_or(Term::UNKNOWN, |operand| operand.value)
    }
}

/// The names that stand for a mangled symbol.
pub(crate) fn matching(contracts: &Contracts, symbol: &str) -> Vec<FunctionId> {
    let may_match = contracts.functions.iter().any(|named| named.name.may_match_symbol(symbol));
    if !may_match {
        return Vec::new();
    }
    contracts.functions_matching(&demangle(without_clone_suffix(symbol)))
}

fn register_index(word: Word) -> Option<usize> {
    REGISTERS.iter().position(|&register| word == Word::Register(register))
}

impl Named {
    fn new(
        program: &Program,
        index: FunctionIndex,
        contracts: &Contracts,
        ids: Vec<FunctionId>,
    ) -> Result<Self, BinaryError> {
        let (binary, function) = (program.binary, program.function(index));
        let is_clone = function.symbols.iter().all(|symbol| {
            [".constprop.", ".isra.", ".part."].iter().any(|suffix| symbol.contains(suffix))
        });
        let prototype = match binary.dwarf().ok().flatten().filter(|_| !function.code.is_empty()) {
            Some(dwarf) => (dwarf.prototype(function.code.start, is_clone))
                .map_err(|error| binary.dwarf_error(&error))?,
            None => None,
        };
        let signature = contracts.signature_of(&ids);
        let mut convention = Allocator::default();
        let mut described = prototype.iter().flat_map(|prototype| &prototype.parameters);
        let parameters = (0..MAX_ARGUMENTS).map(|position| {
            let declared = signature.and_then(|signature| signature.parameters.get(position));
            let kind = declared.cloned().unwrap_or_default();
            let mut words = match kind.leaf {
                Leaf::Float if kind.loads.is_empty() => convention.take(0, 1),
                Leaf::Slice if kind.loads.is_empty() => convention.take(2, 0),
                _ => convention.take(1, 0),
            };
            match described.next() {
                Some(parameter) => words.clone_from(&parameter.words),
                None if is_clone => words.clear(),
                None => {}
            }
            // In C, a slice is two parameters.
            if kind.leaf == Leaf::Slice && kind.loads.is_empty() && words.len() == 1 {
                described.next();
            }
            (words.first().copied(), kind)
        });
        let result = signature.map(|signature| signature.result.clone()).unwrap_or_default();
        Ok(Self { parameters: parameters.collect(), ids, result })
    }
}
