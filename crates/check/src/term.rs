//! Symbolic values: where a register's content came from, plus a constant.

use std::cell::RefCell;

use rustc_hash::FxHashMap;

/// An index into [`super::code::Program::functions`].
pub(crate) type FunctionIndex = u32;
/// The address of an instruction.
pub(crate) type Site = u32;

/// System V passes this many integers in registers.
pub(crate) const ARGUMENTS: usize = 6;
pub(crate) type Arguments = [Term; ARGUMENTS];
/// One bit for each argument register.
pub(crate) type ArgumentSet = u8;

/// Keeps the terms of a walk along a linked list finite.
const MAX_LOADS: u8 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Base {
    /// Not even known to equal itself.
    #[default]
    Unknown,
    Number,
    /// The offset is an address in the file.
    Global,
    /// The address of another file's symbol.
    Import(FunctionIndex),
    ThreadLocal,
    /// The one lock of a `lock` clause that has no variables.
    NamedLock,
    /// What a register held when the function was entered.
    Parameter(FunctionIndex, u8),
    /// The offset counts from the function's return address.
    Stack(FunctionIndex),
    /// The object that a call allocated.
    Made(Site),
    Result(Site),
    /// A result with its lowest bit flipped, which is how unoptimised code negates a `bool`.
    Negation(Site),
    Computed(Site),
    /// One of several terms, where paths meet.
    Merged(Site, u16),
    /// The word at an address that [`Loads`] keeps.
    Load(u32),
}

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

    pub(crate) fn global(address: u64) -> Self {
        i32::try_from(address).map_or(Self::UNKNOWN, |offset| Self { base: Base::Global, offset })
    }

    pub(crate) fn address(self) -> Option<u64> {
        u64::try_from(self.offset).ok().filter(|_| self.base == Base::Global)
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
#[derive(Default)]
pub(crate) struct Loads {
    ids: RefCell<FxHashMap<Term, u32>>,
    /// Each address, with the number of loads in it.
    addresses: RefCell<Vec<(Term, u8)>>,
}

impl Loads {
    pub(crate) fn load(&self, address: Term) -> Term {
        let depth = match address.base {
            Base::Unknown | Base::Number => return Term::UNKNOWN,
            Base::Load(id) => self.addresses.borrow()[id as usize].1 + 1,
            _ => 1,
        };
        if depth > MAX_LOADS {
            return Term::UNKNOWN;
        }
        let mut ids = self.ids.borrow_mut();
        let id = ids.entry(address).or_insert_with(|| {
            let mut addresses = self.addresses.borrow_mut();
            addresses.push((address, depth));
            addresses.len() as u32 - 1
        });
        Base::Load(*id).into()
    }

    pub(crate) fn address(&self, id: u32) -> Term {
        self.addresses.borrow()[id as usize].0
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
            Base::Parameter(owner, index)
                if owner == function && usize::from(index) < ARGUMENTS =>
            {
                1 << index
            }
            _ => 0,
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
            Base::Parameter(owner, index) if owner == function => {
                arguments.get(usize::from(index)).copied().unwrap_or_default()
            }
            Base::Load(id) if self.arguments_in(term, function) != 0 => {
                let address = self.substitute(self.address(id), function, arguments, memory);
                memory(address).unwrap_or_else(|| self.load(address))
            }
            _ => return term,
        };
        replaced.plus(term.offset).or(term)
    }
}
