//! ELF, DWARF and disassembly: names to probe sites, and addresses to source lines.
//!
//! Files come from other users and are read as root, so nothing here trusts them. They are read
//! with `pread` and never mapped: a file that shrinks must not raise SIGBUS. Addresses are the
//! file's own, before the loader's bias.

pub mod arch;
pub mod arguments;
pub mod callers;
pub mod clones;
pub mod code;
mod debug_file;
pub mod dwarf;
mod elf;
pub mod flow;
pub mod globals;
pub mod libraries;
pub mod runtime;
pub mod slide;
pub mod threading;
pub mod unwind;

use std::{
    collections::{HashMap, HashSet},
    fs::File,
    ops::Range,
    os::unix::fs::FileExt,
    path::Path,
    sync::{Arc, OnceLock},
};

pub use contractmon_core::source::FileError as BinaryError;
pub use debug_file::{DebugSearch, open_regular};

use contractmon_core::{contract::demangle, trace::Location};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SymbolKind {
    Function,
    /// The address is that of a resolver, which picks the function at load time.
    Indirect,
    Data,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Symbol {
    pub address: u64,
    /// Mangled, without a version.
    pub name: Box<str>,
    pub is_exported: bool,
    pub size: u64,
    pub kind: SymbolKind,
    /// It has external linkage, though it may not be exported.
    pub is_global: bool,
}

#[derive(Debug)]
pub struct Segment {
    pub address: u64,
    pub file_offset: u64,
    pub file_size: u64,
    pub is_executable: bool,
    pub is_writable: bool,
}

/// One x86-64 ELF file.
pub struct Binary {
    /// As the target knows it.
    pub path: String,
    pub entry: u64,
    pub is_position_independent: bool,
    pub has_interpreter: bool,
    pub soname: Option<String>,
    /// The libraries that it asks the loader for.
    pub needed: Vec<String>,
    /// Where it asks the loader to look: lists joined by `:`.
    pub run_paths: Vec<String>,
    pub segments: Vec<Segment>,
    pub sections: HashMap<String, Range<u64>>,
    /// Defined here or in the separate debug file, in order of address.
    pub symbols: Vec<Symbol>,
    pub imports: HashSet<Box<str>>,
    /// Words that the loader fills with a named symbol's address.
    pub slots: HashMap<u64, Box<str>>,
    /// Words that the loader fills with an address in this file.
    pub pointers: HashMap<u64, u64>,
    file: File,
    debug_file: Option<File>,
    dwarf: OnceLock<Result<Option<dwarf::Dwarf>, BinaryError>>,
    frames: OnceLock<unwind::FrameTable>,
    handles_stacks: OnceLock<bool>,
    is_rust: OnceLock<bool>,
}

/// A binary as one process has mapped it.
#[derive(Clone)]
pub struct Module {
    pub binary: Arc<Binary>,
    /// Added to the file's addresses, gives the process's.
    pub bias: u64,
}

impl Binary {
    pub fn open(path: &Path, search: &DebugSearch) -> Result<Self, BinaryError> {
        let shown = path.display().to_string();
        match debug_file::open_regular(path) {
            Ok(file) => Self::from_file(file, &shown, search),
            Err(error) => Err(BinaryError { path: shown, reason: error.to_string() }),
        }
    }

    pub fn from_file(file: File, path: &str, search: &DebugSearch) -> Result<Self, BinaryError> {
        elf::parse(file, path, search)
            .map_err(|reason| BinaryError { path: path.to_owned(), reason })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn file_name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }

    /// Whether its file name or its soname passes `test`.
    pub fn is_called(&self, test: impl Fn(&str) -> bool) -> bool {
        test(self.file_name()) || self.soname.as_deref().is_some_and(test)
    }

    pub fn segment_at(&self, address: u64) -> Option<&Segment> {
        self.segments
            .iter()
            .find(|segment| address.wrapping_sub(segment.address) < segment.file_size)
    }

    pub fn is_code(&self, address: u64) -> bool {
        self.segment_at(address).is_some_and(|segment| segment.is_executable)
    }

    pub fn file_offset(&self, address: u64) -> Option<u64> {
        self.segment_at(address).map(|segment| segment.file_offset + (address - segment.address))
    }

    /// Up to `length` bytes; fewer where the segment ends, and none outside the file.
    pub fn read(&self, address: u64, length: u64) -> Vec<u8> {
        let Some(segment) = self.segment_at(address) else { return Vec::new() };
        let skipped = address - segment.address;
        let mut bytes = vec![0; length.min(segment.file_size - skipped) as usize];
        if self.file.read_exact_at(&mut bytes, segment.file_offset + skipped).is_err() {
            bytes.clear();
        }
        bytes
    }

    pub fn functions(&self) -> impl Iterator<Item = &Symbol> {
        self.symbols.iter().filter(|symbol| symbol.kind != SymbolKind::Data)
    }

    pub fn symbols_at(&self, address: u64) -> &[Symbol] {
        let start = self.symbols.partition_point(|symbol| symbol.address < address);
        let end = self.symbols.partition_point(|symbol| symbol.address <= address);
        &self.symbols[start..end]
    }

    /// The function or variable that `address` lies in, preferring an exported name.
    pub fn symbol_containing(&self, address: u64) -> Option<&Symbol> {
        let after = self.symbols.partition_point(|symbol| symbol.address <= address);
        let nearest = self.symbols_at(self.symbols[..after].last()?.address).iter();
        nearest
            .filter(|symbol| address - symbol.address < symbol.size.max(1))
            .min_by_key(|symbol| (!symbol.is_exported, symbol.name.len()))
    }

    /// The extent of the function, or cold part of one, that `address` lies in.
    pub fn function_range(&self, address: u64) -> Option<Range<u64>> {
        self.frames().range_at(address).or_else(|| {
            let symbol = self.symbol_containing(address).filter(|symbol| symbol.size > 0)?;
            Some(symbol.address..symbol.address.checked_add(symbol.size)?)
        })
    }

    pub fn frames(&self) -> &unwind::FrameTable {
        self.frames.get_or_init(|| unwind::FrameTable::new(self))
    }

    /// `None` when there is no debug information.
    pub fn dwarf(&self) -> Result<Option<&dwarf::Dwarf>, &BinaryError> {
        let load = || {
            dwarf::Dwarf::load(self.debug_file.as_ref().unwrap_or(&self.file))
                .map_err(|reason| self.dwarf_error(&reason))
        };
        self.dwarf.get_or_init(load).as_ref().map(Option::as_ref)
    }

    pub fn dwarf_error(&self, reason: &dyn std::fmt::Display) -> BinaryError {
        BinaryError { path: self.path.clone(), reason: format!("malformed DWARF: {reason}") }
    }

    /// As much as is known of where the instruction at `address` came from.
    pub fn locate(&self, address: u64) -> Location {
        let by_symbol = self.locate_by_symbol(address);
        match self.dwarf().ok().flatten().and_then(|dwarf| dwarf.locate(address)) {
            Some(line) => Location {
                function: line.function.or(by_symbol.function),
                address: by_symbol.address,
                ..line
            },
            None => by_symbol,
        }
    }

    /// Spares loading the debug information.
    pub fn locate_by_symbol(&self, address: u64) -> Location {
        Location {
            function: self.symbol_containing(address).map(|symbol| demangle(&symbol.name)),
            address: Some(format!("{}+{address:#x}", self.file_name())),
            ..Location::default()
        }
    }
}

impl Module {
    /// The module whose file holds the process's `address`, and the file's own address for it.
    pub fn find(modules: &[Self], address: u64) -> Option<(usize, u64)> {
        modules.iter().enumerate().find_map(|(index, module)| {
            let own = address.wrapping_sub(module.bias);
            module.binary.segment_at(own).map(|_| (index, own))
        })
    }
}
