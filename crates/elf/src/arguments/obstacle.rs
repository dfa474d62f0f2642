//! Why a value cannot be read, and what the user can do about it.

use contractmon_core::contract::Type;

use crate::dwarf::FieldError;

/// What stands in the way of reading a value.
#[derive(Clone, Debug, PartialEq)]
pub enum Obstacle {
    /// A floating-point value.
    NotAnInteger,
    /// No one word stands for the value, and no `fn` line says which part to read.
    Compound,
    /// The function is a copy that the compiler specialised.
    Specialised,
    /// The debug information and the code do not show where the value is.
    Unrecorded,
    /// Without debug information, it is unclear how many registers the values up to here take.
    Uncounted,
    /// Without debug information, the code may or may not take the address of its result first.
    MayHideResult {
        /// The types of the arguments that the source shows.
        parameters: Vec<Type>,
    },
    /// The function returns nothing.
    NoResult,
    /// No caller uses the result, so the compiler may have stopped returning it.
    ResultDropped,
    /// The result is an object in the caller's memory.
    ResultInMemory,
    /// The `fn` line names a field that the type lacks, or that cannot be compared.
    Field(FieldError),
    /// It is part of a structure that is passed by value, in a way that does not show where that part is.
    InRegisters,
    /// The value is a member that this function returns, but its code does not show which.
    NoAccessor(&'static str),
}

impl Obstacle {
    /// The cause and the remedy, as they follow "cannot be read". `function` is spelt as in the contract.
    pub fn explain(&self, function: &str) -> String {
        let is_plain = |own: char| own.is_ascii_alphanumeric() || "_:".contains(own);
        let name = if function.chars().all(is_plain) {
            function.to_owned()
        } else {
            format!("\"{function}\"")
        };
        match self {
            Self::NotAnInteger => "since it is not an integer or a pointer".to_owned(),
            Self::Compound => format!(
                "since it is not one integer or pointer; say which part to read in a `fn {name}` line"
            ),
            Self::Specialised => "in a copy that the compiler specialised; build with -g, or keep \
                the function whole with `noipa`"
                .to_owned(),
            Self::Unrecorded => "since its place is unclear, and the compiler may not pass it at \
                all; compare a value that the function uses, or build with -g and less optimisation"
                .to_owned(),
            Self::Uncounted => format!(
                "since without debug information it is unclear which registers the arguments take; \
                 build with -g, or add a `fn {name}` line with a type for each register"
            ),
            Self::MayHideResult { parameters } => {
                let spell = |(position, own): (usize, &Type)| match position {
                    0 if *own == Type::default() => "ptr".to_owned(),
                    _ => spelling(own),
                };
                let types: Vec<_> = parameters.iter().enumerate().map(spell).collect();
                let with_pointer = [vec!["_".to_owned()], types.clone()].concat().join(", ");
                format!(
                    "since the function has no debug information, and may return an object through \
                     a hidden first argument; if it does, add `fn {name}({with_pointer});`, and if \
                     not, `fn {name}({}) -> ptr;`",
                    types.join(", ")
                )
            }
            Self::Field(FieldError { reason, hint }) => format!("since {reason}; {hint}"),
            Self::InRegisters => "since its structure is passed by value, and it is unclear which \
                register holds that part; name a function that takes the structure by pointer"
                .to_owned(),
            Self::NoAccessor(accessor) => format!(
                "since `{accessor}`, whose code shows where it is, is missing or does more than \
                 return it; link that function in, and build it without instrumentation"
            ),
            Self::NoResult => "since the function returns nothing".to_owned(),
            Self::ResultDropped => {
                "since no caller is seen to use it, and the compiler may have dropped it".to_owned()
            }
            Self::ResultInMemory => format!(
                "since it is an object that is returned through a hidden pointer; say which part \
                 to read in a `fn {name}` line, such as `-> *i32` or `-> std::string`"
            ),
        }
    }
}

/// A type as a `fn` line spells it.
pub(super) fn spelling(value_type: &Type) -> String {
    use contractmon_core::contract::Leaf;
    let leaf = match value_type.leaf {
        Leaf::Unknown => "_".to_owned(),
        Leaf::Bool => "bool".to_owned(),
        Leaf::POINTER => "ptr".to_owned(),
        Leaf::Int { bytes, signed } => format!("{}{}", if signed { 'i' } else { 'u' }, bytes * 8),
        Leaf::Float => "f64".to_owned(),
        Leaf::CString => "str".to_owned(),
        Leaf::Slice => "slice".to_owned(),
        Leaf::StdString => "std::string".to_owned(),
        Leaf::Sql => "sql".to_owned(),
        Leaf::StatementSql => "sqlite3_sql".to_owned(),
    };
    value_type.loads.iter().rev().fold(leaf, |inner, offset| match offset {
        0 => format!("*{inner}"),
        ..0 => format!("*({inner} - {})", offset.unsigned_abs()),
        _ => format!("*({inner} + {offset})"),
    })
}
