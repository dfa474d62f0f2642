//! Where a function's arguments are when it starts, and its result when it returns.
//!
//! [`place`] is the one way in. It knows nothing of probes, and it does not guess: a value whose
//! place is not certain comes back with the [`Obstacle`] to reading it.

mod described;
mod mangled;
mod obstacle;
mod omitted;
mod prologue;
#[cfg(test)]
mod tests;
mod traced;
mod undescribed;
mod usage;

use std::cell::OnceCell;

use contract_common::register;
use contractmon_core::contract::{Leaf, Signature, Type};

pub use obstacle::Obstacle;

use self::usage::Usage;
use super::{
    Binary, BinaryError, SymbolKind,
    dwarf::{Allocator, Word},
    flow::Body,
};

/// What a contract wants of one function.
#[derive(Clone, Copy, Debug, Default)]
pub struct Request<'a> {
    /// Its `fn` line.
    pub signature: Option<&'a Signature>,
    /// For each position that a call of it has, whether some clause compares the value there.
    pub compared: &'a [bool],
    pub compares_result: bool,
    /// The contract is known to fit the function's registers, as a pack's does. Without debug
    /// information it is then taken at its word.
    pub counts_registers: bool,
}

/// Where a function's values are.
#[derive(Clone, Debug)]
pub struct Placement {
    /// One for each position of the calls or of the `fn` line, whichever has more.
    pub arguments: Vec<Placed>,
    pub result: Placed,
    pub caveat: Option<Caveat>,
}

/// Something to know about the arguments that can be read.
#[derive(Clone, Debug, PartialEq)]
pub enum Caveat {
    /// The first may be another value. That cannot add a violation, but may hide one.
    Unsure(Obstacle),
    /// The calls' first `_` was taken for a hidden result pointer, though it may be meant for the
    /// first parameter.
    FirstIsHiddenPointer,
}

/// One argument or result.
#[derive(Clone, Debug, PartialEq)]
pub struct Placed {
    /// The value's first word, and its second if it has one. Never empty.
    pub words: Result<Vec<Word>, Obstacle>,
    /// From the `fn` line, or else from the binary.
    pub value_type: Type,
}

/// Places the values of the function that starts at `address`. The only error is malformed DWARF.
pub fn place(binary: &Binary, address: u64, request: &Request) -> Result<Placement, BinaryError> {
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
        const CLONES: [&str; 5] = [".constprop", ".isra", ".part", ".specialized", ".argprom"];
        let symbols =
            || binary.symbols_at(address).iter().filter(|own| own.kind != SymbolKind::Data);
        Self {
            binary,
            address,
            symbol: symbols().next().map_or("", |symbol| &symbol.name),
            is_clone: symbols().any(|symbol| CLONES.iter().any(|own| symbol.name.contains(own))),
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
        Self { words, value_type }
    }

    fn unreadable(obstacle: Obstacle) -> Self {
        Self { words: Err(obstacle), value_type: Type::default() }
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
