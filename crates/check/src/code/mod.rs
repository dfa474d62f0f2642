//! Machine code to a graph of calls: for each function, which call can follow which, and with what.

mod blocks;
mod discover;
mod lift;
mod machine;
mod state;
mod tables;

use contractmon_core::contract::demangle;
use contractmon_elf::Binary;
use iced_x86::ConditionCode;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    known::{Role, libcxx},
    progress::Progress,
    term::{Arguments, Base, FunctionIndex, Loads, Site, Term},
};

pub(super) struct Program<'a> {
    pub(super) binary: &'a Binary,
    /// Imports too, which have no nodes.
    pub(super) functions: Vec<Function<'a>>,
    pub(super) loads: Loads,
    /// The terms that each [`Base::Merged`] stands for.
    pub(super) merges: FxHashMap<Base, SmallVec<[Term; 2]>>,
    /// Every store of what may be a pointer: the address, then the value.
    pub(super) stores: Vec<(Term, Term)>,
    pub(super) jump_tables: usize,
    /// The functions that could not be decoded throughout, each with those that it may call.
    pub(super) undecoded: Vec<(FunctionIndex, Vec<FunctionIndex>)>,
    /// Functions by their address, or by that of their PLT stub.
    by_address: FxHashMap<u64, FunctionIndex>,
    /// What the loader puts in each word that names a symbol.
    slots: FxHashMap<u64, Term>,
}

#[derive(Default)]
pub(super) struct Function<'a> {
    /// Empty for an import.
    pub(super) code: std::ops::Range<u64>,
    /// Mangled. Several symbols may share one body.
    pub(super) symbols: Vec<&'a str>,
    pub(super) role: Role,
    pub(super) is_exported: bool,
    pub(super) is_address_taken: bool,
    /// A contract names it, so its results keep their identity and tests of them are kept.
    pub(super) is_named: bool,
    /// The entry first. An edge to a node that is not later closes a loop.
    pub(super) nodes: Vec<Node>,
    pub(super) calls: Vec<Call>,
}

pub(super) struct Node {
    pub(super) step: Step,
    pub(super) next: SmallVec<[u32; 4]>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Step {
    Pass,
    /// An index into [`Function::calls`].
    Call(u32),
    Assume(Assumption),
    Return,
}

/// What a branch says about the result of a call.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Assumption {
    pub(super) call: Site,
    condition: ConditionCode,
    operand: i32,
    is_taken: bool,
}

pub(super) struct Call {
    pub(super) site: Site,
    /// The address that is called.
    pub(super) target: Term,
    /// Empty if the call could not be followed.
    pub(super) callees: SmallVec<[FunctionIndex; 2]>,
    pub(super) arguments: Arguments,
    pub(super) result: Term,
    /// The caller's stack words that the arguments point to: the address, then the value.
    pub(super) memory: Box<[(Term, Term)]>,
}

impl<'a> Program<'a> {
    /// Lists the functions, and gives the order to [`Self::lift`] them in.
    pub(super) fn discover(binary: &'a Binary) -> (Self, Vec<FunctionIndex>) {
        discover::functions(binary)
    }

    pub(super) fn lift(&mut self, order: &[FunctionIndex], progress: &Progress) {
        lift::all(self, order, progress);
    }

