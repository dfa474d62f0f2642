//! Symbolic values: where a value came from, plus a constant.

use std::{
    cell::RefCell,
    ops::{BitAnd, BitOr, BitOrAssign, Index},
};

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

/// An index into [`crate::graph::Graph::functions`].
pub(crate) type FunctionIndex = u32;

/// A place in the program, such as a call. The front end numbers places as it likes, and only it
/// can say where one is. Findings are listed in the order of these numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Site(pub(crate) u32);

/// What a call passes: any number of values. One past the end is unknown.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Arguments(
    /// The last is never unknown, so that equal lists are stored alike. A long one goes on the heap.
    SmallVec<[Term; 6]>,
);

impl Arguments {
    pub(crate) fn iter(&self) -> impl Iterator<Item = Term> {
        self.0.iter().copied()
    }

    pub(crate) fn map(&self, change: impl FnMut(Term) -> Term) -> Self {
        self.iter().map(change).collect()
    }

    /// The same, with all but those in `kept` unknown.
    pub(crate) fn only(&self, kept: ArgumentSet) -> Self {
        let all = self.iter().enumerate();
        all.map(|(index, term)| if kept.contains(index) { term } else { Term::UNKNOWN }).collect()
    }
}

impl FromIterator<Term> for Arguments {
    fn from_iter<Terms: IntoIterator<Item = Term>>(terms: Terms) -> Self {
        let mut terms = SmallVec::from_iter(terms);
        terms.truncate(
            terms.iter().rposition(|term: &Term| !term.is_unknown()).map_or(0, |last| last + 1),
        );
        Self(terms)
    }
}

impl Index<usize> for Arguments {
    type Output = Term;

    fn index(&self, index: usize) -> &Term {
        self.0.get(index).unwrap_or(&Term::UNKNOWN)
    }
}

/// Positions of arguments. Those from the 64th on share a bit, so the set may hold too many.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ArgumentSet(u64);

impl ArgumentSet {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const ALL: Self = Self(u64::MAX);

    pub(crate) fn of(index: usize) -> Self {
        Self(1 << index.min(63))
    }

    pub(crate) fn contains(self, index: usize) -> bool {
        self.0 & Self::of(index).0 != 0
    }
}

impl BitOr for ArgumentSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for ArgumentSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOrAssign for ArgumentSet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

/// A word of memory, and a value that it holds at some time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Store {
    pub(crate) address: Term,
    pub(crate) value: Term,
}

/// That one call returns a given number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Outcome {
    pub(crate) call: Site,
    pub(crate) result: i32,
}

/// Keeps the terms of a walk along a linked list finite.
const MAX_LOADS: u8 = 4;

/// Where a value came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Base {
    /// Not even known to equal itself.
    #[default]
    Unknown,
    Number,
    /// The program's global storage, which its front end lays out as one range of offsets.
    Global,
    /// The address of a library's function or variable.
    Import(FunctionIndex),
    ThreadLocal,
    /// The one lock of a `lock` clause that has no variables.
    NamedLock,
    /// What the function was given at this position.
    Parameter(FunctionIndex, u8),
    /// The function's local variables.
    Stack(FunctionIndex),
    /// The object that a call allocated.
    Made(Site),
    /// What a call returned.
    Result(Site),
    /// A result with its lowest bit flipped, which is how unoptimised code negates a `bool`.
    Negation(Site),
    /// The outcome of arithmetic that is not followed.
    Computed(Site),
    /// An address in an array, at an index that is not known; see [`crate::graph::Element`].
    Element(Site),
    /// One of several terms, where paths meet.
    Merged(Site, u16),
    /// The word at an address that [`Loads`] keeps.
    Load(u32),
}

/// A value: its base, plus a number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Term {
    pub(crate) base: Base,
    pub(crate) offset: i32,
}

impl From<Base> for Term {
    fn from(base: Base) -> Self {
        Self { base, offset: 0 }
    }
}

impl Term {
    pub(crate) const UNKNOWN: Self = Self { base: Base::Unknown, offset: 0 };

    pub(crate) fn number(number: i32) -> Self {
        Self { base: Base::Number, offset: number }
    }

    pub(crate) fn plus(self, offset: i32) -> Self {
        if self.is_unknown() {
            self
        } else {
            Self { offset: self.offset.wrapping_add(offset), ..self }
        }
    }

    pub(crate) fn or(self, fallback: Self) -> Self {
        if self.is_unknown() { fallback } else { self }
    }

    pub(crate) fn is_unknown(self) -> bool {
        self.base == Base::Unknown
    }

    pub(crate) fn is_stack(self) -> bool {
        matches!(self.base, Base::Stack(_))
    }

    /// Whether following it could lead to an object.
    pub(crate) fn may_point(self) -> bool {
        !matches!(self.base, Base::Unknown | Base::Number | Base::Negation(_) | Base::Computed(_))
    }
}

/// The addresses behind [`Base::Load`], each kept once so that equal loads are equal terms.
#[derive(Clone, Default)]
pub(crate) struct Loads {
    ids: RefCell<FxHashMap<Term, u32>>,
    entries: RefCell<Vec<Load>>,
}

#[derive(Clone)]
struct Load {
    address: Term,
    /// How many loads lead to the value, this one among them.
    depth: u8,
}

impl Loads {
    pub(crate) fn load(&self, address: Term) -> Term {
        let depth = match address.base {
            Base::Unknown | Base::Number => return Term::UNKNOWN,
            Base::Load(id) => self.entries.borrow()[id as usize].depth + 1,
            _ => 1,
        };
        if depth > MAX_LOADS {
            return Term::UNKNOWN;
        }
        let mut ids = self.ids.borrow_mut();
        let id = ids.entry(address).or_insert_with(|| {
            let mut entries = self.entries.borrow_mut();
            entries.push(Load { address, depth });
            entries.len() as u32 - 1
        });
        Base::Load(*id).into()
    }

    pub(crate) fn address(&self, id: u32) -> Term {
        self.entries.borrow()[id as usize].address
    }

    /// The base under all of a term's loads.
    pub(crate) fn root(&self, mut term: Term) -> Base {
        while let Base::Load(id) = term.base {
            term = self.address(id);
        }
        term.base
    }

    /// The argument of `function` that `term` is computed from, if any.
    pub(crate) fn arguments_in(&self, term: Term, function: FunctionIndex) -> ArgumentSet {
        match self.root(term) {
            Base::Parameter(owner, index) if owner == function => ArgumentSet::of(index.into()),
            _ => ArgumentSet::NONE,
        }
    }

    /// Restates a term of `function` for one call of it. `memory` gives the words that the caller
    /// knows. A term stays as it is where the caller knows nothing better.
    pub(crate) fn substitute(
        &self,
        term: Term,
        function: FunctionIndex,
        arguments: &Arguments,
        memory: &impl Fn(Term) -> Option<Term>,
    ) -> Term {
        let replaced = match term.base {
            Base::Parameter(owner, index) if owner == function => arguments[index.into()],
            Base::Load(id) if self.arguments_in(term, function) != ArgumentSet::NONE => {
                let address = self.substitute(self.address(id), function, arguments, memory);
                memory(address).unwrap_or_else(|| self.load(address))
            }
            _ => return term,
        };
        replaced.plus(term.offset).or(term)
    }
}
