//! What is known of the types of the C++ and Rust standard libraries: strings and smart pointers.

use super::{
    Entry,
    layout::{self, Field},
    parameters::{is_aggregate, members},
    passing::{bytes_of, is_one_integer},
};

/// Empty classes nest this deep at most; a damaged file may hold a cycle.
const MAX_DEPTH: usize = 4;

/// Templates that stand for what they hold, each with the member that leads there. With none, it is
/// the only member that takes room.
const HOLDERS: [(&str, Option<&str>); 14] = [
    ("unique_ptr", None),
    ("shared_ptr", Some("_M_ptr")),
    ("reference_wrapper", None),
    ("atomic", None),
    ("Arc", Some("ptr")),
    ("ArcInner", Some("data")),
    ("Rc", Some("ptr")),
    ("RcInner", Some("value")),
    ("NonNull", None),
    ("Pin", None),
    ("AtomicPtr", None),
    ("Cell", None),
    ("UnsafeCell", None),
    ("ManuallyDrop", None),
];

fn name_of(entry: &Entry) -> String {
    entry.text(gimli::DW_AT_name).unwrap_or_default()
}

/// Whether the type belongs to a standard library.
pub(super) fn is_standard(aggregate: &Entry) -> bool {
    aggregate.scope().first().is_some_and(|first| matches!(&**first, "std" | "core" | "alloc"))
}

/// The member that leads to what a smart pointer or a cell holds.
pub(super) fn held<'a>(aggregate: &Entry<'a>) -> Option<Field<'a>> {
    let name = name_of(aggregate);
    let template = name.split_once('<')?.0;
    let &(_, member) = HOLDERS.iter().find(|(known, _)| *known == template)?;
    match member {
        _ if !is_standard(aggregate) => None,
        Some(member) => {
            layout::lookup(aggregate, member).into_iter().find(|own| own.offset.is_some())
        }
        None => wrapped(aggregate),
    }
}

/// What is in the `Some` of a Rust `Option` whose `None` is a null pointer.
pub(super) fn optional_pointer<'a>(aggregate: &Entry<'a>) -> Option<Field<'a>> {
    if !name_of(aggregate).starts_with("Option<")
        || bytes_of(aggregate) != 8
        || !is_one_integer(aggregate)
    {
        return None;
    }
    let some = aggregate.children().into_iter().find(|child| name_of(child) == "Some")?;
    wrapped(&some)
}

/// The one member that fills a structure, as in an atomic, a `unique_ptr` or a Rust newtype.
pub(super) fn wrapped<'a>(aggregate: &Entry<'a>) -> Option<Field<'a>> {
    let mut filled = members(aggregate).filter(|(_, own)| !is_empty(own, MAX_DEPTH));
    let (member, value_type) = filled.next().filter(|_| filled.next().is_none())?;
    let field = Field::new(aggregate, member, value_type);
    // A pointer to a table of virtual functions is the same in every object of a class.
    (field.offset == Some(0) && !field.name.starts_with("_vptr")).then_some(field)
}

/// Whether it is a Rust enum with data.
pub(super) fn has_variants(aggregate: &Entry) -> bool {
    aggregate.children().iter().any(|child| child.tag() == gimli::DW_TAG_variant_part)
}

/// An empty class has a size of 1 in C++, and `PhantomData` has none in Rust.
fn is_empty(value_type: &Entry, depth: usize) -> bool {
    const MAX_BASES: usize = 4;
    let has_only_empty_members = || {
        let mut each = members(value_type).enumerate();
        each.all(|(index, (_, own))| index < MAX_BASES && is_empty(&own, depth - 1))
    };
    match bytes_of(value_type) {
        _ if !is_aggregate(value_type) || depth == 0 => false,
        0 => true,
        1 => !has_variants(value_type) && has_only_empty_members(),
        _ => false,
    }
}

/// Where a string object keeps the address and the number of its bytes.
pub(super) struct Counted {
    pub(super) address: i32,
    pub(super) length: i32,
}

/// `None` unless it is a string whose layout is known.
pub(super) fn counted_string(aggregate: &Entry) -> Option<Counted> {
    let offset = |path: &str| {
        let path: Vec<_> = path.split('.').map(str::to_owned).collect();
        Some(aggregate.member(&path).ok()?.offset)
    };
    let pair =
        |address, length| Some(Counted { address: offset(address)?, length: offset(length)? });
    match name_of(aggregate).split(',').next()? {
        // libstdc++ may keep the definition to itself. Its older layout is in another namespace.
        "basic_string<char" => {
            (aggregate.scope() == ["std", "__cxx11"]).then_some(Counted { address: 0, length: 8 })
        }
        "basic_string_view<char" => pair("_M_str", "_M_len"),
        "&str" | "&mut str" | "alloc::boxed::Box<str" => pair("data_ptr", "length"),
        "String" if is_standard(aggregate) => {
            pair("vec.buf.inner.ptr", "vec.len").or_else(|| pair("vec.buf.ptr", "vec.len"))
        }
        _ => None,
    }
}