    pub(super) fn function(&self, index: FunctionIndex) -> &Function<'a> {
        &self.functions[index as usize]
    }

    pub(super) fn indices(&self) -> std::ops::Range<FunctionIndex> {
        0..self.functions.len() as FunctionIndex
    }

    /// The function that `term` is the address of.
    pub(super) fn function_at(&self, term: Term) -> Option<FunctionIndex> {
        match term.base {
            Base::Import(index) if term.offset == 0 => Some(index),
            _ => self.by_address.get(&term.address()?).copied(),
        }
    }

    /// The pointer that the word at `address` holds when the program starts.
    pub(super) fn initial_pointer(&self, address: u64) -> Option<Term> {
        let binary = self.binary;
        let relocated = || binary.pointers.get(&address).copied().map(Term::global);
        self.slots.get(&address).copied().or_else(relocated).or_else(|| {
            let bytes = (!binary.is_position_independent).then(|| binary.read(address, 8))?;
            Some(self.constant(u64::from_le_bytes(*bytes.first_chunk()?)))
                .filter(|term| term.base == Base::Global)
        })
    }

    /// In a program that is linked at a fixed address, a number may be an address.
    fn constant(&self, number: u64) -> Term {
        let binary = self.binary;
        let is_address = !binary.is_position_independent
            && binary.segments.first().is_some_and(|first| number >= first.address)
            && (binary.segment_at(number).is_some()
                || binary.sections.get(".bss").is_some_and(|bss| bss.contains(&number)));
        if is_address {
            Term::global(number)
        } else if u32::try_from(number).is_ok() || i32::try_from(number.cast_signed()).is_ok() {
            Term::number(number as i32)
        } else {
            Term::UNKNOWN
        }
    }

    pub(super) fn main(&self) -> Option<FunctionIndex> {
        let by_name = self.indices().find(|&index| {
            let function = self.function(index);
            !function.code.is_empty() && function.symbols.contains(&"main")
        });
        by_name.or_else(|| {
            let start = self.function(*self.by_address.get(&self.binary.entry)?);
            let call = start.calls.iter().find(|call| self.role_of(call) == Role::StartsMain)?;
            self.function_at(call.arguments[0])
        })
    }

    pub(super) fn role_of(&self, call: &Call) -> Role {
        call.only_callee().map_or(Role::Plain, |callee| self.function(callee).role)
    }

    /// Demangled, or the address where the file is stripped.
    pub(super) fn name(&self, index: FunctionIndex) -> String {
        let function = self.function(index);
        match function.symbols.iter().min_by_key(|symbol| symbol.len()) {
            Some(symbol) => demangle(without_clone_suffix(symbol)),
            None => format!("{}+{:#x}", self.binary.file_name(), function.code.start),
        }
    }

    /// Restates a term of `callee` as the caller sees it at `call`.
    pub(super) fn in_caller(&self, term: Term, callee: FunctionIndex, call: &Call) -> Term {
        self.loads.substitute(term, callee, &call.arguments, &|address| call.word_at(address))
    }

    pub(super) fn load_at(&self, call: &Call, address: Term) -> Term {
        call.word_at(address).unwrap_or_else(|| self.loads.load(address))
    }

    /// If `call` starts a thread: the address of the thread's function, and its argument.
    pub(super) fn thread_started_by(&self, call: &Call) -> Option<(Term, Term)> {
        const RUN_METHOD: i32 = 16;
        // libc++ gives the thread a tuple, with a pointer to a virtual method and then its object.
        const ASYNC_STATE: i32 = 24;
        const EXECUTE_METHOD: i32 = 24;
        match self.role_of(call) {
            Role::Spawns { argument, .. } if self.starts_async(call) => {
                let state = self.load_at(call, call.arguments[argument].plus(ASYNC_STATE));
                Some((self.loads.load(self.loads.load(state).plus(EXECUTE_METHOD)), state))
            }
            Role::Spawns { entry, argument } => {
                Some((call.arguments[entry], call.arguments[argument]))
            }
            Role::SpawnsStdThread => {
                let object = self.load_at(call, call.arguments[1]);
                Some((self.loads.load(self.loads.load(object).plus(RUN_METHOD)), object))
            }
            _ => None,
        }
    }

    /// Whether `call` starts the thread of a `std::async`, which its future waits for.
    pub(super) fn starts_async(&self, call: &Call) -> bool {
        let Role::Spawns { entry, .. } = self.role_of(call) else { return false };
        self.function_at(call.arguments[entry]).is_some_and(|entry| {
            self.function(entry).symbols.iter().any(|symbol| libcxx::starts_async(symbol))
        })
    }

    /// Restates a term of `function` for a run of it with these arguments.
    pub(super) fn given(&self, term: Term, function: FunctionIndex, arguments: &Arguments) -> Term {
        self.loads.substitute(term, function, arguments, &|_| None)
    }

    /// Every function, callees before their callers as far as recursion allows.
    pub(super) fn bottom_up(&self) -> Vec<FunctionIndex> {
        postorder(self.functions.len(), self.indices(), |index| self.function(index).callees())
    }
}

