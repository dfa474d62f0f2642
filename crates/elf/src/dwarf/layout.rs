//! Where a field lies in an object, and what type it has.

use contractmon_core::{contract::Leaf, text};

use super::{
    Dwarf, Entry, MAX_SCANNED_BYTES,
    parameters::{is_aggregate, leaf, members, parameters_of},
    passing::bytes_of,
};

/// Base classes and anonymous members nest this deep at most; a damaged file may hold a cycle.
const MAX_DEPTH: usize = 8;
/// The members that one search of a structure and its bases looks at.
const MAX_MEMBERS: usize = 1 << 14;

/// A field of a structure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    /// In bytes, from the start of the outermost structure.
    pub offset: i32,
    /// `None` unless it is an integer or a pointer.
    pub leaf: Option<Leaf>,
    /// The field holds an address.
    pub is_pointer: bool,
}

pub(super) fn is_pointer(value_type: &Entry) -> bool {
    matches!(
        value_type.tag(),
        gimli::DW_TAG_pointer_type
            | gimli::DW_TAG_reference_type
            | gimli::DW_TAG_rvalue_reference_type
    )
}

impl Dwarf {
    /// The type that an argument of the function at `address` points to; without `position`, its result.
    pub fn pointee(&self, address: u64, position: Option<usize>) -> Option<Entry<'_>> {
        let function = self.function_at(address).ok()??;
        let declared = function.follow(gimli::DW_AT_abstract_origin).unwrap_or(function);
        let pointer = match position {
            Some(position) => parameters_of(&declared).get(position)?.value_type()?,
            None => declared.value_type()?,
        };
        Some(pointer).filter(is_pointer)?.value_type()
    }

    /// The type of the global variable at `address`.
    pub fn global_type(&self, address: u64) -> Option<Entry<'_>> {
        let is_there = |entry: &Entry| {
            let location = entry.raw.attr_value(gimli::DW_AT_location)?.exprloc_value()?;
            let found = match location.operations(entry.unit.encoding()).next().ok()?? {
                gimli::Operation::Address { address } => address,
                gimli::Operation::AddressIndex { index } => {
                    self.sections.address(&entry.unit, index).ok()?
                }
                _ => return None,
            };
            Some(found == address)
        };
        self.find(&[gimli::DW_TAG_variable], |entry| is_there(entry) == Some(true))
            .next()?
            .value_type()
    }

    /// The first entry of each unit that is `wanted`.
    fn find(
        &self,
        tags: &[gimli::DwTag],
        wanted: impl Fn(&Entry) -> bool,
    ) -> impl Iterator<Item = Entry<'_>> {
        let mut scanned = 0;
        let within_limit = move |header: &&gimli::UnitHeader<_>| {
            scanned += header.length_including_self();
            scanned <= MAX_SCANNED_BYTES
        };
        self.units.iter().take_while(within_limit).filter_map(move |header| {
            let unit = std::sync::Arc::new(self.sections.unit(header.clone()).ok()?);
            let mut entries = unit.entries();
            while let Some(raw) = entries.next_dfs().ok()? {
                let entry =
                    tags.contains(&raw.tag()).then(|| Entry::new(self, unit.clone(), raw.clone()));
                if let Some(entry) = entry.filter(&wanted) {
                    return Some(entry);
                }
            }
            None
        })
    }
}

