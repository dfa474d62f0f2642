//! An argument, a result or the identity of a lock.

use std::{
    fmt,
    hash::{Hash, Hasher},
    sync::Arc,
};

/// A value read from the watched program.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Value {
    /// Could not be read. It matches nothing but `_`.
    #[default]
    Unreadable,
    /// Negative numbers are held in two's complement.
    Int(u64),
    /// A string, compared by its content.
    // A thin pointer keeps a value at 16 bytes.
    Text(Arc<String>),
}

impl Value {
    /// A [`Text`](Self::Text) with this content.
    pub fn text(text: impl Into<String>) -> Self {
        Self::Text(Arc::new(text.into()))
    }

    /// Roughly the memory that it keeps alive.
    pub fn heap_bytes(&self) -> usize {
        if let Self::Text(text) = self { text.len() + 2 * size_of::<String>() } else { 0 }
    }

    /// Text for any bytes, such that different bytes never give the same text.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok(text) if !text.starts_with(char::REPLACEMENT_CHARACTER) => Self::text(text),
            _ => Self::text(format!("\u{fffd}{}", bytes.escape_ascii())),
        }
    }
}

/// Nearly all keys are integers, which then take one step.
impl Hash for Value {
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        match self {
            Self::Int(int) => hasher.write_u64(*int),
            Self::Text(text) => hash_text(text, hasher),
            Self::Unreadable => {}
        }
    }
}

#[inline(never)]
fn hash_text(text: &str, hasher: &mut impl Hasher) {
    text.hash(hasher);
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const LOOKS_LIKE_AN_ADDRESS: i64 = 1 << 22;
        match self {
            Self::Unreadable => out.write_str("?"),
            Self::Int(int) if int.cast_signed() >= LOOKS_LIKE_AN_ADDRESS => write!(out, "{int:#x}"),
            Self::Int(int) => write!(out, "{}", int.cast_signed()),
            Self::Text(text) => write!(out, "{text:?}"),
        }
    }
}

impl serde::Serialize for Value {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Unreadable => serializer.serialize_none(),
            Self::Int(int) => serializer.serialize_i64(int.cast_signed()),
            Self::Text(text) => serializer.serialize_str(text),
        }
    }
}

impl<'de> serde::Deserialize<'de> for Value {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl serde::de::Visitor<'_> for Visitor {
            type Value = Value;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("a 64-bit integer, a string or null")
            }

            fn visit_u64<E>(self, int: u64) -> Result<Value, E> {
                Ok(Value::Int(int))
            }

            fn visit_i64<E>(self, int: i64) -> Result<Value, E> {
                Ok(Value::Int(int.cast_unsigned()))
            }

            fn visit_bool<E>(self, truth: bool) -> Result<Value, E> {
                Ok(Value::Int(truth.into()))
            }

            fn visit_str<E>(self, text: &str) -> Result<Value, E> {
                Ok(Value::text(text))
            }

            fn visit_unit<E>(self) -> Result<Value, E> {
                Ok(Value::Unreadable)
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}
