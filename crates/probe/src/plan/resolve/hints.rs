//! Says why a name was not found, and how to go on.

use contractmon_core::{
    contract::{ContractError, Function, short_name},
    text,
};
use contractmon_elf::{Binary, Module, debug_file::debuginfod, runtime};

use super::{
    copies::{is_library_absent, may_be_home},
    inlined,
};
use crate::plan::name_of;

/// A process may have dozens of stripped libraries.
const MAX_STRIPPED_LISTED: usize = 3;
/// Each means reading all of a file's debug information, and events may wait meanwhile.
const MAX_SEARCHED_FOR_COPIES: usize = 3;

pub(super) fn not_found(
    function: &Function,
    modules: &[Module],
    has_generated_code: bool,
) -> ContractError {
    let program = modules.first().map(|program| &*program.binary);
    let scope = match &function.libraries[..] {
        [] => format!("{} or its libraries", program.map_or("the program", Binary::file_name)),
        libraries => libraries.join(" or "),
    };
    let hint = match is_library_absent(function, modules) {
        true => "the process has not loaded that library".to_owned(),
        false => hint(function, modules, has_generated_code),
    };
    let but = if function.name.left_out().is_empty() { "" } else { ", but for any after `except`" };
    function.place.error(format!("no function `{}` in {scope}{but}", function.name.as_str()), hint)
}

/// The files whose own symbols could hold `function`: those of its `library` lines, or else the
/// program and the libraries that did not come with the system.
pub(super) fn likely_homes<'a>(function: &Function, modules: &'a [Module]) -> Vec<&'a Binary> {
    let is_likely = |index: usize, binary: &Binary| {
        let is_named = !function.libraries.is_empty() && !function.place.source.is_pack;
        may_be_home(function, binary)
            && (index == 0
                || is_named
                || !(binary.is_in_system_directory() || runtime::is_c_library(binary)))
    };
    let binaries = modules.iter().map(|module| &*module.binary).enumerate();
    binaries.filter(|(index, binary)| is_likely(*index, binary)).map(|(_, binary)| binary).collect()
}

fn hint(function: &Function, modules: &[Module], has_generated_code: bool) -> String {
    let homes = likely_homes(function, modules);
    let inlined_in = |binary: &&Binary| inlined::hint(function, binary);
    if let Some(hint) = homes.iter().take(MAX_SEARCHED_FOR_COPIES).find_map(inlined_in) {
        return hint;
    }
    let searched = modules.iter().filter(|module| may_be_home(function, &module.binary));
    let symbols = searched.flat_map(|module| module.binary.functions());
    let names = symbols.map(|symbol| short_name(&name_of(&symbol.name)));
    let generated = "the process runs JIT-compiled code, which has no file and cannot be probed";
    let guess = text::suggestion(function.name.as_str(), names)
        .or_else(|| has_generated_code.then(|| generated.to_owned()));
    // Where names are gone, one that is near may be a library's by chance, so both are said.
    let lines: Vec<String> = guess.into_iter().chain(stripped(&homes, modules)).collect();
    if !lines.is_empty() {
        return lines.join("\n");
    }
    let later = "if it is loaded later by dlopen, name its file in a `library` line";
    match homes.iter().all(|binary| binary.has_debug_information()) {
        true => later.to_owned(),
        false => format!("{later}\nit may also have been inlined; a build with -g would show that"),
    }
}

/// Which of `homes` are stripped, with their build ids, and how to get their symbols.
fn stripped(homes: &[&Binary], modules: &[Module]) -> Option<String> {
    let stripped = homes.iter().filter(|binary| binary.is_stripped()).take(MAX_STRIPPED_LISTED);
    let (mut lines, mut first_id) = (Vec::new(), None);
    for binary in stripped {
        let is_program = modules.first().is_some_and(|first| std::ptr::eq(&*first.binary, *binary));
        let name = if is_program { "the program" } else { binary.file_name() };
        let id = binary.build_id();
        let known_by = id.as_ref().map_or("no build id".to_owned(), |id| format!("build id {id}"));
        lines.push(format!("{name} is stripped ({known_by})"));
        first_id = first_id.or(id);
    }
    lines.first()?;
    lines.push(match first_id {
        None => "install its debug symbols, or pass --debug-dir with the file of its debug link",
        Some(_) => "install its debug symbols, or pass --debug-dir with its debug file or an unstripped copy",
    }.to_owned());
    lines.extend(first_id.map(|id| match debuginfod::is_enabled() {
        true => format!("or see whether DEBUGINFOD_URLS has it: debuginfod-find debuginfo {id}"),
        false => "or set DEBUGINFOD_URLS to a server that has it".to_owned(),
    }));
    Some(lines.join("\n"))
}