impl Function<'_> {
    pub(super) fn call_at(&self, node: u32) -> Option<&Call> {
        match self.nodes[node as usize].step {
            Step::Call(index) => Some(&self.calls[index as usize]),
            _ => None,
        }
    }

    pub(super) fn callees(&self) -> impl Iterator<Item = FunctionIndex> {
        self.calls.iter().flat_map(|call| call.callees.iter().copied())
    }

    /// Each call with its node.
    pub(super) fn call_nodes(&self) -> impl Iterator<Item = (u32, &Call)> {
        (0..self.nodes.len() as u32).filter_map(|node| Some((node, self.call_at(node)?)))
    }
}

impl Call {
    pub(super) fn only_callee(&self) -> Option<FunctionIndex> {
        if let [callee] = self.callees[..] { Some(callee) } else { None }
    }

    pub(super) fn is_indirect(&self) -> bool {
        !matches!(self.target.base, Base::Global | Base::Import(_))
    }

    fn word_at(&self, address: Term) -> Option<Term> {
        self.memory.iter().find(|(known, _)| *known == address).map(|(_, value)| *value)
    }
}

impl Assumption {
    /// Whether the branch can go this way when the call returned `result`.
    pub(super) fn allows(&self, result: i32) -> bool {
        let signed = result.cmp(&self.operand);
        let unsigned = result.cast_unsigned().cmp(&self.operand.cast_unsigned());
        let holds = match self.condition {
            ConditionCode::e => signed.is_eq(),
            ConditionCode::ne => signed.is_ne(),
            ConditionCode::l | ConditionCode::s => signed.is_lt(),
            ConditionCode::ge | ConditionCode::ns => signed.is_ge(),
            ConditionCode::le => signed.is_le(),
            ConditionCode::g => signed.is_gt(),
            ConditionCode::b => unsigned.is_lt(),
            ConditionCode::ae => unsigned.is_ge(),
            ConditionCode::be => unsigned.is_le(),
            ConditionCode::a => unsigned.is_gt(),
            _ => return true,
        };
        holds == self.is_taken
    }
}

/// `f.constprop.0` and `f.isra.0` are copies of `f`.
pub(super) fn without_clone_suffix(symbol: &str) -> &str {
    let suffixes = [".constprop.", ".isra.", ".part.", ".lto_priv.", ".llvm."];
    &symbol
        [..suffixes.iter().filter_map(|suffix| symbol.find(suffix)).min().unwrap_or(symbol.len())]
}

/// The nodes that `roots` reach, each after those that it reaches first. It does not recurse,
/// because a file decides how deep the graph is.
pub(super) fn postorder<Next: Iterator<Item = u32>>(
    count: usize,
    roots: impl IntoIterator<Item = u32>,
    next: impl Fn(u32) -> Next,
) -> Vec<u32> {
    let mut seen = vec![false; count];
    let mut order = Vec::new();
    let mut path = Vec::new();
    for root in roots {
        if !std::mem::replace(&mut seen[root as usize], true) {
            path.push((root, next(root)));
        }
        while let Some((node, rest)) = path.last_mut() {
            match rest.find(|&other| !seen[other as usize]) {
                Some(other) => {
                    seen[other as usize] = true;
                    path.push((other, next(other)));
                }
                None => {
                    order.push(*node);
                    path.pop();
                }
            }
        }
    }
    order
}
