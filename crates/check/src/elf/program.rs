//! Answers the engine's questions about an ELF file.

use contractmon_core::{
    contract::{CallPattern, Clause, ContractError, LockAddress, demangle, short_name},
    trace::Location,
    value::Value,
};
use contractmon_elf::threading::libcxx;

use super::{
    ElfProgram, callbacks, effects, guards, guesses,
    image::{address_of, address_of_site, global, site_at},
    lift, lifter, roles,
};
use crate::{
    behaviour::Behaviour,
    graph::{Function, Graph},
    program::{Guesser, LockLayout, MissingNames, Program, Variable},
    progress::Progress,
    role::Role,
    term::{FunctionIndex, Site, Term},
};

/// Strings are compared this far.
const MAX_TEXT: u64 = 256;

impl Program for ElfProgram<'_> {
    fn lift(&self, progress: &Progress) -> Graph<'_> {
        let image = &self.image;
        let functions = image.indices().map(|index| self.outline(index)).collect();
        let read_only = image.binary.segments.iter().filter(|segment| !segment.is_writable);
        let mut graph = Graph {
            by_address: image
                .by_address
                .iter()
                .map(|(&at, &index)| (global(at).offset, index))
                .collect(),
            is_untyped: true,
            at_start: self.listed_in(".init_array"),
            at_exit: self.listed_in(".fini_array"),
            initial_pointers: image.initial_pointers(),
            constants: read_only
                .map(|own| own.address.cast_signed()..(own.address + own.file_size).cast_signed())
                .collect(),
            ..Graph::new(self, functions, self.resolved.names.clone())
        };
        lift::all(image, &mut graph, progress);
        graph.main = self.main(&graph);
        graph
    }

    fn path(&self) -> &str {
        &self.image.binary.path
    }

    fn function_name(&self, function: FunctionIndex) -> String {
        self.image.name(function)
    }

    fn is_operation(&self, function: FunctionIndex) -> bool {
        let name = short_name(&self.image.name(function));
        !self.image.function(function).symbols.is_empty()
            && !roles::is_plumbing(&name)
            && !effects::is_housekeeping(&name)
    }

    fn behaviour(&self) -> Option<Box<dyn Behaviour + '_>> {
        Some(Box::new(effects::Effects::new(&self.image, &self.libraries)))
    }

    fn locate(&self, site: Site) -> Location {
        self.image.binary.locate(address_of_site(site))
    }

    fn inline_stack(&self, site: Site) -> Vec<Location> {
        let Some(dwarf) = self.image.binary.dwarf().ok().flatten() else { return Vec::new() };
        let calls = dwarf.inline_stack(address_of_site(site)).into_iter();
        calls
            .map(|(function, file, line)| Location {
                function: Some(function),
                file,
                line,
                address: None,
            })
            .collect()
    }

    fn variable_at(&self, address: Term) -> Variable {
        let binary = self.image.binary;
        let offset = i64::from(address.offset);
        match address_of(address).and_then(|at| binary.symbol_containing(at)) {
            Some(symbol) => Variable {
                name: demangle(&symbol.name),
                offset: offset - symbol.address.cast_signed(),
                size: symbol.size.try_into().ok(),
            },
            None => Variable {
                name: format!("{}+{offset:#x}", binary.file_name()),
                offset: 0,
                size: None,
            },
        }
    }

    fn initial_pointer(&self, address: Term) -> Option<Term> {
        self.image.initial_pointer(address_of(address)?)
    }

    fn rest_of_array(&self, address: Term, stride: u32) -> Option<u32> {
        let (image, at) = (&self.image, address_of(address)?);
        let end = match image.binary.symbol_containing(at).filter(|symbol| symbol.size > 0) {
            Some(symbol) => symbol.address.saturating_add(symbol.size),
            // In a stripped file it ends where something else is pointed to. A loop may start from
            // the second element, so that one does not count.
            None => {
                let later = image.pointed_to.partition_point(|&own| own <= at + u64::from(stride));
                *image.pointed_to.get(later)?
            }
        };
        end.checked_sub(at)?.try_into().ok()
    }

    fn may_reach(&self, address: Term, offset: i32) -> bool {
        let Some(at) = address_of(address) else { return true };
        let binary = self.image.binary;
        binary.symbol_containing(at).filter(|symbol| symbol.size > 0).is_none_or(|symbol| {
            // A pointer to the end of one array is also the address of the next variable.
            offset < 0 || at - symbol.address + u64::from(offset.unsigned_abs()) < symbol.size
        }) && self.image.function_at(address).is_none()
    }

    fn are_at_odds(&self, callees: &[FunctionIndex]) -> bool {
        let mut known = callees.iter().filter_map(|callee| self.classes.families.get(callee));
        let Some(mut common) = known.next().cloned() else { return false };
        known.for_each(|families| common.retain(|family| families.contains(family)));
        common.is_empty()
    }

    /// An object has the tables of its bases while their constructors and destructors run.
    fn gives_way(&self, value: Term, other: Term) -> bool {
        let class = |pointer| self.classes.table_at(pointer)?.class;
        let both = class(value).and_then(|base| Some((base, class(other)?)));
        both.is_some_and(|(base, derived)| self.classes.all[derived].ancestors.contains(&base))
    }

    fn guesser<'a>(&'a self, graph: &'a Graph, wanted: &[bool]) -> Option<Guesser<'a>> {
        wanted.contains(&true).then_some(())?;
        let guesser = guesses::Guesser::new(self, graph, wanted);
        Some(Box::new(move |caller, call| guesser.guess(caller, call)))
    }

    fn text_at(&self, address: Term) -> Option<Value> {
        let bytes = self.image.binary.read(address_of(address)?, MAX_TEXT);
        Some(Value::from_bytes(&bytes[..memchr::memchr(0, &bytes)?]))
    }

    fn find_lock(
        &self,
        lock: &LockAddress,
        callee: FunctionIndex,
        pattern: &CallPattern,
    ) -> Result<LockLayout, ContractError> {
        guards::find(&self.image, self.contracts, lock, callee, pattern)
    }

    fn doubts(&self, clause: &Clause) -> Vec<String> {
        self.unseen_calls(clause)
    }

    fn notes(&self) -> Vec<String> {
        self.general_notes()
    }

    fn advice_on_missing_names(&self) -> MissingNames {
        let caller = self.library_calls.first();
        MissingNames {
            elsewhere: caller.map(|call| format!("{} calls it; check that file", call.library)),
            if_all: "if the file is stripped, pass --debug-dir",
            if_some: "check the spelling, or pass --debug-dir if it is stripped",
        }
    }
}

