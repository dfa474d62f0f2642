//! What a virtual call, or a call of a `std::function`, may reach when its object was not traced.

use rustc_hash::FxHashSet;

use super::{
    ElfProgram,
    classes::{ClassIndex, Family, Table},
    image::global,
};
use crate::{
    graph::{Call, Graph, Guess},
    program::Program,
    term::{Base, FunctionIndex, Term},
};

/// Where libstdc++'s `std::function` keeps the function that calls its content.
const INVOKER: i32 = 24;

/// The tables that have some slot.
#[derive(Default)]
struct Slot<'a> {
    /// Each method that is wanted, with its table.
    wanted: Vec<(FunctionIndex, &'a Table)>,
    families: FxHashSet<Family>,
}

pub(super) struct Guesser<'a> {
    program: &'a ElfProgram<'a>,
    graph: &'a Graph<'a>,
    slots: Vec<Slot<'a>>,
    /// The functions that some pointer was followed to.
    followed: FxHashSet<FunctionIndex>,
    /// The invokers of `std::function`, by name, and whether each is wanted.
    invokers: Vec<(FunctionIndex, String, bool)>,
}

impl<'a> Guesser<'a> {
    pub(super) fn new(program: &'a ElfProgram<'a>, graph: &'a Graph<'a>, wanted: &[bool]) -> Self {
        let calls = graph.functions.iter().flat_map(|function| &function.calls);
        let indirect = calls.filter(|call| call.is_indirect());
        let is_invoker = |symbol: &&str| {
            symbol.starts_with("_ZNSt17_Function_handler") && symbol.contains("9_M_invoke")
        };
        let invokers = graph
            .indices()
            .filter(|&own| program.image.function(own).symbols.iter().any(is_invoker));
        let mut guesser = Self {
            program,
            graph,
            slots: Vec::new(),
            followed: indirect.flat_map(|call| call.callees.iter().copied()).collect(),
            invokers: invokers.map(|own| (own, graph.name(own), wanted[own as usize])).collect(),
        };
        let stores = graph.stores.iter().chain(&graph.initial_pointers);
        let stored: FxHashSet<Term> = stores.map(|store| store.value).collect();
        for table in &program.classes.tables {
            let families = program.classes.families_of(table);
            let is_exported = || {
                let symbol = program.image.binary.symbol_containing(table.address);
                symbol.is_some_and(|symbol| symbol.is_exported)
            };
            let has_objects = stored.contains(&global(table.address)) || is_exported();
            let length = guesser.slots.len().max(table.methods.len());
            guesser.slots.resize_with(length, Slot::default);
            for (slot, method) in guesser.slots.iter_mut().zip(&table.methods) {
                let Some(method) = *method else { continue };
                if has_objects {
                    slot.families.extend(&families);
                    slot.wanted.extend(wanted[method as usize].then_some((method, table)));
                }
            }
        }
        guesser
    }

    pub(super) fn guess(&self, caller: FunctionIndex, call: &Call) -> Option<Guess> {
        let loads = &self.graph.loads;
        let (Base::Load(id), 0) = (call.destination.base, call.destination.offset) else {
            return None;
        };
        let word = loads.address(id);
        // The object comes second where the result is returned in memory.
        let is_passed = |object: Term| call.arguments.iter().take(2).any(|own| own == object);
        match word.base {
            Base::Load(table) if is_passed(loads.address(table)) => {
                let slot = self.slots.get(usize::try_from(word.offset).ok()? / 8)?;
                self.methods(caller, call, loads.address(table), slot)
            }
            _ if is_passed(word.plus(-INVOKER)) => self.invokers(call),
            _ => None,
        }
    }

