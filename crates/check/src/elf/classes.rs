//! The C++ classes of a file, from its tables of virtual methods and their type information.
//!
//! Both are found by their shape, which the Itanium C++ ABI fixes, so a stripped file has them too.

use contractmon_core::contract::demangle;
use rustc_hash::FxHashMap;

use super::image::{Image, address_of};
use crate::term::{Base, FunctionIndex, Term};

const MAX_NAME_BYTES: u64 = 1024;
const MAX_BASES: u64 = 64;
/// A file decides how deep its classes are nested, and a damaged one may have a cycle.
const MAX_DEPTH: usize = 64;

/// An index into [`Classes::all`].
pub(super) type ClassIndex = usize;

/// The classes that have a root in common. One virtual call reaches the methods of one family.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Family {
    Root(ClassIndex),
    /// All classes with no type information.
    Untyped,
}

#[derive(Default)]
pub(super) struct Classes {
    /// The families that each virtual method belongs to.
    pub(super) families: FxHashMap<FunctionIndex, Vec<Family>>,
    pub(super) all: Vec<Class>,
    /// In order of address.
    pub(super) tables: Vec<Table>,
    /// By the address of their type information.
    known: FxHashMap<Term, Option<ClassIndex>>,
}

pub(super) struct Class {
    /// Demangled.
    pub(super) name: String,
    /// Its bases, their bases, and so on.
    pub(super) ancestors: Vec<ClassIndex>,
}

/// The virtual methods of a class, as one of its bases sees them.
pub(super) struct Table {
    /// What an object points to: the first method's word.
    pub(super) address: u64,
    /// `None` in code that was built without type information.
    pub(super) class: Option<ClassIndex>,
    /// The compiler leaves out the destructors of an abstract class.
    pub(super) methods: Vec<Option<FunctionIndex>>,
}

impl Classes {
    pub(super) fn of(image: &Image) -> Self {
        let binary = image.binary;
        let mut names = binary.imports.iter().chain(binary.symbols.iter().map(|own| &own.name));
        let mut classes = Self::default();
        if !names.any(|name| name.starts_with("_Z")) {
            return classes;
        }
        let method = |word: u64| image.function_at(image.initial_pointer(word)?);
        let words = image.initial_pointers().into_iter().filter_map(|own| address_of(own.address));
        let mut words: Vec<u64> =
            words.filter(|&word| word >= 32 && method(word).is_some()).collect();
        words.sort_unstable();
        let mut end = 0;
        for first in words {
            if first < end {
                continue;
            }
            let count = (0..).take_while(|slot| method(first + 8 * slot).is_some()).count() as u64;
            end = first + 8 * count;
            let mut class_at = |word| classes.class(image, image.initial_pointer(word)?, 0);
            let is_blank = is_zero(image, first - 8) && is_zero(image, first - 16);
            let (address, class) = match class_at(first - if is_blank { 24 } else { 8 }) {
                Some(class) if is_blank => (first - 16, Some(class)),
                None if !is_blank => continue,
                class => (first, class),
            };
            let methods = (address..end).step_by(8).map(method).collect();
            classes.add(image, Table { address, class, methods });
        }
        classes
    }

    fn add(&mut self, image: &Image, table: Table) {
        let families = self.families_of(&table);
        // Every pure method is the same import.
        for &method in table.methods.iter().flatten() {
            if !image.function(method).code.is_empty() {
                let own = self.families.entry(method).or_default();
                own.extend(Vec::from_iter(families.iter().filter(|new| !own.contains(new))));
            }
        }
        self.tables.push(table);
    }

    pub(super) fn families_of(&self, table: &Table) -> Vec<Family> {
        let Some(class) = table.class else { return vec![Family::Untyped] };
        let roots = self.lineage(class).filter(|&own| self.all[own].ancestors.is_empty());
        roots.map(Family::Root).collect()
    }

    /// The table that `pointer` points to.
    pub(super) fn table_at(&self, pointer: Term) -> Option<&Table> {
        let found = self.tables.binary_search_by_key(&address_of(pointer)?, |own| own.address);
        Some(&self.tables[found.ok()?])
    }

    /// The class, and then its ancestors.
    pub(super) fn lineage(&self, class: ClassIndex) -> impl Iterator<Item = ClassIndex> {
        [class].into_iter().chain(self.all[class].ancestors.iter().copied())
    }

    /// The class whose type information `pointer` points to.
    fn class(&mut self, image: &Image, pointer: Term, depth: usize) -> Option<ClassIndex> {
        if let Some(&known) = self.known.get(&pointer) {
            return known;
        }
        self.known.insert(pointer, None);
        let name = name_at(image, pointer).filter(|_| depth < MAX_DEPTH)?;
        let mut ancestors = Vec::new();
        for base in address_of(pointer).map(|own| bases_at(image, own)).unwrap_or_default() {
            if let Some(base) = self.class(image, base, depth + 1) {
                ancestors.extend(self.lineage(base));
            }
        }
        ancestors.sort_unstable();
        ancestors.dedup();
        self.all.push(Class { name, ancestors });
        self.known.insert(pointer, Some(self.all.len() - 1));
        Some(self.all.len() - 1)
    }
}

fn is_zero(image: &Image, word: u64) -> bool {
    image.initial_pointer(word).is_none() && *image.binary.read(word, 8) == [0; 8]
}

/// The name of the class, if `pointer` points to type information.
fn name_at(image: &Image, pointer: Term) -> Option<String> {
    let symbol = match pointer.base {
        Base::Import(import) => image.function(import).symbols.first().copied(),
        _ => image.binary.symbols_at(address_of(pointer)?).first().map(|symbol| &*symbol.name),
    };
    let mangled = match symbol.and_then(|symbol| symbol.strip_prefix("_ZTI")) {
        Some(mangled) => mangled.to_owned(),
        None => {
            let at = address_of(pointer).filter(|&at| image.initial_pointer(at).is_some())?;
            let bytes =
                image.binary.read(address_of(image.initial_pointer(at + 8)?)?, MAX_NAME_BYTES);
            let text = str::from_utf8(&bytes[..memchr::memchr(0, &bytes)?]).ok()?;
            // gcc marks the name of a class that is private to its source file.
            text.trim_start_matches('*').to_owned()
        }
    };
    Some(demangle(&format!("_ZTI{mangled}")).strip_prefix("typeinfo for ")?.to_owned())
}

/// What may be the type information of the direct bases. After the name comes either one pointer,
/// or flags, a count and that many pairs of a pointer and an offset.
fn bases_at(image: &Image, information: u64) -> Vec<Term> {
    if let Some(only) = image.initial_pointer(information + 16) {
        return vec![only];
    }
    let bytes = image.binary.read(information + 20, 4);
    let count = bytes.first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes).into());
    let bases = (0..count).take_while(|_| count <= MAX_BASES);
    bases.map_while(|index| image.initial_pointer(information + 24 + 16 * index)).collect()
}
