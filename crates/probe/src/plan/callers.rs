//! Who calls the watched functions, in all modules of a process, and whether that is everyone.

use std::collections::{HashMap, HashSet};

use contractmon_elf::{
    Binary, Module, Symbol,
    arch::{Flow, Instruction, Operand, Outline},
    callers::{Sought, find_uses},
    code::{Step, outline, step_of},
    runtime,
};

/// More probes than this for one function take longer to place than they save.
pub(super) const MAX_CALLERS: usize = 256;

/// An address in one module.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct CodeAddress {
    pub(super) module: usize,
    pub(super) address: u64,
}

/// A call or a jump to a watched function.
#[derive(Clone, Copy, Debug)]
pub(super) struct Branch {
    pub(super) module: usize,
    pub(super) instruction: Instruction,
}

impl Branch {
    pub(super) fn outline(&self) -> Outline {
        outline(&self.instruction)
    }

    /// The user cannot add a lock inside the C library, or the library that defines `function`.
    pub(super) fn is_users(&self, function: CodeAddress, modules: &[Module]) -> bool {
        (self.module == 0 || self.module != function.module)
            && !runtime::is_c_library(&modules[self.module].binary)
    }

    fn is_unconditional_and_direct(&self) -> bool {
        matches!(self.outline(), Outline { flow: Flow::Jump, operand: Operand::Destination(_), .. })
    }

    pub(super) fn is_emulated(&self) -> bool {
        step_of(&self.instruction) == Some(Step::Emulated)
    }
}

/// Who may hold a pointer to a function, and so call it from places that no search finds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Pointers {
    #[default]
    Nobody,
    /// Nothing shows that a pointer is used. The function's own library lists it in a table, as
    /// SQLite does for its extensions, or something in the process looks functions up by name.
    Unlikely,
    /// Code outside the function's library takes its address.
    Likely,
}

#[derive(Default)]
pub(super) struct Callers {
    pub(super) calls: Vec<Branch>,
    /// Tail calls. They return to places that `calls` does not show.
    pub(super) jumps: Vec<Branch>,
    pub(super) pointers: Pointers,
    /// Other files can reach it only by importing its name, and not by `dlsym` or an IFUNC.
    pub(super) is_only_linked_by_name: bool,
}

impl Callers {
    /// Whether the function always returns to one of `calls`.
    pub(super) fn shows_all_returns(&self) -> bool {
        self.pointers == Pointers::Nobody && self.jumps.is_empty()
    }

    /// Whether an emulated probe on each known call and jump would see just the calls made there.
    pub(super) fn are_cheap_to_probe(&self) -> bool {
        (1..=MAX_CALLERS).contains(&(self.calls.len() + self.jumps.len()))
            && self.calls.iter().chain(&self.jumps).all(Branch::is_emulated)
            && self.jumps.iter().all(Branch::is_unconditional_and_direct)
    }
}

