//! Debug information: source lines, inlined copies, and where arguments are passed.

pub(crate) mod constants;
mod copies;
mod entry;
mod fields;
mod function;
mod layout;
mod library_types;
mod location;
mod parameters;
pub(crate) mod passing;

use std::{
    collections::HashMap,
    fs::File,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use contractmon_core::{contract::demangle, trace::Location};
use gimli::{AttributeValue, EndianArcSlice, LittleEndian};
use object::{Object, ObjectSection, ReadCache};

pub use copies::InlinedCode;
pub(crate) use entry::Detached;
pub use entry::Entry;
pub use fields::FieldError;
pub(crate) use fields::{Content, FieldWay};
pub(crate) use function::{Described, Formal, Returned, Route, Shape};
pub use layout::Member;
pub(crate) use location::{Address, FrameBase, Spot, Stretch};
pub(crate) use parameters::is_aggregate;
pub use parameters::{Parameter, Prototype, Word};
pub(crate) use passing::Dialect;

use super::elf;
pub use crate::arch::convention::Allocator;

type Reader = EndianArcSlice<LittleEndian>;

/// A compressed section may claim any size.
const MAX_SECTION_BYTES: u64 = 2 << 30;
/// Reading every entry of more than this would hold up an attach for seconds.
const MAX_SCANNED_BYTES: usize = 128 << 20;

/// One file's debug information, read into memory.
pub struct Dwarf {
    sections: Arc<gimli::Dwarf<Reader>>,
    units: Vec<gimli::UnitHeader<Reader>>,
    /// The types that `-fdebug-types-section` moves into units of their own.
    types: HashMap<gimli::DebugTypeSignature, (gimli::UnitHeader<Reader>, gimli::UnitOffset)>,
    lines: Mutex<addr2line::Context<Reader>>,
}

/// A place where the compiler copied a function's body in place of a call.
#[derive(Clone, Debug)]
pub struct Inlined {
    /// The function that was copied.
    pub function: String,
    /// The call that the copy replaced.
    pub location: Location,
}

impl Dwarf {
    pub(super) fn load(file: &File) -> Result<Option<Self>, String> {
        let cache = ReadCache::new(file);
        let elf = elf::open(&cache)?;
        if elf.section_by_name(".debug_info").is_none() {
            return Ok(None);
        }
        let sections = Arc::new(gimli::Dwarf::load(|id| {
            let Some(section) = elf.section_by_name(id.name()) else {
                return Ok(Reader::new(Arc::new([]), LittleEndian));
            };
            let failed = |error: object::Error| format!("{}: {error}", id.name());
            let stored = section.compressed_data().map_err(failed)?;
            if stored.uncompressed_size > MAX_SECTION_BYTES {
                return Err(format!("{} is over 2 GiB", id.name()));
            }
            Ok(Reader::new(Arc::from(&*stored.decompress().map_err(failed)?), LittleEndian))
        })?);
        let mut units = Vec::new();
        let mut headers = sections.units();
        while let Some(header) = headers.next().map_err(|error| error.to_string())? {
            units.push(header);
        }
        let mut before_version_5 = sections.type_units();
        let type_units = std::iter::from_fn(|| before_version_5.next().ok()?);
        let types =
            units.iter().cloned().chain(type_units).filter_map(|header| match header.type_() {
                gimli::UnitType::Type { type_signature, type_offset } => {
                    Some((type_signature, (header, type_offset)))
                }
                _ => None,
            });
        let types = types.collect();
        let lines = addr2line::Context::from_arc_dwarf(sections.clone())
            .map_err(|error| error.to_string())?;
        Ok(Some(Self { sections, units, types, lines: Mutex::new(lines) }))
    }

    fn lines(&self) -> MutexGuard<'_, addr2line::Context<Reader>> {
        self.lines.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The innermost line that is not in a system header: users cannot put a lock in those.
    pub(super) fn locate(&self, address: u64) -> Option<Location> {
        let lines = self.lines();
        let mut frames = lines.find_frames(address).skip_all_loads().ok()?;
        let mut found = None;
        while let Ok(Some(frame)) = frames.next() {
            let file = frame.location.as_ref().and_then(|location| location.file);
            found = Some(Location {
                function: frame
                    .function
                    .as_ref()
                    .and_then(|function| Some(demangle(&function.raw_name().ok()?))),
                file: file.map(str::to_owned),
                line: frame.location.as_ref().and_then(|location| location.line),
                address: None,
            });
            if !file.is_some_and(|file| {
                file.starts_with("/rustc/")
                    || file.starts_with("/usr/") && file.contains("/include/")
            }) {
                break;
            }
        }
        found
    }

    /// As much as is known of `address`, then of each call that it was inlined at.
    pub(super) fn places(&self, address: u64) -> Vec<Location> {
        let lines = self.lines();
        let Ok(mut frames) = lines.find_frames(address).skip_all_loads() else { return Vec::new() };
        let places = std::iter::from_fn(|| frames.next().ok()?).map(|frame| Location {
            function: frame.function.and_then(|name| Some(demangle(&name.raw_name().ok()?))),
            file: frame.location.as_ref().and_then(|place| place.file).map(str::to_owned),
            line: frame.location.and_then(|place| place.line),
            address: None,
        });
        places.collect()
    }

    /// The function and line of `address`, then those of each call that it was inlined at.
    pub fn inline_stack(&self, address: u64) -> Vec<(String, Option<String>, Option<u32>)> {
        let lines = self.lines();
        let Ok(mut frames) = lines.find_frames(address).skip_all_loads() else { return Vec::new() };
        let described = std::iter::from_fn(|| frames.next().ok()?).filter_map(|frame| {
            let (function, place) = (frame.function?, frame.location?);
            Some((demangle(&function.raw_name().ok()?), place.file.map(str::to_owned), place.line))
        });
        described.collect()
    }

    /// The entry of the function whose code starts at `address`.
    pub fn function_at(&self, address: u64) -> gimli::Result<Option<Entry<'_>>> {
        let header = self
            .lines()
            .find_dwarf_and_unit(address)
            .skip_all_loads()
            .map(|unit| unit.header.clone());
        let Some(header) = header else { return Ok(None) };
        let unit = Arc::new(self.sections.unit(header)?);
        let mut entries = unit.entries();
        while let Some(entry) = entries.next_dfs()? {
            if entry.tag() == gimli::DW_TAG_subprogram {
                let mut ranges = self.sections.die_ranges(&unit, entry)?;
                while let Some(range) = ranges.next()? {
                    if range.begin == address {
                        return Ok(Some(Entry::new(self, unit.clone(), entry.clone())));
                    }
                }
            }
        }
        Ok(None)
    }

    /// Every inlined copy of the functions for whose symbols `wanted` gives a name.
    pub fn inlined(&self, wanted: impl Fn(&str) -> Option<String>) -> gimli::Result<Vec<Inlined>> {
        let mut found = Vec::new();
        let mut scanned = 0;
        for header in &self.units {
            scanned += header.length_including_self();
            if scanned > MAX_SCANNED_BYTES {
                break;
            }
            let unit = Arc::new(self.sections.unit(header.clone())?);
            let mut names = HashMap::new();
            let mut entries = unit.entries();
            while let Some(raw) = entries.next_dfs()? {
                if raw.tag() != gimli::DW_TAG_inlined_subroutine {
                    continue;
                }
                let origin = match raw.attr_value(gimli::DW_AT_abstract_origin) {
                    Some(AttributeValue::UnitRef(offset)) => (true, offset.0),
                    Some(AttributeValue::DebugInfoRef(offset)) => (false, offset.0),
                    _ => continue,
                };
                let entry = || Entry::new(self, unit.clone(), raw.clone());
                let name = names.entry(origin).or_insert_with(|| wanted(&entry().symbol_name()?));
                if let Some(name) = name {
                    found.push(Inlined {
                        function: name.clone(),
                        location: entry().call_location(),
                    });
                }
            }
        }
        Ok(found)
    }
}
