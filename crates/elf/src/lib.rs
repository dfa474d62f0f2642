//! What contractmon reads from ELF files, DWARF and machine code. It runs and changes nothing.
//!
//! A [`Binary`] is one file, with its symbols and source lines; [`libraries`] finds those that it
//! loads. The live planner and the static check then ask about it:
//!
//! | Question | Module |
//! |---|---|
//! | What are this function's instructions, and its ways out? | [`code`], [`flow`] |
//! | Who calls it? | [`callers`] |
//! | Where are its arguments and result? | [`arguments`], [`dwarf`] |
//! | Where is a probe cheapest? | [`slide`] |
//! | Which calls is this stack inside? | [`unwind`], [`tail_calls`] |
//! | What does this symbol stand for? | [`clones`], [`globals`], [`threading`] |
//! | Is this name one of the program's constants? | [`constants`] |
//! | Can this process unwind, or generate code? | [`runtime`] |
//!
//! Whatever depends on the processor is behind [`arch::Architecture`].
//!
//! Files come from other users and are read as root, so nothing here trusts them. They are read
//! with `pread` and never mapped: a file that shrinks must not raise SIGBUS. Addresses are the
//! file's own, before the loader's bias.
#![warn(missing_docs)]

pub mod arch;
pub mod arguments;
pub mod callers;
pub mod clones;
pub mod code;
pub mod constants;
pub mod debug_file;
pub mod dwarf;
mod elf;
pub mod flow;
pub mod globals;
pub mod libraries;
mod released;
pub mod runtime;
pub mod slide;
mod symbolise;
pub mod tail_calls;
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

/// What a symbol names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SymbolKind {
    /// Code.
    Function,
    /// The address is that of a resolver, which picks the function at load time.
    Indirect,
    /// A variable or a constant.
    Data,
}

/// A function or variable that a file defines.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Symbol {
    /// Where it starts.
    pub address: u64,
    /// Mangled, without a version.
    pub name: Box<str>,
    /// Other files can import it.
    pub is_exported: bool,
    /// In bytes; 0 if the file does not say.
    pub size: u64,
    /// What it names.
    pub kind: SymbolKind,
    /// It has external linkage, though it may not be exported.
    pub is_global: bool,
}

/// A part of a file that the loader maps.
#[derive(Debug)]
pub struct Segment {
    /// Where its first byte is mapped.
    pub address: u64,
    /// Where that byte is in the file.
    pub file_offset: u64,
    /// How many bytes come from the file.
    pub file_size: u64,
    /// It is mapped as code.
    pub is_executable: bool,
    /// It is mapped for writing.
    pub is_writable: bool,
}

/// One ELF file: a program or a shared library.
pub struct Binary {
    /// As the watched process knows it.
    pub path: String,
    /// A program's first instruction.
    pub entry: u64,
    /// It can be loaded at any address.
    pub is_position_independent: bool,
    /// It names a loader, as a dynamically linked program does.
    pub has_interpreter: bool,
    /// The name by which other files ask for a library.
    pub soname: Option<String>,
    /// The libraries that it asks the loader for.
    pub needed: Vec<String>,
    /// Where it asks the loader to look: lists joined by `:`.
    pub run_paths: Vec<String>,
    /// What the loader maps.
    pub segments: Vec<Segment>,
    /// The addresses of each section, by its name.
    pub sections: HashMap<String, Range<u64>>,
    /// Defined here or in the separate debug file, in order of address.
    pub symbols: Vec<Symbol>,
    /// The symbols that it expects another file to define.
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
    /// The file, which processes share.
    pub binary: Arc<Binary>,
    /// Added to the file's addresses, gives the process's.
    pub bias: u64,
}

impl Binary {
    /// Reads the headers and symbols of the file at `path`, and looks for its debug file.
    pub fn open(path: &Path, search: &DebugSearch) -> Result<Self, BinaryError> {
        let shown = path.display().to_string();
        match debug_file::open_regular(path) {
            Ok(file) => Self::from_file(file, &shown, search),
            Err(error) => Err(BinaryError { path: shown, reason: error.to_string() }),
        }
    }

    /// Likewise, for a file that is open already. `path` is what messages call it.
    pub fn from_file(file: File, path: &str, search: &DebugSearch) -> Result<Self, BinaryError> {
        elf::parse(file, path, search)
            .map_err(|reason| BinaryError { path: path.to_owned(), reason })
    }

    /// The open file.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// The last part of its path.
    pub fn file_name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }

    /// Whether its file name or its soname passes `test`.
    pub fn is_called(&self, test: impl Fn(&str) -> bool) -> bool {
        test(self.file_name()) || self.soname.as_deref().is_some_and(test)
    }

    /// The segment whose bytes from the file include `address`.
    pub fn segment_at(&self, address: u64) -> Option<&Segment> {
        self.segments
            .iter()
            .find(|segment| address.wrapping_sub(segment.address) < segment.file_size)
    }

    /// Whether `address` is mapped as code.
    pub fn is_code(&self, address: u64) -> bool {
        self.segment_at(address).is_some_and(|segment| segment.is_executable)
    }

    /// Where the byte at `address` is in the file.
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

    /// The symbols that name code, in order of address.
    pub fn functions(&self) -> impl Iterator<Item = &Symbol> {
        self.symbols.iter().filter(|symbol| symbol.kind != SymbolKind::Data)
    }

    /// The symbols that start at exactly `address`.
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

    /// Its call frame information, read on first use.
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

    /// The error for a fault in its debug information.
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