impl ElfProgram<'_> {
    /// All that is known of a function before its code is read.
    fn outline(&self, index: FunctionIndex) -> Function {
        let function = self.image.function(index);
        let has_symbol = |test: fn(&str) -> bool| function.symbols.iter().any(|own| test(own));
        Function {
            start: (!function.code.is_empty()).then(|| site_at(function.code.start)),
            parameters: lifter::ARGUMENT_REGISTERS as u8,
            role: function.role,
            library: callbacks::treatment(function, &self.libraries),
            task: has_symbol(libcxx::starts_async).then_some(roles::ASYNC_TASK),
            thread_name: function.symbols.iter().find_map(|symbol| roles::thread_name(symbol)),
            is_exported: function.is_exported,
            is_address_taken: function.is_address_taken,
            is_named: self.resolved.names.includes(index, self.contracts),
            is_runtime_internal: has_symbol(roles::is_libc_machinery),
            // libc++ makes a deferred twin of every `std::async`.
            is_spare: has_symbol(|symbol| symbol.contains("__deferred_assoc_state")),
            ..Function::default()
        }
    }

    /// The functions in one of the loader's lists.
    fn listed_in(&self, section: &str) -> Vec<FunctionIndex> {
        let image = &self.image;
        let words = image.binary.sections.get(section).cloned().unwrap_or_default().step_by(8);
        let in_file = words.take_while(|&word| image.binary.segment_at(word).is_some());
        in_file.filter_map(|word| image.function_at(image.initial_pointer(word)?)).collect()
    }

    /// In a stripped file, `main` is what the entry point gives to the C library.
    fn main(&self, graph: &Graph) -> Option<FunctionIndex> {
        let image = &self.image;
        let by_name = image.indices().find(|&index| {
            let function = image.function(index);
            !function.code.is_empty() && function.symbols.contains(&"main")
        });
        by_name.or_else(|| {
            let start = graph.function(*image.by_address.get(&image.binary.entry)?);
            let call = start.calls.iter().find(|call| graph.role_of(call) == Role::StartsMain)?;
            image.function_at(call.arguments[0])
        })
    }
}
