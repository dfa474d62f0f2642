//! Reads an ELF file's headers, symbols and dynamic relocations.

mod aliases;

use std::{collections::HashMap, fs::File, sync::OnceLock};

use object::{
    Endianness, Object, ObjectSection, ObjectSymbol, ObjectSymbolTable, ReadCache, RelocationFlags,
    RelocationTarget, elf,
    read::elf::{ElfFile64, FileHeader, ProgramHeader},
};

use super::{
    Binary, DebugSearch, Segment, Symbol, SymbolKind,
    arch::{Architecture, Native, Platform},
    debug_file,
};

pub(crate) type Elf<'data, 'file> = ElfFile64<'data, Endianness, &'data ReadCache<&'file File>>;

pub(crate) fn open<'data, 'file>(
    cache: &'data ReadCache<&'file File>,
) -> Result<Elf<'data, 'file>, String> {
    let Platform { name, machine, .. } = Native::PLATFORM;
    match object::FileKind::parse(cache) {
        Ok(object::FileKind::Elf64) => {}
        Ok(object::FileKind::Elf32) => {
            return Err(format!("a 32-bit ELF file; only {name} is supported"));
        }
        _ => return Err("not an ELF file".to_owned()),
    }
    let elf = Elf::parse(cache).map_err(|error| format!("truncated or malformed ELF: {error}"))?;
    match elf.architecture() {
        own if own == machine => Ok(elf),
        other => Err(format!("built for the {other:?} architecture; only {name} is supported")),
    }
}

pub(crate) fn parse(file: File, path: &str, search: &DebugSearch) -> Result<Binary, String> {
    read(file, path, Some(search))
}

/// Reads a file for its names and lines alone. A debug file's segments describe bytes that it lacks.
pub(crate) fn parse_symbols(file: File, path: &str) -> Result<Binary, String> {
    read(file, path, None)
}

/// Without a `search`, the file is itself the debug file.
fn read(file: File, path: &str, search: Option<&DebugSearch>) -> Result<Binary, String> {
    let reader = file.try_clone().map_err(|error| error.to_string())?;
    let file_length = reader.metadata().map_err(|error| error.to_string())?.len();
    let cache = ReadCache::new(&reader);
    let elf = open(&cache)?;
    let endian = elf.endian();

    let debug_file = search.and_then(|search| debug_file::find(&elf, path, search));
    let mut symbols = defined_symbols(&elf);
    if let Some(debug_file) = &debug_file {
        symbols.extend(defined_symbols(&open(&ReadCache::new(debug_file))?));
    }
    symbols.sort_unstable();
    // The exported copy sorts last.
    symbols.dedup_by(|later, kept| {
        let same = later.address == kept.address && later.name == kept.name;
        kept.is_exported |= same && later.is_exported;
        same
    });

    let sections = elf.sections().filter_map(|section| {
        Some((
            section.name().ok()?.to_owned(),
            section.address()..section.address().checked_add(section.size())?,
        ))
    });
    let imports = elf.dynamic_symbols().filter(ObjectSymbol::is_undefined);
    let mut binary = Binary {
        path: path.to_owned(),
        entry: elf.entry(),
        is_position_independent: elf.elf_header().e_type(endian) == elf::ET_DYN,
        has_interpreter: elf
            .elf_program_headers()
            .iter()
            .any(|header| header.p_type(endian) == elf::PT_INTERP),
        soname: dynamic_strings(&elf, elf::DT_SONAME).pop(),
        needed: dynamic_strings(&elf, elf::DT_NEEDED),
        run_paths: [elf::DT_RUNPATH, elf::DT_RPATH].map(|tag| dynamic_strings(&elf, tag)).concat(),
        segments: if search.is_some() { segments(&elf, file_length)? } else { Vec::new() },
        sections: sections.collect(),
        symbols,
        imports: imports.filter_map(|symbol| Some(symbol.name().ok()?.into())).collect(),
        slots: HashMap::new(),
        pointers: HashMap::new(),
        file,
        debug_file,
        dwarf: OnceLock::new(),
        frames: OnceLock::new(),
        handles_stacks: OnceLock::new(),
        is_rust: OnceLock::new(),
    };
    read_relocations(&elf, &mut binary);
    Ok(binary)
}

fn segments(elf: &Elf, file_length: u64) -> Result<Vec<Segment>, String> {
    let endian = elf.endian();
    let loaded =
        elf.elf_program_headers().iter().filter(|header| header.p_type(endian) == elf::PT_LOAD);
    let segments: Vec<_> = loaded
        .map(|header| Segment {
            address: header.p_vaddr(endian),
            file_offset: header.p_offset(endian),
            file_size: header.p_filesz(endian),
            is_executable: header.p_flags(endian).contains(elf::PF_X),
            is_writable: header.p_flags(endian).contains(elf::PF_W),
        })
        .collect();
    const ADDRESS_SPACE: u64 = 1 << 56;
    let fits = |segment: &Segment| {
        segment.file_offset.checked_add(segment.file_size).is_some_and(|end| end <= file_length)
            && segment.address < ADDRESS_SPACE
    };
    if segments.is_empty() {
        return Err("has nothing to load; give a linked program or library".to_owned());
    }
    if !segments.iter().all(fits) {
        return Err("truncated or malformed ELF: a segment lies outside the file".to_owned());
    }
    Ok(segments)
}

fn dynamic_strings(elf: &Elf, tag: elf::DynamicTag) -> Vec<String> {
    let Ok(table) = elf.elf_dynamic_table() else { return Vec::new() };
    let strings =
        table.iter().filter(|entry| entry.tag == tag).filter_map(|entry| table.string(entry).ok());
    strings.map(|name| String::from_utf8_lossy(name).into_owned()).collect()
}

fn defined_symbols(elf: &Elf) -> Vec<Symbol> {
    let exported = elf.dynamic_symbols().map(|symbol| (symbol, true));
    let all = exported.chain(elf.symbols().map(|symbol| (symbol, false)));
    all.filter(|(symbol, _)| symbol.section_index().is_some())
        .filter_map(|(symbol, is_exported)| {
            let kind = match symbol.elf_symbol().st_type() {
                elf::STT_FUNC => SymbolKind::Function,
                elf::STT_GNU_IFUNC => SymbolKind::Indirect,
                elf::STT_OBJECT => SymbolKind::Data,
                _ => return None,
            };
            let name = String::from_utf8_lossy(symbol.name_bytes().ok()?);
            let name = name.split('@').next().filter(|name| !name.is_empty())?.into();
            Some(Symbol {
                address: symbol.address(),
                name,
                is_exported,
                size: symbol.size(),
                kind,
                is_global: symbol.is_global(),
            })
        })
        .collect()
}

fn read_relocations(elf: &Elf, binary: &mut Binary) {
    let table = elf.dynamic_symbol_table();
    for (address, relocation) in elf.dynamic_relocations().into_iter().flatten() {
        match (relocation.target(), relocation.flags()) {
            (RelocationTarget::Symbol(index), _) => {
                let name =
                    table.as_ref().and_then(|table| table.symbol_by_index(index).ok()?.name().ok());
                binary.slots.extend(name.map(|name| (address, name.into())));
            }
            (_, RelocationFlags::Elf { r_type })
                if Native::PLATFORM.relative_relocations.contains(&r_type) =>
            {
                binary.pointers.insert(address, relocation.addend().cast_unsigned());
            }
            _ => {}
        }
    }
}