impl<'a> Entry<'a> {
    /// Follows `path` from this type. The error says what stood in the way.
    pub fn member(&self, path: &[String]) -> Result<Member, String> {
        let (mut current, mut offset) = (self.clone(), 0u64);
        for name in path {
            if is_pointer(&current) {
                return Err(format!("`{name}` lies behind a pointer, outside the object"));
            }
            let definitions = current.definitions();
            let Some(field) = definitions.iter().flat_map(|own| lookup(own, name)).next() else {
                let owner =
                    current.text(gimli::DW_AT_name).unwrap_or_else(|| "its type".to_owned());
                let near = definitions.first().and_then(|own| suggestion(own, name));
                let near = near.map_or_else(String::new, |near| format!("; {near}"));
                return Err(format!("{owner} has no field `{name}`{near}"));
            };
            let inner =
                field.offset.ok_or(format!("`{name}` is a bit-field, or in a virtual base"))?;
            (current, offset) = (field.value_type.clone(), offset.saturating_add(inner));
        }
        let is_number =
            matches!(current.tag(), gimli::DW_TAG_base_type | gimli::DW_TAG_enumeration_type);
        let leaf = if is_pointer(&current) { Leaf::POINTER } else { leaf(&current) };
        Ok(Member {
            offset: i32::try_from(offset).map_err(|_| "it lies over 2 GiB into the object")?,
            leaf: Some(leaf).filter(|leaf| {
                (is_number || is_pointer(&current)) && matches!(leaf, Leaf::Int { .. } | Leaf::Bool)
            }),
            is_pointer: is_pointer(&current),
        })
    }

    /// Itself, unless this unit only declares the type. Then they are those of other units, which
    /// in C need not be the same type.
    pub(super) fn definitions(&self) -> Vec<Entry<'a>> {
        const MAX_DEFINITIONS: usize = 8;
        if !self.raw.has_attr(gimli::DW_AT_declaration) {
            return vec![self.clone()];
        }
        let (name, scope) = (self.text(gimli::DW_AT_name), self.scope());
        let is_definition = |entry: &Entry| {
            !entry.raw.has_attr(gimli::DW_AT_declaration)
                && name.is_some()
                && entry.text(gimli::DW_AT_name) == name
                && entry.scope() == scope
        };
        let tags =
            [gimli::DW_TAG_structure_type, gimli::DW_TAG_class_type, gimli::DW_TAG_union_type];
        self.dwarf.find(&tags, is_definition).take(MAX_DEFINITIONS).collect()
    }
}

/// A member of a structure, or one of its bases.
pub(super) struct Field<'a> {
    /// Empty for a base or an anonymous member.
    pub(super) name: String,
    /// The name of the structure or base that declares it.
    pub(super) owner: String,
    /// `None` if it has no fixed byte offset.
    pub(super) offset: Option<u64>,
    pub(super) is_bit_field: bool,
    pub(super) entry: Entry<'a>,
    pub(super) value_type: Entry<'a>,
}

impl<'a> Field<'a> {
    pub(super) fn new(owner: &Entry, entry: Entry<'a>, value_type: Entry<'a>) -> Self {
        let is_bit_field = entry.raw.has_attr(gimli::DW_AT_bit_size);
        let offset = match entry.raw.has_attr(gimli::DW_AT_data_member_location) {
            _ if is_bit_field => None,
            true => {
                entry.number(gimli::DW_AT_data_member_location).or_else(|| added_offset(&entry))
            }
            false => Some(0),
        };
        let name = |entry: &Entry| entry.text(gimli::DW_AT_name).unwrap_or_default();
        Self { name: name(&entry), owner: name(owner), offset, is_bit_field, entry, value_type }
    }

    /// `Base::id` picks one of two bases, and Rust calls the fields of a tuple `__0` and so on.
    fn is_called(&self, wanted: &str) -> bool {
        match wanted.rsplit_once("::") {
            Some((owner, name)) => self.name == name && self.owner.split('<').next() == Some(owner),
            None if wanted.starts_with(|first: char| first.is_ascii_digit()) => {
                self.name.strip_prefix("__") == Some(wanted)
            }
            None => self.name == wanted,
        }
    }
}

/// DWARF 2 gives an offset as an expression that adds it. That of a virtual base does more.
fn added_offset(member: &Entry) -> Option<u64> {
    let expression = member.raw.attr_value(gimli::DW_AT_data_member_location)?.exprloc_value()?;
    let mut operations = expression.operations(member.unit.encoding());
    match (operations.next().ok()?, operations.next().ok()?) {
        (Some(gimli::Operation::PlusConstant { value }), None) => Some(value),
        _ => None,
    }
}

