//! What `infer` asks: what each method does to its receiver, and which calls depend on which.

use contractmon_classfile::{Invoke, Signature};

use super::{
    JavaProgram,
    body::{Body, Target},
    dependence::Dependences,
    jdk,
    link::MadeUp,
};
use crate::{
    behaviour::{Access, Behaviour, Dependence, Fields},
    order::postorder,
    term::{ArgumentSet, Base, FunctionIndex, Term},
};

/// A body with more calls than this is not searched for pairs.
const MAX_CALLS: usize = 512;

/// The fields of its receiver that a method reads and writes, itself or through others.
#[derive(Clone, Copy, Default)]
struct Touched {
    reads: Fields,
    writes: Fields,
}

impl Touched {
    fn with(self, other: Self) -> Self {
        Self { reads: self.reads | other.reads, writes: self.writes | other.writes }
    }

    /// A container's method, which looks at all of it and may change it.
    fn of_container(method: &str) -> Self {
        Self {
            reads: Fields::MAX,
            writes: if jdk::changes_container(method) { Fields::MAX } else { 0 },
        }
    }
}

pub(super) struct Effects<'e, 'a> {
    program: &'e JavaProgram<'a>,
    /// For each body, and then each hub.
    touched: Vec<Touched>,
}

impl<'e, 'a> Effects<'e, 'a> {
    pub(super) fn new(program: &'e JavaProgram<'a>) -> Self {
        let (bodies, hubs) = (&program.lifted.bodies, &program.flow.hubs);
        let callees = |function: FunctionIndex| -> Vec<FunctionIndex> {
            match bodies.get(function as usize) {
                Some(body) => body
                    .calls
                    .iter()
                    .filter_map(|call| program.links().callees.get(&call.site))
                    .flatten()
                    .copied()
                    .collect(),
                None => hubs[function as usize - bodies.len()].to_vec(),
            }
        };
        let count = bodies.len() + hubs.len();
        let mut effects = Self { program, touched: vec![Touched::default(); count] };
        for function in postorder(count, 0..count as FunctionIndex, |own| callees(own).into_iter())
        {
            effects.touched[function as usize] = match bodies.get(function as usize) {
                Some(body) => effects.of_body(function, body),
                None => effects.of_all(&callees(function)),
            };
        }
        effects
    }

    fn of_all(&self, functions: &[FunctionIndex]) -> Touched {
        let each = functions.iter().filter_map(|&own| self.touched.get(own as usize));
        each.fold(Touched::default(), |all, own| all.with(*own))
    }

    /// The field of the function's receiver that an address lies in, or is reached through.
    fn field_of(&self, function: FunctionIndex, mut address: Term) -> Fields {
        while let Base::Load(id) = address.base {
            address = self.program.lifted.loads.address(id);
        }
        if address.base == Base::Parameter(function, 0) {
            1 << address.offset.rem_euclid(64)
        } else {
            0
        }
    }

    fn of_body(&self, function: FunctionIndex, body: &Body) -> Touched {
        let hierarchy = &self.program.hierarchy;
        if hierarchy.methods.get(function as usize).is_none_or(|info| info.method.flags.is_static())
        {
            return Touched::default();
        }
        let mut touched = Touched::default();
        body.reads.iter().for_each(|&address| touched.reads |= self.field_of(function, address));
        body.stores
            .iter()
            .for_each(|store| touched.writes |= self.field_of(function, store.address));
        for call in &body.calls {
            let Target::Method(callee) = call.target else { continue };
            let mut inner =
                self.of_all(self.program.links().callees.get(&call.site).map_or(&[], |own| own));
            if hierarchy.class(callee.class).is_container && hierarchy.file(callee.class).is_none()
            {
                inner = Touched::of_container(callee.selector.0);
            }
            match call.arguments[0].base {
                _ if callee.kind == Invoke::Static => {}
                Base::Parameter(owner, 0) if owner == function => touched = touched.with(inner),
                Base::Load(_) if inner.writes != 0 => {
                    touched.writes |= self.field_of(function, call.arguments[0])
                }
                _ => {}
            }
        }
        touched
    }
}

impl Behaviour for Effects<'_, '_> {
    fn accesses(&self, function: FunctionIndex) -> Vec<Access> {
        let hierarchy = &self.program.hierarchy;
        let (touched, (name, descriptor)) =
            match (self.program.made_up(function), hierarchy.methods.get(function as usize)) {
                (Some(MadeUp::Stub(class, selector, _)), _)
                    if hierarchy.class(*class).is_container && hierarchy.file(*class).is_none() =>
                {
                    (Touched::of_container(selector.0), *selector)
                }
                (Some(MadeUp::Stub(_, selector, methods)), _) => (self.of_all(methods), *selector),
                (_, Some(info)) => (
                    self.touched[function as usize],
                    (&*info.method.name, &*info.method.descriptor),
                ),
                _ => return Vec::new(),
            };
        let Touched { reads, writes } = touched;
        // What a getter writes is most often a cache or a count.
        let only_asks = ["get", "is", "has", "contains", "size", "find", "toString"]
            .iter()
            .any(|verb| name.starts_with(verb));
        let changes = writes != 0 && (!only_asks || name.starts_with("getAnd"));
        let others = Signature::parse(descriptor).map_or(0, |own| own.parameters.len());
        let mut accesses = vec![Access { is_used: true, ..Access::default() }; 1 + others];
        accesses[0] = Access { reads, writes, changes, ..accesses[0] };
        accesses
    }

    fn dependences(&self, function: FunctionIndex) -> Vec<Dependence> {
        let program = self.program;
        let body = program.lifted.bodies.get(function as usize);
        let Some(body) = body.filter(|body| {
            body.calls.len() <= MAX_CALLS && program.is_own_site(program.first_site(function))
        }) else {
            return Vec::new();
        };
        let (dependences, mut found) = (Dependences::new(&program.lifted, body), Vec::new());
        for (node, earlier) in dependences.calls().filter(|(_, call)| !call.result.is_unknown()) {
            let derived = dependences.derived_from(earlier.result);
            let is_decided = dependences.decided_by(node, &derived);
            for (at, later) in dependences.calls().filter(|(at, _)| *at > node) {
                let passed = later
                    .arguments
                    .iter()
                    .enumerate()
                    .filter(|(_, value)| derived.contains(&value.base));
                let arguments = passed
                    .fold(ArgumentSet::NONE, |set, (position, _)| set | ArgumentSet::of(position));
                let is_decided = is_decided[at as usize];
                if is_decided || arguments != ArgumentSet::NONE {
                    found.push(Dependence {
                        earlier: earlier.site,
                        later: later.site,
                        arguments,
                        is_decided,
                    });
                }
            }
        }
        found
    }

    fn position(&self, _function: FunctionIndex, argument: usize) -> Option<usize> {
        Some(argument).filter(|&position| position < contractmon_core::contract::MAX_ARGUMENTS)
    }
}
