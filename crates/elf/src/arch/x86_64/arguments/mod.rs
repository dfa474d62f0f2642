//! Finds a function's arguments and result, from its debug information, its symbol and its code.
//!
//! With debug information, `described` takes each parameter's recorded place, and `traced` follows
//! that back through the `prologue` to where the caller put it. Without, `undescribed` applies the
//! convention to the types in the symbol or the `fn` line. Both check their answer against `usage`:
//! which registers the code really reads.

mod described;
mod omitted;
mod parts;
mod prologue;
#[cfg(test)]
mod tests;
mod traced;
mod undescribed;
mod usage;

use std::cell::OnceCell;

use contract_common::arch::register;
use contractmon_core::contract::{Leaf, Part, Type};

use self::usage::Usage;
use crate::{
    Binary, BinaryError, SymbolKind,
    arguments::{Caveat, Detail, Obstacle, Placed, Placement, Request, mangled},
    clones,
    dwarf::{Allocator, Word},
    flow::Body,
};

pub(super) fn place(
    binary: &Binary,
    address: u64,
    request: &Request,
) -> Result<Placement, BinaryError> {
    let subject = Subject::new(binary, address);
    let described = match binary.dwarf().map_err(Clone::clone)? {
        Some(dwarf) => {
            dwarf.describe(address, subject.is_clone).map_err(|error| binary.dwarf_error(&error))?
        }
        None => None,
    };
    // With line tables only, every function seems to take and return nothing.
    Ok(match described.filter(|own| !own.parameters.is_empty() || own.result.is_some()) {
        Some(function) => described::place(&subject, function, request),
        None => undescribed::place(&subject, request),
    })
}

/// The function whose values are being placed.
struct Subject<'a> {
    binary: &'a Binary,
    address: u64,
    /// Empty if it has none.
    symbol: &'a str,
    /// A copy that the compiler specialised, whose arguments may have been moved or dropped.
    is_clone: bool,
    /// Other files could call it, so the compiler had to keep its signature.
    is_global: bool,
    body: Option<Body>,
    usage: OnceCell<Usage>,
}

impl<'a> Subject<'a> {
    fn new(binary: &'a Binary, address: u64) -> Self {
        let symbols =
            || binary.symbols_at(address).iter().filter(|own| own.kind != SymbolKind::Data);
        Self {
            binary,
            address,
            symbol: symbols().next().map_or("", |symbol| &symbol.name),
            is_clone: symbols().any(|symbol| clones::is_clone(&symbol.name)),
            is_global: symbols().any(|symbol| symbol.is_global),
            body: Body::at(binary, address),
            usage: OnceCell::new(),
        }
    }

    fn usage(&self) -> &Usage {
        let walk = || self.body.as_ref().map(|body| Usage::of(body.from(self.address)));
        self.usage.get_or_init(|| walk().unwrap_or_default())
    }
}

impl Request<'_> {
    fn count(&self) -> usize {
        self.compared.len().max(self.signature.map_or(0, |signature| signature.parameters.len()))
    }

    fn compares(&self, position: usize) -> bool {
        self.compared.get(position) == Some(&true)
    }

    fn declared(&self, position: usize) -> Type {
        self.signature.and_then(|line| line.parameters.get(position)).cloned().unwrap_or_default()
    }

    /// That of an argument, or without `position` that of the result.
    fn part(&self, position: Option<usize>) -> Option<&Part> {
        self.parts?.at(position)
    }

    fn declared_result(&self) -> Type {
        self.signature.map(|line| line.result.clone()).unwrap_or_default()
    }
}

/// Whether the type takes two words.
fn is_pair(value_type: &Type) -> bool {
    value_type.leaf == Leaf::Slice && value_type.loads.is_empty()
}

impl Placed {
    /// `lost` is the obstacle if there are too few words.
    fn new(words: Vec<Word>, value_type: Type, lost: &Obstacle) -> Self {
        let is_constant = words.iter().any(|word| matches!(word, Word::Constant(_)));
        let is_number = value_type.loads.is_empty() && !value_type.leaf.is_text();
        let words = match value_type.leaf {
            Leaf::Float => Err(Obstacle::NotAnInteger),
            _ if words.len() <= usize::from(is_pair(&value_type)) => Err(lost.clone()),
            _ if is_constant && !is_number => Err(Obstacle::Specialised),
            _ => Ok(words),
        };
        Self { words, value_type, detail: Detail::default() }
    }

    fn unreadable(obstacle: Obstacle) -> Self {
        Self { words: Err(obstacle), value_type: Type::default(), detail: Detail::default() }
    }

    /// The next argument by the System V rules, of which only `value_type` is known.
    fn next(rest: &mut Allocator, value_type: Type, lost: &Obstacle) -> Self {
        let words = if value_type.leaf == Leaf::Float && value_type.loads.is_empty() {
            rest.take(0, 1)
        } else {
            (0..=usize::from(is_pair(&value_type))).flat_map(|_| rest.take(1, 0)).collect()
        };
        Self::new(words, value_type, lost)
    }

    /// A result in the caller's memory. `rax` holds its address, which serves only a type that
    /// expects one.
    fn behind_result(declared: Type) -> Self {
        let expects_address = !declared.loads.is_empty()
            || matches!(declared.leaf, Leaf::StdString | Leaf::CString | Leaf::POINTER);
        if !expects_address {
            return Self::unreadable(Obstacle::ResultInMemory);
        }
        Self::new(vec![Word::Register(register::RAX)], declared, &Obstacle::Unrecorded)
    }
}
