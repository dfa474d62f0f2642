//! The types of `fn` lines: how to read a value.

use crate::value::Value;

/// The types in an `fn` line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signature {
    /// In order.
    pub parameters: Vec<Type>,
    /// [`Leaf::Unknown`] if the line gives none.
    pub result: Type,
}

/// How to get from an argument or result to the value that is compared.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Type {
    /// For each `*`, outermost first: the offset added before the load.
    pub loads: Vec<i32>,
    /// What is found after the loads.
    pub leaf: Leaf,
}

/// The type of a value itself, after any pointers to it have been followed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Leaf {
    /// `_`: whatever DWARF says, or else the whole register.
    #[default]
    Unknown,
    /// One byte, compared as 0 or 1.
    Bool,
    /// An integer or a pointer.
    Int {
        /// 1, 2, 4 or 8.
        bytes: u8,
        /// Whether it is extended by its sign.
        signed: bool,
    },
    /// Passed outside the integer registers, and never read.
    Float,
    /// `str`: NUL-terminated.
    CString,
    /// `slice`: a pointer and then a length.
    Slice,
    /// A pointer to libstdc++'s `std::string`.
    StdString,
    /// `sql`: NUL-terminated SQL, read as its [verbs](super::sql::verbs).
    Sql,
    /// `sqlite3_sql`: no argument, but the SQL of the prepared statement that is the first.
    StatementSql,
}

const fn int(bytes: u8, signed: bool) -> Leaf {
    Leaf::Int { bytes, signed }
}

impl Leaf {
    /// `ptr`.
    pub const POINTER: Self = int(8, false);

    pub(super) const SPELLINGS: [(&str, Self); 20] = [
        ("_", Self::Unknown),
        ("ptr", Self::POINTER),
        ("bool", Self::Bool),
        ("i8", int(1, true)),
        ("i16", int(2, true)),
        ("i32", int(4, true)),
        ("i64", int(8, true)),
        ("isize", int(8, true)),
        ("u8", int(1, false)),
        ("u16", int(2, false)),
        ("u32", int(4, false)),
        ("u64", int(8, false)),
        ("usize", int(8, false)),
        ("f32", Self::Float),
        ("f64", Self::Float),
        ("str", Self::CString),
        ("slice", Self::Slice),
        ("std::string", Self::StdString),
        ("sql", Self::Sql),
        ("sqlite3_sql", Self::StatementSql),
    ];

    /// Whether it is a string of any kind.
    pub fn is_text(self) -> bool {
        matches!(self, Self::CString | Self::Slice | Self::StdString) || self.is_sql()
    }

    /// Whether it is SQL, of which only the verbs are kept.
    pub fn is_sql(self) -> bool {
        matches!(self, Self::Sql | Self::StatementSql)
    }

    /// How many bytes of its register count.
    pub fn bytes(self) -> u8 {
        match self {
            Self::Bool => 1,
            Self::Int { bytes, .. } => bytes,
            _ => 8,
        }
    }

    /// Drops what the rest of the register held.
    pub fn narrow(self, raw: u64) -> u64 {
        let unused = 64 - 8 * u32::from(self.bytes());
        match self {
            Self::Bool => u64::from(raw as u8 != 0),
            Self::Int { signed: true, .. } => {
                ((raw << unused).cast_signed() >> unused).cast_unsigned()
            }
            _ => raw << unused >> unused,
        }
    }

    /// As [`narrow`](Self::narrow), for a value that may not be an integer.
    pub fn narrow_value(self, value: &mut Value) {
        if let Value::Int(raw) = value {
            *raw = self.narrow(*raw);
        }
    }
}
