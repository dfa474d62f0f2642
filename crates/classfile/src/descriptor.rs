//! Field and method descriptors, taken apart without copying their text.

use std::fmt;

use crate::Kind;

/// A Java type. It displays as the source spells it: `int`, `java.lang.String[]`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Type<'a> {
    /// The result of a method that has none.
    #[default]
    Void,
    /// `boolean`.
    Boolean,
    /// `byte`.
    Byte,
    /// `char`.
    Char,
    /// `short`.
    Short,
    /// `int`.
    Int,
    /// `long`.
    Long,
    /// `float`.
    Float,
    /// `double`.
    Double,
    /// A class, with slashes in its name. [`Type::class_name`] gives it with dots.
    Object(&'a str),
    /// An array, with the descriptor of its elements.
    Array(&'a str),
}

impl<'a> Type<'a> {
    /// Reads a field descriptor, or `V`.
    pub fn parse(descriptor: &'a str) -> Option<Self> {
        Self::split_first(descriptor).and_then(|(ty, rest)| rest.is_empty().then_some(ty))
    }

    fn split_first(text: &'a str) -> Option<(Self, &'a str)> {
        let rest = text.get(1..)?;
        let primitive = match text.as_bytes()[0] {
            b'V' => Self::Void,
            b'Z' => Self::Boolean,
            b'B' => Self::Byte,
            b'C' => Self::Char,
            b'S' => Self::Short,
            b'I' => Self::Int,
            b'J' => Self::Long,
            b'F' => Self::Float,
            b'D' => Self::Double,
            b'L' => return rest.split_once(';').map(|(name, rest)| (Self::Object(name), rest)),
            b'[' => {
                let innermost = rest.trim_start_matches('[');
                let (element, after) = Self::split_first(innermost)?;
                let is_legal = element != Self::Void && rest.len() - innermost.len() < 255;
                return is_legal.then_some((Self::Array(&rest[..rest.len() - after.len()]), after));
            }
            _ => return None,
        };
        Some((primitive, rest))
    }

    /// How the JVM holds a value of this type. `void` has no values.
    pub fn kind(self) -> Option<Kind> {
        Some(match self {
            Self::Void => return None,
            Self::Boolean | Self::Byte | Self::Char | Self::Short | Self::Int => Kind::Int,
            Self::Long => Kind::Long,
            Self::Float => Kind::Float,
            Self::Double => Kind::Double,
            Self::Object(_) | Self::Array(_) => Kind::Reference,
        })
    }

    /// How many local slots, or slots of the operand stack, a value takes.
    pub fn slots(self) -> usize {
        self.kind().map_or(0, Kind::slots)
    }

    /// The binary name, if it is a class.
    pub fn class_name(self) -> Option<String> {
        match self {
            Self::Object(name) => Some(name.replace('/', ".")),
            _ => None,
        }
    }

    /// The type of the elements, if it is an array.
    pub fn element(self) -> Option<Self> {
        match self {
            Self::Array(element) => Self::parse(element),
            _ => None,
        }
    }
}

impl fmt::Display for Type<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Void => "void",
            Self::Boolean => "boolean",
            Self::Byte => "byte",
            Self::Char => "char",
            Self::Short => "short",
            Self::Int => "int",
            Self::Long => "long",
            Self::Float => "float",
            Self::Double => "double",
            Self::Object(name) => return f.write_str(&name.replace('/', ".")),
            Self::Array(_) => return write!(f, "{}[]", self.element().unwrap_or_default()),
        })
    }
}

/// The parameter and result types of a method.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Signature<'a> {
    /// The parameters, without the receiver.
    pub parameters: Vec<Type<'a>>,
    /// The result.
    pub result: Type<'a>,
}

impl<'a> Signature<'a> {
    /// Reads a method descriptor.
    pub fn parse(descriptor: &'a str) -> Option<Self> {
        let mut rest = descriptor.strip_prefix('(')?;
        let mut parameters = Vec::new();
        loop {
            if let Some(result) = rest.strip_prefix(')') {
                return Some(Self { parameters, result: Type::parse(result)? });
            }
            let (parameter, after) = Type::split_first(rest).filter(|(ty, _)| *ty != Type::Void)?;
            parameters.push(parameter);
            rest = after;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_method_descriptor_reads_as_the_source_spells_it() {
        let signature = Signature::parse("(J[[ILjava/util/Map$Entry;)[Ljava/lang/String;").unwrap();
        let spelled: Vec<_> = signature.parameters.iter().map(Type::to_string).collect();
        assert_eq!(spelled, ["long", "int[][]", "java.util.Map$Entry"]);
        assert_eq!(signature.result.to_string(), "java.lang.String[]");
    }

    #[test]
    fn malformed_descriptors_are_refused() {
        for descriptor in ["", "(", "()", "(V)V", "(Lx)V", "()[V", "()II", "(é)V", "()["] {
            assert_eq!(Signature::parse(descriptor), None, "{descriptor}");
        }
    }
}