    fn methods(
        &self,
        caller: FunctionIndex,
        call: &Call,
        object: Term,
        slot: &Slot,
    ) -> Option<Guess> {
        slot.wanted.first()?;
        let guessed = self.graph.guesses.get(&call.site).map_or(&[][..], |own| &own.callees);
        let traced = call.callees.iter().filter(|callee| !guessed.contains(callee));
        let mut families = Vec::from_iter(
            traced.filter_map(|own| self.program.classes.families.get(own)).flatten().copied(),
        );
        let is_traced = !families.is_empty();
        if !is_traced {
            families = self.declared(caller, object, slot);
        }
        let is_typed = !families.is_empty();
        if !is_typed {
            let is_library = self.source_function(call).map(|name| is_of_library(&name));
            families.extend(slot.families.iter().filter(|family| match (family, is_library) {
                (&&Family::Root(root), Some(is_library)) => {
                    is_library == is_of_library(&self.program.classes.all[root].name)
                }
                _ => true,
            }));
        }
        // Where some objects were traced, the others are those whose method nothing else calls.
        let fitting = slot.wanted.iter().filter(|(method, table)| {
            !(is_traced && self.followed.contains(method))
                && self
                    .program
                    .classes
                    .families_of(table)
                    .iter()
                    .any(|family| families.contains(family))
        });
        let mut callees: Vec<_> = fitting.map(|(method, _)| *method).collect();
        callees.sort_unstable();
        callees.dedup();
        let is_sure = (is_typed || families.len() == 1) && !families.contains(&Family::Untyped);
        Some(Guess { callees, is_sure })
    }

    /// The families that an argument of `caller` may be of: that of its own class if it is `this`,
    /// or else those that its signature names.
    fn declared(&self, caller: FunctionIndex, object: Term, slot: &Slot) -> Vec<Family> {
        let Base::Parameter(_, position) = object.base else { return Vec::new() };
        if let Some(own) = self.program.classes.families.get(&caller).filter(|_| position == 0) {
            return own.clone();
        }
        let (classes, signature) = (&self.program.classes, self.graph.name(caller));
        let is_part = |letter: char| letter.is_alphanumeric() || "_:".contains(letter);
        let words: Vec<&str> = signature.split(|letter| !is_part(letter)).collect();
        let owner = words[0].rsplit_once("::").filter(|_| position == 0).map(|(class, _)| class);
        let is_named = |class: ClassIndex| {
            let name = classes.all[class].name.as_str();
            owner == Some(name) || words.contains(&name)
        };
        let roots = slot
            .families
            .iter()
            .filter(|family| matches!(family, &&Family::Root(root) if is_named(root)));
        let tables = slot.wanted.iter().map(|(_, table)| table);
        let named = tables
            .filter(|own| own.class.is_some_and(|class| classes.lineage(class).any(is_named)));
        named
            .flat_map(|table| self.program.classes.families_of(table))
            .chain(roots.copied())
            .collect()
    }

    fn invokers(&self, call: &Call) -> Option<Guess> {
        self.invokers.iter().find(|(.., is_wanted)| *is_wanted)?;
        let name = self.source_function(call);
        let signature = name.as_deref().map(|name| {
            name.strip_prefix("std::function<").and_then(|rest| rest.rsplit_once(">::operator()"))
        });
        let start = match signature {
            Some(signature) => format!("std::_Function_handler<{},", signature?.0.trim_end()),
            None => String::new(),
        };
        // A function that a pointer was followed to is taken to be called only through that one.
        let open = (self.invokers.iter())
            .filter(|(own, name, _)| name.starts_with(&start) && !self.followed.contains(own));
        let callees = open.clone().filter(|(.., is_wanted)| *is_wanted).map(|(own, ..)| *own);
        Some(Guess { callees: callees.collect(), is_sure: name.is_some() && open.count() == 1 })
    }

    /// The function whose source has the call, if the debug information says.
    fn source_function(&self, call: &Call) -> Option<String> {
        self.program.inline_stack(call.site).into_iter().next()?.function
    }
}

fn is_of_library(name: &str) -> bool {
    let head = name.split(['<', '(']).next().unwrap_or_default();
    head.contains("std::") || head.contains("__gnu_cxx::")
}
