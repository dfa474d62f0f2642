//! Tells two names that an author gave to one function from two functions that a tool merged.

use gimli::{EndianSlice, LittleEndian, SectionId};
use object::{Object, ObjectSection, ObjectSymbol, ReadCache};

use super::open;
use crate::{Binary, Symbol, runtime};

impl Binary {
    /// Whether two of its symbols are names for one function. A compiler or linker that finds two
    /// functions with the same code gives them one address too, but they mean different things.
    pub fn are_aliases(&self, one: &Symbol, other: &Symbol) -> bool {
        let names = [&*one.name, &*other.name];
        if one.address != other.address || !names.iter().all(|name| is_plain(name)) {
            return false;
        }
        if runtime::is_c_library(self) {
            return true;
        }
        match self.count_in_source(names) {
            Some(count @ 1..) => count == 1,
            // Linkers leave exported functions apart unless they are forced, and aliases are often weak.
            _ => {
                one.is_exported && other.is_exported && !self.has_interpreter
                    || self.has_weak(names)
            }
        }
    }

    fn has_weak(&self, names: [&str; 2]) -> bool {
        let cache = ReadCache::new(&self.file);
        open(&cache).is_ok_and(|elf| {
            let mut weak = elf.symbols().chain(elf.dynamic_symbols()).filter(ObjectSymbol::is_weak);
            weak.any(|symbol| symbol.name().is_ok_and(|name| names.contains(&name)))
        })
    }

    /// How many of the names have a body of their own, going by the debug information.
    fn count_in_source(&self, names: [&str; 2]) -> Option<usize> {
        // That also refuses sections of an absurd size.
        self.dwarf().ok()??;
        let cache = ReadCache::new(self.debug_file.as_ref().unwrap_or(&self.file));
        let elf = open(&cache).ok()?;
        let read = |id: SectionId| match elf.section_by_name(id.name()) {
            Some(section) => section.uncompressed_data(),
            None => Ok(Default::default()),
        };
        let sections = gimli::DwarfSections::load(read).ok()?;
        let dwarf = sections.borrow(|bytes| EndianSlice::new(bytes, LittleEndian));
        let mut is_defined = [false; 2];
        let mut headers = dwarf.units();
        while let Some(header) = headers.next().ok()? {
            let unit = dwarf.unit(header).ok()?;
            let mut entries = unit.entries();
            while let Some(entry) = entries.next_dfs().ok()? {
                if entry.tag() == gimli::DW_TAG_subprogram
                    && entry.attr_value(gimli::DW_AT_declaration).is_none()
                    && let Some(name) = entry.attr_value(gimli::DW_AT_name)
                {
                    let name = dwarf.attr_string(&unit, name).ok()?;
                    for (wanted, is_defined) in names.iter().zip(&mut is_defined) {
                        *is_defined |= wanted.as_bytes() == name.slice();
                    }
                }
            }
        }
        Some(is_defined.iter().filter(|&&is_defined| is_defined).count())
    }
}

/// C++ and Rust have no aliases: where their symbols meet, a tool has merged them.
fn is_plain(symbol: &str) -> bool {
    !symbol.starts_with("_Z") && !symbol.starts_with("_R") && !symbol.contains('.')
}
