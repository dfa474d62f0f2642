//! Where a function's arguments are when it starts, and its result when it returns.
//!
//! [`place`] is the one way in. It knows nothing of probes, and it does not guess: a value whose
//! place is not certain comes back with the [`Obstacle`] to reading it.

mod accessor;
pub(crate) mod mangled;
mod obstacle;

use contractmon_core::contract::{ContractError, FieldPath, Leaf, Parts, Signature, Type};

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
    /// The offsets and fields that the line names.
    pub parts: Option<&'a Parts>,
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
    /// What the type leaves unsaid of a part of a value.
    pub detail: Detail,
}

/// How a part of a value is read, beyond its [`Type`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Detail {
    /// Added to the address that the type's loads end with.
    pub offset: i32,
    /// Which bytes count.
    pub extent: Extent,
    /// The word is the start of a structure on the stack, so reading starts from its address.
    pub is_in_place: bool,
    /// For a field by name, its type as the source spells it.
    pub field_type: Option<String>,
}

/// Which bytes make up a value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Extent {
    /// Those that its type says.
    #[default]
    Whole,
    /// A number that starts after so many bytes of its word.
    After(u8),
    /// A string that ends at a NUL, or where its array of this size does.
    Characters(u32),
    /// All of an array of this size, but for the zeros at its end.
    Bytes(u32),
    /// A string whose length is stored this far from its address.
    LengthAt(i32),
}

impl Placement {
    /// Each argument with its position, and then the result.
    pub fn values(&self) -> impl Iterator<Item = (Option<usize>, &Placed)> {
        let arguments = self.arguments.iter().enumerate();
        arguments.map(|(position, placed)| (Some(position), placed)).chain([(None, &self.result)])
    }

    /// Refuses a field that a clause compares and the program does not have. A pack's is only a
    /// doubt, since the user cannot mend it. `function` is the name of the function, and `file`
    /// that of its file.
    pub fn check_fields(
        &self,
        request: &Request,
        function: &str,
        file: &str,
    ) -> Result<(), ContractError> {
        for (position, placed) in self.values() {
            let is_compared = position
                .map_or(request.compares_result, |own| request.compared.get(own) == Some(&true));
            if let Err(Obstacle::Field(error)) = &placed.words
                && let Some(path) = request.parts.and_then(|parts| parts.field_at(position))
                && is_compared
                && !path.place.source.is_pack
            {
                let message =
                    format!("`{path}` of `{function}` in {file} cannot be read: {}", error.reason);
                return Err(path.place.error(message, &error.hint));
            }
        }
        Ok(())
    }
}

impl Placed {
    /// Whether reading it starts from the register that holds a function's plain result.
    pub fn is_in_first_result_word(&self) -> bool {
        let first = Word::Register(contract_common::arch::RESULTS[0]);
        self.words.as_ref().is_ok_and(|words| words.first() == Some(&first))
    }

    /// Says what a field by name turned out to be, and how to spell it by offsets if that can be done.
    pub fn describe(&self, path: &FieldPath) -> String {
        let Detail { offset, extent, is_in_place, field_type } = &self.detail;
        let found = match (field_type, &self.words) {
            (_, Err(Obstacle::Field(error))) => {
                return format!("{path} cannot be read: {}", error.reason);
            }
            (None, _) => return format!("{path} cannot be read"),
            (Some(name), Err(_)) => return format!("{path} is {name}, but its place is unclear"),
            (Some(name), Ok(_)) => format!("{path} is {name}"),
        };
        let Type { loads, leaf } = &self.value_type;
        let is_array = *leaf == Leaf::CString && (*offset != 0 || *extent != Extent::Whole);
        let offsets = loads.iter().chain(is_array.then_some(offset));
        let offsets: Vec<_> = offsets.map(|offset| format!("offset {offset}")).collect();
        if offsets.is_empty() {
            return found;
        }
        let found = format!("{found} at {}", offsets.join(", then "));
        if *is_in_place
            || !matches!(extent, Extent::Whole | Extent::Characters(_) | Extent::LengthAt(8))
        {
            return found;
        }
        let added = if *offset == 0 { String::new() } else { format!(" + {offset}") };
        format!("{found}, like `{}{added}`", obstacle::spelling(&self.value_type))
    }
}

/// Places the values of the function that starts at `address`. The only error is malformed DWARF.
pub fn place(binary: &Binary, address: u64, request: &Request) -> Result<Placement, BinaryError> {
    let mut placement = Native::place(binary, address, request)?;
    accessor::place_statement_text(binary, request, &mut placement);
    Ok(placement)
}
