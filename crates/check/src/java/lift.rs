//! Lifts bytecode to [`Body`]s: the calls of each method, with symbolic values for their arguments.
//!
//! `blocks` cuts a method into basic blocks. `walk` runs through them with a frame of terms, `step`
//! says what each instruction does to that frame, and `calls` and `lambdas` do so for calls. A call that can
//! only run one method takes that method's result as its own if it is simple, so a getter is as
//! good as the field that it reads.

mod blocks;
mod calls;
mod lambdas;
mod step;
mod walk;

use contractmon_classfile::{Invoke, Type};

use self::walk::Walker;
use super::{
    body::{Body, Callee, FieldInfo, Lifted, Literal},
    hierarchy::{ClassId, Hierarchy, OBJECT},
    patterns::Patterns,
};
use crate::{
    progress::Progress,
    term::{Base, FunctionIndex, Term},
};

/// How many methods may be waiting, one on another, for what a callee returns.
const MAX_NESTING: usize = 12;

/// The method's code breaks the JVM's rules, or is too large to follow.
struct Unreadable;

struct Lifter<'l, 'a> {
    hierarchy: &'l Hierarchy<'a>,
    patterns: &'l Patterns<'a>,
    lifted: Lifted<'a>,
    is_started: Vec<bool>,
    nesting: usize,
}

pub(super) fn program<'a>(
    hierarchy: &Hierarchy<'a>,
    patterns: &Patterns<'a>,
    progress: &Progress,
) -> Lifted<'a> {
    let count = hierarchy.methods.len();
    let element = FieldInfo { class: OBJECT, name: "[]", ty: Some(OBJECT), is_foreign: false };
    let lifted = Lifted {
        bodies: (0..count).map(|_| Body::default()).collect(),
        fields: vec![element],
        ..Lifted::default()
    };
    let mut lifter =
        Lifter { hierarchy, patterns, lifted, is_started: vec![false; count], nesting: 0 };
    for function in 0..count {
        progress.step("reading methods", function, count);
        lifter.lift(function as FunctionIndex);
    }
    lifter.lifted
}

impl<'a> Lifter<'_, 'a> {
    fn lift(&mut self, function: FunctionIndex) {
        if std::mem::replace(&mut self.is_started[function as usize], true) {
            return;
        }
        let info = self.hierarchy.method(function);
        let receiver = (!info.method.flags.is_static()).then_some(Some(info.class));
        let declared = info.method.signature().parameters;
        let parameters = receiver
            .into_iter()
            .chain(declared.iter().map(|&ty| self.hierarchy.of_type(ty)))
            .collect();
        self.nesting += 1;
        let body = info.method.code.as_ref().map(|code| Walker::method(self, function, code));
        self.nesting -= 1;
        if let Some(Err(Unreadable)) = body {
            self.lifted.undecoded.push(function);
        }
        self.lifted.bodies[function as usize] =
            Body { parameters, ..body.and_then(Result::ok).unwrap_or_default() };
    }

    /// The one method that a call can run, whatever its receiver is.
    fn only_target(&self, callee: Callee<'a>) -> Option<FunctionIndex> {
        let hierarchy = self.hierarchy;
        if let Some(bound) = callee.bound_target(hierarchy) {
            return bound;
        }
        // An interface with one abstract method may be implemented by lambdas too.
        let file = hierarchy.file(callee.class)?;
        let is_functional = callee.kind == Invoke::Interface
            && file.methods.iter().filter(|method| method.flags.is_abstract()).count() <= 1;
        match *hierarchy.implementations(callee.class, callee.selector) {
            [only] if !is_functional => Some(only),
            _ => None,
        }
    }

    /// What the function always returns, if that means something to its caller.
    fn summary(&mut self, function: FunctionIndex) -> Option<Term> {
        if self.nesting < MAX_NESTING {
            self.lift(function);
        }
        let &[only] = &self.lifted.body(function).returns[..] else { return None };
        let is_meaningful = match self.lifted.loads.root(only) {
            Base::Parameter(owner, _) => owner == function,
            Base::Global | Base::ThreadLocal => true,
            Base::Result(site) => {
                only.base == Base::Result(site) && self.lifted.watched.contains(&site)
            }
            _ => false,
        };
        is_meaningful.then_some(only)
    }

    /// The offset of the field that `class` declares or inherits.
    fn field(&mut self, class: ClassId, name: &'a str, ty: Type) -> i32 {
        if let Some(&offset) = self.lifted.field_offsets.get(&(class, name)) {
            return offset;
        }
        let declaring = self.hierarchy.field(class, name).map(|(declaring, _)| declaring);
        let offset = match declaring {
            Some(declaring) if declaring != class => self.field(declaring, name, ty),
            _ => self.new_field(FieldInfo {
                class,
                name,
                ty: self.hierarchy.of_type(ty),
                is_foreign: declaring.is_none(),
            }),
        };
        self.lifted.field_offsets.insert((class, name), offset);
        offset
    }

    fn new_field(&mut self, field: FieldInfo<'a>) -> i32 {
        self.lifted.fields.push(field);
        self.lifted.fields.len() as i32 - 1
    }

    fn literal(&mut self, literal: Literal<'a>) -> Term {
        let Lifted { literals, literal_offsets, .. } = &mut self.lifted;
        let offset = *literal_offsets.entry(literal).or_insert_with(|| {
            literals.push(literal);
            -(literals.len() as i32)
        });
        Term { base: Base::Global, offset }
    }
}

impl Callee<'_> {
    /// `None` if the receiver decides what runs. Otherwise the method, if it is loaded and has code.
    pub(super) fn bound_target(self, hierarchy: &Hierarchy) -> Option<Option<FunctionIndex>> {
        let target = hierarchy.body_of(self.class, self.selector);
        let is_private =
            target.is_some_and(|target| hierarchy.method(target).method.flags.is_private());
        (is_private || matches!(self.kind, Invoke::Static | Invoke::Special)).then_some(target)
    }
}
