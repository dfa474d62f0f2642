//! What a calling convention needs to know of a type: its size, the numbers in it, and whether
//! C++ may copy it freely.

use contractmon_core::contract::Leaf;

use super::{
    Entry,
    parameters::{is_aggregate, leaf, members, parameters_of},
};

/// Bounds the walk through nested members, which may be a cycle in a damaged file.
const MAX_MEMBERS: usize = 256;

/// Which compiler made a unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Dialect {
    Rust,
    Gcc,
    /// Taken to be Clang, or another that is built on LLVM.
    Other,
}

impl Dialect {
    /// `None` for assembly, whose debug information knows of no parameters.
    pub(crate) fn of(unit: &Entry) -> Option<Self> {
        let producer = unit.text(gimli::DW_AT_producer).unwrap_or_default();
        match unit.number(gimli::DW_AT_language).map(|language| gimli::DwLang(language as u16)) {
            Some(gimli::DW_LANG_Mips_Assembler) => None,
            Some(gimli::DW_LANG_Rust) => Some(Self::Rust),
            _ if producer.starts_with("GNU") => Some(Self::Gcc),
            _ => Some(Self::Other),
        }
    }
}

/// How a value is passed. `alignment` is the value's on the stack, where it goes once registers run
/// out. It is `None` where compilers disagree.
#[derive(Clone, Copy)]
pub(crate) enum Passing {
    Registers {
        integers: usize,
        vectors: usize,
        alignment: Option<u64>,
    },
    Stack {
        words: usize,
        alignment: Option<u64>,
    },
    /// The caller passes the address of a copy.
    Address,
    /// The type is not described well enough to tell.
    Unknown,
}

impl Passing {
    pub(super) const WORD: Self = Self::Registers { integers: 1, vectors: 0, alignment: Some(8) };
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Class {
    Integer,
    Float,
    /// Fills a vector register by itself.
    Vector,
    LongDouble,
}

/// A number somewhere inside a value.
pub(crate) struct Scalar {
    pub(crate) offset: u64,
    pub(crate) bytes: u64,
    pub(crate) alignment: u64,
    pub(crate) class: Class,
}

/// Whether one integer fills the type, as in a wrapper or in Rust's `Option<&T>`.
pub(crate) fn is_one_integer(value_type: &Entry) -> bool {
    let bytes = bytes_of(value_type);
    let fills = |scalar: &Scalar| scalar.class == Class::Integer && scalar.bytes == bytes;
    bytes <= 8 && scalars(value_type).is_some_and(|scalars| scalars.iter().all(fills))
}

pub(crate) fn holds_float(value_type: &Entry) -> bool {
    scalars(value_type).is_none_or(|all| all.iter().any(|scalar| scalar.class != Class::Integer))
}

pub(crate) fn is_only_declared(aggregate: &Entry) -> bool {
    let is_string =
        || aggregate.text(gimli::DW_AT_name).is_some_and(|name| name.starts_with("basic_string<"));
    aggregate.raw.has_attr(gimli::DW_AT_declaration) && !is_string()
}

pub(crate) fn bytes_of(value_type: &Entry) -> u64 {
    let (element, count) = elements_of(value_type);
    let is_method_pointer = || {
        element.tag() == gimli::DW_TAG_ptr_to_member_type
            && element.value_type().is_some_and(|to| to.tag() == gimli::DW_TAG_subroutine_type)
    };
    let bytes = element.number(gimli::DW_AT_byte_size);
    bytes.unwrap_or_else(|| if is_method_pointer() { 16 } else { 8 }).saturating_mul(count)
}

/// An array's innermost element type and how many it holds. Any other type is one of itself.
fn elements_of<'a>(value_type: &Entry<'a>) -> (Entry<'a>, u64) {
    const MAX_DIMENSIONS: usize = 8;
    let (mut element, mut count) = (value_type.clone(), 1u64);
    for _ in 0..MAX_DIMENSIONS {
        let is_array = element.tag() == gimli::DW_TAG_array_type;
        let Some(inner) = is_array.then(|| element.value_type()).flatten() else { break };
        for range in element.children() {
            let by_bound = || Some(range.number(gimli::DW_AT_upper_bound)?.wrapping_add(1));
            count = count
                .saturating_mul(range.number(gimli::DW_AT_count).or_else(by_bound).unwrap_or(0));
        }
        element = inner;
    }
    (element, count)
}

/// `None` if there are too many to look at.
pub(crate) fn scalars(value_type: &Entry) -> Option<Vec<Scalar>> {
    let mut found = Vec::new();
    add_scalars(value_type, 0, &mut found, &mut { MAX_MEMBERS })?;
    Some(found)
}

