//! What lifting keeps of the program's code, before it is known which methods its calls run.

use contractmon_classfile::Invoke;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::hierarchy::{ClassId, Selector};
use crate::{
    graph::Node,
    role::Role,
    term::{Arguments, Base, FunctionIndex, Loads, Site, Store, Term},
};

/// The second field of a [`Base::Merged`] is a slot of the frame, or else one of these.
pub(super) mod merged {
    /// What a function returns. Its "site" is the function's index.
    pub(in crate::java) const RETURNED: u16 = u16::MAX;
    /// What the methods that a call may run return.
    pub(in crate::java) const CALLED: u16 = u16::MAX - 1;
    /// What a callback of a call returns.
    pub(in crate::java) const CALLED_BACK: u16 = u16::MAX - 2;
    /// An element of a container that a call works on.
    pub(in crate::java) const HELD: u16 = u16::MAX - 3;
    /// The object that the engine must take for another, or must not take for its thread's own.
    pub(in crate::java) const ALIAS: u16 = u16::MAX - 4;
    /// The functions that a thread may start in.
    pub(in crate::java) const ENTRY: u16 = u16::MAX - 5;
    /// The tasks that it may run.
    pub(in crate::java) const TASK: u16 = u16::MAX - 6;
    /// No frame has as many slots as this.
    pub(in crate::java) const FIRST: u16 = u16::MAX - 15;
}

/// The value that stands for all that a function returns.
pub(super) fn returned_by(function: FunctionIndex) -> Base {
    Base::Merged(Site(function), merged::RETURNED)
}

/// The offset of the one field that stands for all elements of an array or a container.
pub(super) const ELEMENT: i32 = 0;

/// A field. Its index in [`Lifted::fields`] is its offset, in an object or among the globals.
pub(super) struct FieldInfo<'a> {
    pub(super) class: ClassId,
    pub(super) name: &'a str,
    /// `None` for a primitive.
    pub(super) ty: Option<ClassId>,
    /// Its class is not loaded, so what it holds is unknown.
    pub(super) is_foreign: bool,
}

/// An object that the class files spell out. These have the negative offsets among the globals.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Literal<'a> {
    Text(&'a str),
    Class(&'a str),
}

/// A method as a call names it.
#[derive(Clone, Copy)]
pub(super) struct Callee<'a> {
    pub(super) kind: Invoke,
    pub(super) class: ClassId,
    pub(super) selector: Selector<'a>,
}

/// What a call calls.
#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    Method(Callee<'a>),
    /// The JDK calls it, so no contract counts the call.
    Callback(Callee<'a>),
    /// An operation on the lock or channel in the first argument. The second is the object that the
    /// program used for it, which may be one half of a read-write lock.
    Synchronise(Role),
    /// Another thread runs the first argument, or the task that it holds. The second is the executor.
    Spawn,
}

pub(super) struct Invocation<'a> {
    pub(super) site: Site,
    pub(super) target: Target<'a>,
    pub(super) arguments: Arguments,
    pub(super) result: Term,
    /// A `catch` block covers it.
    pub(super) is_caught: bool,
}

impl<'a> Invocation<'a> {
    /// The method, if the program itself calls one.
    pub(super) fn callee(&self) -> Option<Callee<'a>> {
        if let Target::Method(callee) = self.target { Some(callee) } else { None }
    }
}

/// A method's code, or that of the object which a lambda expression makes.
#[derive(Default)]
pub(super) struct Body<'a> {
    /// As the engine wants them. A call's index is into `calls`.
    pub(super) nodes: Vec<Node>,
    pub(super) calls: Vec<Invocation<'a>>,
    /// The type of each parameter, the receiver first. A primitive has none.
    pub(super) parameters: SmallVec<[Option<ClassId>; 3]>,
    pub(super) returns: SmallVec<[Term; 1]>,
    /// The node that the paths which return go to.
    pub(super) exit: u32,
    /// The nodes after which an exception that the method made may leave it.
    pub(super) throws: Vec<u32>,
    /// The first node of each exception handler.
    pub(super) handlers: Vec<u32>,
    pub(super) stores: Vec<Store>,
    /// The address of each field that it reads.
    pub(super) reads: Vec<Term>,
    /// Each value that it takes out of an array or container, with that container.
    pub(super) elements: Vec<(Base, Term)>,
    /// Each value that it computes, with an operand of that.
    pub(super) operands: Vec<(Base, Term)>,
    /// Each node at which it branches, with a value that decides which way.
    pub(super) branches: Vec<(u32, Term)>,
}

/// The object that a lambda expression or method reference makes.
pub(super) struct Lambda<'a> {
    pub(super) site: Site,
    pub(super) interface: ClassId,
    /// The method of the interface that it implements.
    pub(super) name: &'a str,
    /// The method that it calls, if that is loaded.
    pub(super) implementation: Option<FunctionIndex>,
}

/// How a value comes to be an object.
#[derive(Clone, Copy)]
pub(super) struct Allocation {
    pub(super) site: Site,
    pub(super) class: ClassId,
    /// For a lambda, the function of its one method.
    pub(super) lambda: Option<FunctionIndex>,
}

/// The whole program's code.
#[derive(Default)]
pub(super) struct Lifted<'a> {
    /// One for each method, and then one for each of `lambdas`.
    pub(super) bodies: Vec<Body<'a>>,
    pub(super) lambdas: Vec<Lambda<'a>>,
    /// The function of the lambda that is made at each site.
    pub(super) lambda_at: FxHashMap<Site, FunctionIndex>,
    pub(super) loads: Loads,
    pub(super) merges: FxHashMap<Base, SmallVec<[Term; 2]>>,
    pub(super) allocations: FxHashMap<Base, Allocation>,
    /// The declared types of the results of calls, and of elements.
    pub(super) types: FxHashMap<Base, ClassId>,
    /// The values that are elements of arrays and containers.
    pub(super) taken_out: FxHashSet<Base>,
    pub(super) fields: Vec<FieldInfo<'a>>,
    pub(super) field_offsets: FxHashMap<(ClassId, &'a str), i32>,
    pub(super) literals: Vec<Literal<'a>>,
    pub(super) literal_offsets: FxHashMap<Literal<'a>, i32>,
    /// The calls whose results are followed into branches.
    pub(super) watched: FxHashSet<Site>,
    /// The methods whose code makes no sense, or is too large to follow.
    pub(super) undecoded: Vec<FunctionIndex>,
    /// The input calls code by name, so any of its methods may have a caller that cannot be seen.
    pub(super) reflects: bool,
}

impl<'a> Lifted<'a> {
    pub(super) fn body(&self, function: FunctionIndex) -> &Body<'a> {
        &self.bodies[function as usize]
    }

    /// `None` if the function is a method.
    pub(super) fn lambda(&self, function: FunctionIndex) -> Option<&Lambda<'a>> {
        self.lambdas.get((function as usize).checked_sub(self.bodies.len() - self.lambdas.len())?)
    }

    pub(super) fn literal_at(&self, address: Term) -> Option<Literal<'a>> {
        let index =
            usize::try_from(!address.offset).ok().filter(|_| address.base == Base::Global)?;
        self.literals.get(index).copied()
    }

    pub(super) fn field(&self, offset: i32) -> Option<&FieldInfo<'a>> {
        self.fields.get(usize::try_from(offset).ok()?)
    }
}
