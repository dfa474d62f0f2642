//! Where a function's arguments are when it starts, and its result when it returns.
//!
//! [`place`] is the one way in. It knows nothing of probes, and it does not guess: a value whose
//! place is not certain comes back with the [`Obstacle`] to reading it.

pub(crate) mod mangled;
mod obstacle;

use contractmon_core::contract::{Signature, Type};

pub use obstacle::Obstacle;

use crate::{
    Binary, BinaryError,
    arch::{Architecture, Native},
    dwarf::Word,
};

/// What a contract wants of one function.
#[derive(Clone, Copy, Debug, Default)]
pub struct Request<'a> {
    /// Its `fn` line.
    pub signature: Option<&'a Signature>,
    /// For each position that a call of it has, whether some clause compares the value there.
    pub compared: &'a [bool],
    /// Some clause compares its result.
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
    /// Its result.
    pub result: Placed,
    /// What the user should be told, even of values that can be read.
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
    Native::place(binary, address, request)
}