fn add_scalars(
    value_type: &Entry,
    offset: u64,
    found: &mut Vec<Scalar>,
    budget: &mut usize,
) -> Option<()> {
    *budget = budget.checked_sub(1)?;
    let bytes = bytes_of(value_type);
    if value_type.raw.has_attr(gimli::DW_AT_GNU_vector) {
        found.push(Scalar { offset, bytes, alignment: bytes.max(1), class: Class::Vector });
    } else if value_type.tag() == gimli::DW_TAG_array_type {
        let (element, count) = elements_of(value_type);
        // An array of more than 16 goes in memory, whatever the rest holds.
        for index in 0..count.min(16) {
            let inner = offset.saturating_add(index.saturating_mul(bytes_of(&element)));
            add_scalars(&element, inner, found, budget)?;
        }
    } else if is_aggregate(value_type)
        || matches!(value_type.tag(), gimli::DW_TAG_variant_part | gimli::DW_TAG_variant)
    {
        for (member, member_type) in members(value_type) {
            let start = member.number(gimli::DW_AT_data_member_location).unwrap_or(0);
            let offset = offset.saturating_add(start);
            if let Some(bits) = member.number(gimli::DW_AT_bit_size) {
                let first_bit = member.number(gimli::DW_AT_data_bit_offset).unwrap_or(0);
                let offset = offset.saturating_add(first_bit / 8);
                found.push(Scalar {
                    offset,
                    bytes: bits.div_ceil(8),
                    alignment: 1,
                    class: Class::Integer,
                });
            } else {
                add_scalars(&member_type, offset, found, budget)?;
            }
        }
        // The cases of a Rust enum.
        for part in value_type.children() {
            if matches!(part.tag(), gimli::DW_TAG_variant_part | gimli::DW_TAG_variant) {
                add_scalars(&part, offset, found, budget)?;
            }
        }
    } else if bytes > 0 {
        let name = value_type.text(gimli::DW_AT_name).unwrap_or_default();
        let is_complex =
            value_type.number(gimli::DW_AT_encoding) == Some(gimli::DW_ATE_complex_float.0.into());
        let part = if is_complex { bytes / 2 } else { bytes };
        let class = match leaf(value_type) {
            Leaf::Float if part < 16 => Class::Float,
            Leaf::Float if name.contains("128") && !is_complex => Class::Vector,
            Leaf::Float => Class::LongDouble,
            _ => Class::Integer,
        };
        let is_method_pointer = value_type.tag() == gimli::DW_TAG_ptr_to_member_type;
        let alignment = part.clamp(1, if is_method_pointer { 8 } else { 16 });
        found.push(Scalar { offset, bytes, alignment, class });
    }
    Some(())
}

/// C++ passes an object by address if copying or destroying it runs code, or it cannot be copied.
pub(crate) fn is_passed_by_address(aggregate: &Entry) -> bool {
    has_lifetime_code(aggregate, &mut { MAX_MEMBERS })
}

fn has_lifetime_code(aggregate: &Entry, budget: &mut usize) -> bool {
    if let Some(convention) = aggregate.number(gimli::DW_AT_calling_convention) {
        return convention == u64::from(gimli::DW_CC_pass_by_reference.0);
    }
    let own_name = aggregate.text(gimli::DW_AT_name).unwrap_or_default();
    let children = aggregate.children();
    let methods = || children.iter().filter(|child| child.tag() == gimli::DW_TAG_subprogram);
    let name = |method: &Entry| method.text(gimli::DW_AT_name).unwrap_or_default();
    // The kind of reference by which a method takes another object of the class.
    let takes_own = |method: &Entry| {
        let [_, source] = &parameters_of(method)[..] else { return None };
        let reference =
            source.value_type().filter(|own| own.tag() != gimli::DW_TAG_pointer_type)?;
        reference.value_type()?.is(aggregate).then(|| reference.tag())
    };
    let copiers: Vec<_> = methods()
        .filter(|method| {
            own_name.split('<').next() == Some(&name(method)) && takes_own(method).is_some()
        })
        .collect();
    let is_deleted = |method: &Entry| method.raw.has_attr(gimli::DW_AT_deleted);
    // One that is defaulted outside its class counts as written by hand.
    let is_written = |method: &Entry| {
        !method.raw.has_attr(gimli::DW_AT_artificial)
            && !is_deleted(method)
            && method.number(gimli::DW_AT_defaulted) != Some(gimli::DW_DEFAULTED_in_class.0.into())
    };
    let cannot_be_copied = if copiers.is_empty() {
        // Declaring a move assignment deletes the implicit copy.
        methods().any(|method| {
            name(method) == "operator="
                && !method.raw.has_attr(gimli::DW_AT_artificial)
                && takes_own(method) == Some(gimli::DW_TAG_rvalue_reference_type)
        })
    } else {
        copiers.iter().all(|method| is_deleted(method))
    };
    aggregate.raw.has_attr(gimli::DW_AT_declaration)
        || cannot_be_copied
        || copiers.iter().any(|method| is_written(method))
        || methods().any(|method| name(method).starts_with('~') && is_written(method))
        || children.iter().any(|child| child.raw.has_attr(gimli::DW_AT_virtuality))
        || members(aggregate).any(|(_, member_type)| {
            *budget = budget.saturating_sub(1);
            let (element, _) = elements_of(&member_type);
            *budget > 0 && is_aggregate(&element) && has_lifetime_code(&element, budget)
        })
}
