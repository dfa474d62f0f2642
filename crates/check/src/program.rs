//! What the engine asks of a program: the seam between the engine and its front ends.

use contractmon_core::{
    contract::{CallPattern, Clause, ContractError, LockAddress},
    trace::Location,
    value::Value,
};

use crate::{
    behaviour::Behaviour,
    graph::{Call, Graph, Guess},
    progress::Progress,
    report::Caveat,
    term::{FunctionIndex, Site, Term},
};

/// A program to check, as one front end reads it.
///
/// [`Self::lift`] hands over all that the engine walks. The other methods answer what would be too
/// dear to work out for the whole program, and is wanted for only a few functions, sites or
/// addresses. Those are always ones that the front end itself put in the graph.
pub(crate) trait Program {
    /// The program's functions, with their calls and the values that those pass.
    fn lift(&self, progress: &Progress) -> Graph<'_>;

    /// The file that it was read from, as reports and errors name it.
    fn path(&self) -> &str;

    /// The function's name as a contract would spell it, or else something to tell it by.
    fn function_name(&self, function: FunctionIndex) -> String;

    /// Whether `infer` may propose the function, which it should not for the likes of `free`.
    fn is_operation(&self, _function: FunctionIndex) -> bool {
        true
    }

    /// What its functions do with their arguments. Without that, `infer` proposes nothing.
    fn behaviour(&self) -> Option<Box<dyn Behaviour + '_>> {
        None
    }

    /// Where a site is in the source, as far as that is known.
    fn locate(&self, site: Site) -> Location;

    /// The function and line of a site, and then those of each call that it was inlined at.
    fn inline_stack(&self, site: Site) -> Vec<Location> {
        vec![self.locate(site)]
    }

    /// The variable that a global address lies in.
    fn variable_at(&self, address: Term) -> Variable;

    /// The pointer that the word at a global address holds when the program starts.
    fn initial_pointer(&self, _address: Term) -> Option<Term> {
        None
    }

    /// How far the array that a global address lies in goes on from there. Its elements are
    /// `stride` apart.
    fn rest_of_array(&self, _address: Term, _stride: u32) -> Option<u32> {
        None
    }

    /// Whether what lies `offset` from a global address can be part of the same variable.
    fn may_reach(&self, _address: Term, _offset: i32) -> bool {
        true
    }

    /// Whether one call cannot have all these callees, since they are methods of unrelated classes.
    fn are_at_odds(&self, _callees: &[FunctionIndex]) -> bool {
        false
    }

    /// Whether an object holds `value` only while it is made or destroyed, if it is seen to hold
    /// `other` in the same word.
    fn gives_way(&self, _value: Term, _other: Term) -> bool {
        false
    }

    /// Something that tells what a call may reach by its form. It offers only `wanted` functions.
    fn guesser<'a>(&'a self, _graph: &'a Graph, _wanted: &[bool]) -> Option<Guesser<'a>> {
        None
    }

    /// The method that `object` runs for a call whose callees the front end listed. The object is
    /// one that the call's first argument may be.
    fn method_of(&self, _object: Term, _call: &Call) -> Option<FunctionIndex> {
        None
    }

    /// Whether two values that the engine cannot tell apart may be the same.
    fn may_alias(&self, _graph: &Graph, _left: Term, _right: Term) -> bool {
        true
    }

    /// A value as the source would spell it.
    fn spell(&self, _graph: &Graph, _term: Term) -> Option<String> {
        None
    }

    /// Whether the site is in the code under check, and not in a library that was read with it.
    fn is_own(&self, _site: Site) -> bool {
        true
    }

    /// Whether the branches between these calls keep them from being a target.
    fn rules_out(&self, _clause: &Clause, _target: &[Site]) -> bool {
        false
    }

    /// Whether no other thread can have the object of the call at `site` while the call runs.
    fn is_alone(&self, _site: Site) -> bool {
        false
    }

    /// Why a finding with these calls is probably harmless or false, if it is. To rank the spoilers,
    /// the engine also asks with each of them on both sides.
    fn caveat(&self, _clause: &Clause, _target: &[Site], _spoiler: &[Site]) -> Option<Caveat> {
        None
    }

    /// The string at an address among [`Graph::constants`].
    fn text_at(&self, _address: Term) -> Option<Value> {
        None
    }

    /// Where the lock of a `guarded` clause is, for a call of `callee` that fits `pattern`. The
    /// lock starts from a global variable, or from one of the pattern's variables.
    fn find_lock(
        &self,
        lock: &LockAddress,
        callee: FunctionIndex,
        pattern: &CallPattern,
    ) -> Result<LockLayout, ContractError>;

    /// Each reason why some of the clause's calls may be missing from the graph, with what to do
    /// about it. Any one keeps the clause from being clean.
    fn doubts(&self, clause: &Clause) -> Vec<String>;

    /// What the report should say of the program as a whole.
    fn notes(&self) -> Vec<String> {
        Vec::new()
    }

    /// What to tell a user whose contract names functions that the program lacks.
    fn advice_on_missing_names(&self) -> MissingNames;
}

/// Is asked about a call whose pointer was followed in part or not at all, after its caller.
pub(crate) type Guesser<'a> = Box<dyn Fn(FunctionIndex, &Call) -> Option<Guess> + 'a>;

/// A global variable, seen from an address in it.
pub(crate) struct Variable {
    /// As the source spells it, or else something to tell it by.
    pub(crate) name: String,
    /// How far into the variable the address is.
    pub(crate) offset: i64,
    /// In the units of `offset`, if it is known.
    pub(crate) size: Option<i64>,
}

/// Where a lock is, given the address that a `guarded` clause starts from.
#[derive(Clone, Copy)]
pub(crate) struct LockLayout {
    /// `None` if that address is a variable of the clause. If it is unknown, any lock will do.
    pub(crate) start: Option<Term>,
    pub(crate) offset: i32,
    /// What is there is a pointer to the lock.
    pub(crate) is_pointer: bool,
}

impl LockLayout {
    /// The lock at `start` itself.
    pub(crate) fn at(start: Term) -> Self {
        Self { start: Some(start), offset: 0, is_pointer: false }
    }
}

/// Advice on functions that a contract names and the program lacks.
pub(crate) struct MissingNames {
    /// Where such functions are called instead, if that is known.
    pub(crate) elsewhere: Option<String>,
    /// What to try if the program has none of them, and nothing is spelt nearly the same.
    pub(crate) if_all: &'static str,
    /// What to try if it lacks those of one clause.
    pub(crate) if_some: &'static str,
}
