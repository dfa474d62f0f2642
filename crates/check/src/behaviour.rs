//! What `infer` asks of a front end: what functions do to their arguments, and which calls depend
//! on which. The graph holds neither, since a check has no need of them.

use crate::term::{ArgumentSet, FunctionIndex, Site};

/// Arguments are numbered as in [`crate::graph::Call::arguments`].
pub(crate) trait Behaviour {
    /// What the function and its callees do with each argument. Those past the end are not used.
    fn accesses(&self, function: FunctionIndex) -> Vec<Access>;

    /// How the calls that the function makes depend on each other's results.
    fn dependences(&self, function: FunctionIndex) -> Vec<Dependence>;

    /// Where a contract would write the argument, or `None` if no contract could read it.
    fn position(&self, function: FunctionIndex, argument: usize) -> Option<usize>;
}

/// A set of an object's fields. The front end gives each field a bit, and several may share one.
/// What is reached through a field counts as that field.
pub(crate) type Fields = u64;

/// What a function does with one argument. With no field read or written, it is not an object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Access {
    /// Its value matters to the function.
    pub(crate) is_used: bool,
    pub(crate) reads: Fields,
    pub(crate) writes: Fields,
    /// The function's code was not found, so the argument may be a mere number after all.
    pub(crate) is_guess: bool,
    /// The object goes on to code that cannot be seen, and which may do more.
    pub(crate) is_partial: bool,
    /// It is there to change the object. What a getter writes may be only a cache or a count.
    pub(crate) changes: bool,
}

impl Access {
    pub(crate) fn touches(self) -> Fields {
        self.reads | self.writes
    }
}

/// That one call depends on what another returned, or left in a local variable.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dependence {
    pub(crate) earlier: Site,
    pub(crate) later: Site,
    /// The arguments of the later call that are computed from the result.
    pub(crate) arguments: ArgumentSet,
    /// A branch on the result decides whether the later call runs.
    pub(crate) is_decided: bool,
}