/// Looks for the callers of all `functions` in one pass over each module.
pub(super) fn survey(
    modules: &[Module],
    functions: &[CodeAddress],
) -> HashMap<CodeAddress, Callers> {
    let exported_names = |function: &CodeAddress| -> Vec<&str> {
        let symbols = modules[function.module].binary.symbols_at(function.address).iter();
        symbols.filter(|symbol| symbol.is_exported).map(|symbol| &*symbol.name).collect()
    };
    let exported: Vec<_> = functions.iter().map(exported_names).collect();
    let mut found: HashMap<CodeAddress, Callers> = HashMap::new();
    for (module, Module { binary, .. }) in modules.iter().enumerate() {
        let sought = functions.iter().zip(&exported).map(|(function, names)| Sought {
            address: (function.module == module).then_some(function.address),
            exported_as: names,
        });
        for (function, uses) in functions.iter().zip(find_uses(binary, &sought.collect::<Vec<_>>()))
        {
            let callers = found.entry(*function).or_default();
            let branch = |instruction| Branch { module, instruction };
            callers.calls.extend(uses.calls.into_iter().map(branch));
            callers.jumps.extend(uses.tail_calls.into_iter().map(branch));
            if uses.is_address_taken {
                let is_own_library = module != 0 && module == function.module;
                let pointers = if is_own_library { Pointers::Unlikely } else { Pointers::Likely };
                callers.pointers = callers.pointers.max(pointers);
            }
        }
    }
    let looks_up = |binary: &Binary| binary.imports.contains("dlsym");
    let may_look_up = modules.iter().any(|module| looks_up(&module.binary));
    let program = modules.first().map(|program| &*program.binary);
    let program_strings = program.filter(|program| looks_up(program)).map(runtime::read_only_data);
    for (function, names) in functions.iter().zip(&exported) {
        let callers = found.entry(*function).or_default();
        // A call by a name with several definitions or versions may be bound to any of them.
        let is_ambiguous =
            |name: &&str| exports(modules, name).any(|export| export.start() != *function);
        let is_looked_up = |name: &&str| {
            program_strings.as_ref().is_some_and(|strings| {
                memchr::memmem::find(strings, format!("{name}\0").as_bytes()).is_some()
            })
        };
        if names.iter().any(|name| is_ambiguous(name) || is_looked_up(name)) {
            callers.pointers = Pointers::Likely;
        } else if may_look_up && !names.is_empty() {
            callers.pointers = callers.pointers.max(Pointers::Unlikely);
        }
        callers.is_only_linked_by_name = !may_look_up && !names.is_empty();
        // If not all can be probed, the library's calls of its own function matter least.
        callers.calls.sort_by_key(|call| call.module != 0 && call.module == function.module);
    }
    found
}

/// For each function, the calls of the user's wrappers that end in a tail call to it, directly or
/// by way of other wrappers. The function returns to just after those.
pub(super) fn calls_of_wrappers(
    modules: &[Module],
    direct: &HashMap<CodeAddress, Callers>,
) -> HashMap<CodeAddress, Vec<Branch>> {
    /// Each level takes a pass over all modules.
    const MAX_LEVELS: usize = 3;
    /// A function with more wrappers than this, such as `free`, ends all sorts of work.
    const MAX_WRAPPERS: usize = 16;
    let wrappers = |function: CodeAddress, callers: &Callers| -> Vec<CodeAddress> {
        let jumps = callers.jumps.iter().filter(|jump| jump.is_users(function, modules));
        let starts = jumps.filter_map(|jump| {
            let range = modules[jump.module].binary.function_range(jump.outline().address)?;
            Some(CodeAddress { module: jump.module, address: range.start })
        });
        starts.collect()
    };
    let mut level: HashMap<CodeAddress, Vec<CodeAddress>> =
        direct.iter().map(|(&function, callers)| (function, wrappers(function, callers))).collect();
    let mut calls: HashMap<CodeAddress, Vec<Branch>> = HashMap::new();
    for _ in 0..MAX_LEVELS {
        level.retain(|_, own| (1..=MAX_WRAPPERS).contains(&own.len()));
        let sought: HashSet<CodeAddress> = level.values().flatten().copied().collect();
        if sought.is_empty() {
            break;
        }
        let found = survey(modules, &Vec::from_iter(sought));
        for (&function, own) in &mut level {
            for callers in std::mem::take(own).iter().filter_map(|wrapper| found.get(wrapper)) {
                calls.entry(function).or_default().extend(&callers.calls);
                own.extend(wrappers(function, callers));
            }
        }
    }
    calls
}

/// A function that one module exports.
pub(super) struct Export<'a> {
    module: usize,
    pub(super) symbol: &'a Symbol,
}

impl Export<'_> {
    pub(super) fn start(&self) -> CodeAddress {
        CodeAddress { module: self.module, address: self.symbol.address }
    }
}

/// Every exported function of that name.
pub(super) fn exports<'a>(
    modules: &'a [Module],
    name: &'a str,
) -> impl Iterator<Item = Export<'a>> {
    let all = modules.iter().enumerate().flat_map(|(module, own)| {
        own.binary.functions().map(move |symbol| Export { module, symbol })
    });
    all.filter(move |Export { symbol, .. }| symbol.is_exported && &*symbol.name == name)
}
