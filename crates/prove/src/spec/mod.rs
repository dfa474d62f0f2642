//! The language inside a `class` block, as a syntax tree. Names get their meaning in `verify`.

mod expression;
mod lexer;
mod parser;

use contractmon_core::contract::Place;
pub(crate) use parser::parse;

/// The content of one `class` block.
#[derive(Default)]
pub(crate) struct ClassSpec {
    pub(crate) monitor: Vec<MonitorClause>,
    /// Fields that hold only `null` or a shared object.
    pub(crate) shared_fields: Vec<Name>,
    /// Globs of methods that are trusted not to call back.
    pub(crate) trusted: Vec<String>,
    pub(crate) methods: Vec<MethodSpec>,
    pub(crate) definitions: Vec<Definition>,
}

#[derive(Clone)]
pub(crate) struct Name {
    pub(crate) text: String,
    pub(crate) place: Place,
}

/// One set of a `protects` line, or an `invariant` line.
pub(crate) struct MonitorClause {
    pub(crate) is_invariant: bool,
    /// It starts with `read`, and speaks of the read lock.
    pub(crate) for_readers: bool,
    pub(crate) expression: Expr,
    /// What follows `by`.
    pub(crate) lock: Option<Name>,
}

pub(crate) struct Parameter {
    pub(crate) type_name: Option<String>,
    pub(crate) name: String,
}

/// The clauses of a method, a loop, a predicate or a frame.
#[derive(Default)]
pub(crate) struct Clauses {
    pub(crate) requires: Vec<Expr>,
    pub(crate) ensures: Vec<Expr>,
    /// What holds when the method throws.
    pub(crate) signals: Vec<Expr>,
    pub(crate) invariants: Vec<Expr>,
    pub(crate) reads: Option<Vec<Expr>>,
    pub(crate) writes: Option<Vec<Expr>>,
    pub(crate) returns: Option<Expr>,
    pub(crate) loops: Vec<LoopSpec>,
    pub(crate) shares: Vec<Share>,
}

pub(crate) struct MethodSpec {
    /// `<init>` for a constructor.
    pub(crate) name: Name,
    /// `None` stands for every overload.
    pub(crate) parameters: Option<Vec<Parameter>>,
    pub(crate) is_pure: bool,
    pub(crate) clauses: Clauses,
}

pub(crate) struct LoopSpec {
    /// Counts the method's loops from 1, in the order of the code.
    pub(crate) number: usize,
    pub(crate) place: Place,
    pub(crate) clauses: Clauses,
}

/// A ghost statement that hands an object's footprint to its lock.
pub(crate) enum Share {
    /// Each new object of the class, once its constructor has returned.
    New(Name),
    /// An object, before the first call of the named method or constructor.
    Before(Expr, Name),
}

/// A predicate or a dynamic frame. Neither exists in the class file.
pub(crate) struct Definition {
    pub(crate) name: Name,
    pub(crate) is_frame: bool,
    pub(crate) parameters: Vec<Parameter>,
    pub(crate) body: Expr,
    pub(crate) clauses: Clauses,
}

#[derive(Clone)]
pub(crate) struct Expr {
    pub(crate) kind: ExprKind,
    pub(crate) place: Place,
}

#[derive(Clone)]
pub(crate) enum ExprKind {
    Number {
        value: i128,
        is_long: bool,
    },
    Name(String),
    /// `object.name`. The name `*` stands for all of its fields.
    Field(Box<Expr>, String),
    Index(Box<Expr>, Box<Expr>),
    Call(Option<Box<Expr>>, String, Vec<Expr>),
    Not(Box<Expr>),
    Binary(&'static str, Box<Expr>, Box<Expr>),
    Choice(Box<Expr>, Box<Expr>, Box<Expr>),
    Forall(String, Box<Expr>),
    Set(Vec<Expr>),
}

impl Expr {
    /// Calls `visit` on this expression and on all of its parts.
    pub(crate) fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Expr)) {
        visit(self);
        let parts: Vec<&Expr> = match &self.kind {
            ExprKind::Number { .. } | ExprKind::Name(_) => Vec::new(),
            ExprKind::Field(a, _) | ExprKind::Not(a) | ExprKind::Forall(_, a) => vec![a],
            ExprKind::Index(a, b) | ExprKind::Binary(_, a, b) => vec![a, b],
            ExprKind::Choice(a, b, c) => vec![a, b, c],
            ExprKind::Call(object, _, rest) => object.as_deref().into_iter().chain(rest).collect(),
            ExprKind::Set(members) => members.iter().collect(),
        };
        parts.into_iter().for_each(|part| part.walk(visit));
    }

    /// The operands of its outermost `&&`s.
    pub(crate) fn conjuncts(&self) -> Vec<&Expr> {
        match &self.kind {
            ExprKind::Binary("&&", a, b) => [a.conjuncts(), b.conjuncts()].concat(),
            _ => vec![self],
        }
    }

    /// The last name of `name` or `object.name`.
    pub(crate) fn last_name(&self) -> Option<&str> {
        match &self.kind {
            ExprKind::Name(name) | ExprKind::Field(_, name) => Some(name),
            _ => None,
        }
    }

    /// The argument, if this is `function(argument)`.
    pub(crate) fn argument_of(&self, function: &str) -> Option<&Expr> {
        match &self.kind {
            ExprKind::Call(None, name, all) if name == function && all.len() == 1 => all.first(),
            _ => None,
        }
    }
}

impl Clauses {
    /// Every expression in the clauses, those of loops too.
    pub(crate) fn expressions(&self) -> Vec<&Expr> {
        let lists = [&self.requires, &self.ensures, &self.signals, &self.invariants];
        let sets = self.reads.iter().chain(&self.writes);
        let own = lists.into_iter().chain(sets).flatten().chain(&self.returns);
        own.chain(self.loops.iter().flat_map(|each| each.clauses.expressions())).collect()
    }
}

impl ClassSpec {
    /// Every expression in the block.
    pub(crate) fn expressions(&self) -> Vec<&Expr> {
        let mut all: Vec<&Expr> = self.monitor.iter().map(|clause| &clause.expression).collect();
        all.extend(self.methods.iter().flat_map(|method| method.clauses.expressions()));
        for definition in &self.definitions {
            all.push(&definition.body);
            all.extend(definition.clauses.expressions());
        }
        all
    }
}