/// The fields that a name means in a structure. There are several if two bases have it.
pub(super) fn lookup<'a>(aggregate: &Entry<'a>, name: &str) -> Vec<Field<'a>> {
    gather(aggregate, Some(name), MAX_DEPTH, &mut { MAX_MEMBERS })
}

/// All the named fields of a structure, its own first.
pub(super) fn fields<'a>(aggregate: &Entry<'a>) -> Vec<Field<'a>> {
    gather(aggregate, None, MAX_DEPTH, &mut { MAX_MEMBERS })
}

fn gather<'a>(
    aggregate: &Entry<'a>,
    wanted: Option<&str>,
    depth: usize,
    budget: &mut usize,
) -> Vec<Field<'a>> {
    let all =
        members(aggregate).take(*budget).map(|(member, own)| Field::new(aggregate, member, own));
    let (unnamed, mut found): (Vec<_>, Vec<_>) = all.partition(|field| field.name.is_empty());
    *budget -= unnamed.len() + found.len();
    found.retain(|field| wanted.is_none_or(|wanted| field.is_called(wanted)));
    // A type's own fields hide those of its bases.
    if depth == 0 || wanted.is_some() && !found.is_empty() {
        return found;
    }
    for outer in unnamed.iter().filter(|outer| is_aggregate(&outer.value_type)) {
        let Some(inner) = outer.value_type.definitions().into_iter().next() else { continue };
        found.extend(gather(&inner, wanted, depth - 1, budget).into_iter().map(|field| Field {
            offset: outer.offset.zip(field.offset).map(|(base, own)| base.saturating_add(own)),
            ..field
        }));
    }
    found
}

fn suggestion(aggregate: &Entry, name: &str) -> Option<String> {
    text::suggestion(name, fields(aggregate).iter().map(|field| &field.name))
}

/// The fields that a name which the structure lacks may be meant for, or else its first few.
pub(super) fn nearest(aggregate: &Entry, name: &str) -> String {
    const SHOWN: usize = 12;
    suggestion(aggregate, name).unwrap_or_else(|| {
        let all = fields(aggregate);
        let names: Vec<_> = all.iter().take(SHOWN).map(|field| &*field.name).collect();
        let more = if all.len() > SHOWN { " and more" } else { "" };
        match names.is_empty() {
            true => "it has no fields that can be named".to_owned(),
            false => format!("its fields are {}{more}", text::printable(&names.join(", "))),
        }
    })
}

/// The type of a parameter, member or pointer, much as the source spells it, in backquotes.
pub(super) fn type_name(holder: &Entry) -> String {
    let mut suffix = String::new();
    let mut current = holder.clone();
    let mut name = "void".to_owned();
    for _ in 0..MAX_DEPTH {
        let Some(next) = current.origins().find_map(|own| own.follow(gimli::DW_AT_type)) else {
            break;
        };
        current = next.follow(gimli::DW_AT_signature).unwrap_or(next);
        if let Some(own) = current.text(gimli::DW_AT_name) {
            name = if own.starts_with("basic_string<char,") { "string".to_owned() } else { own };
            break;
        }
        match current.tag() {
            gimli::DW_TAG_pointer_type => suffix.insert_str(0, " *"),
            _ if is_pointer(&current) => suffix.insert_str(0, " &"),
            gimli::DW_TAG_array_type => {
                let element = current.value_type().map_or(1, |own| bytes_of(&own).max(1));
                suffix.insert_str(0, &format!("[{}]", bytes_of(&current) / element));
            }
            gimli::DW_TAG_const_type
            | gimli::DW_TAG_volatile_type
            | gimli::DW_TAG_restrict_type
            | gimli::DW_TAG_atomic_type => {}
            _ => {
                name = "(unnamed)".to_owned();
                break;
            }
        }
    }
    format!("`{}{suffix}`", text::printable(&name))
}
