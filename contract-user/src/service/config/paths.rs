//! Paths that are accepted, and are unlikely to lead where their author thinks.

use std::{
    io::{self, Read},
    path::Path,
};

use contractmon_core::contract::ContractError;
use contractmon_elf::open_regular;
use toml::Spanned;

use super::file::{File, Tables, WatchTable};

/// Nothing but a shell expands these.
pub(super) fn unexpanded(path: &str) -> Option<&'static str> {
    let mut parts = path.split('/');
    if parts.clone().next().is_some_and(|first| first.starts_with('~'))
        || parts.clone().any(|part| part == "~")
    {
        Some("`~` is not expanded to a home directory here")
    } else {
        parts.any(|part| part.starts_with('$')).then_some("variables are not expanded here")
    }
}

/// The warnings about one file's paths.
pub(super) fn check(file: &File, tables: &Tables) -> Vec<ContractError> {
    let mut warnings = Vec::new();
    let mut warn_if_unexpanded = |path: &Spanned<std::path::PathBuf>| {
        let reason = unexpanded(&path.get_ref().to_string_lossy());
        warnings.extend(reason.map(|reason| {
            let message =
                format!("{reason}, so this is {}", file.directory.join(path.get_ref()).display());
            file.place(path.span()).error(message, "give the whole path")
        }));
    };
    tables.recorder.iter().for_each(|recorder| warn_if_unexpanded(&recorder.directory));
    let watches = || tables.watch.iter().map(Spanned::get_ref);
    for WatchTable { exe, pidfile, debug_dirs, .. } in watches() {
        exe.iter().chain(pidfile).chain(debug_dirs).for_each(&mut warn_if_unexpanded);
    }
    for exe in watches().filter_map(|watch| watch.exe.as_ref()) {
        let doubt = doubt_about_program(exe.get_ref());
        warnings.extend(doubt.map(|(message, hint)| file.place(exe.span()).error(message, hint)));
    }
    warnings
}

/// Why no process is likely to run the file at `path`, and what to do.
pub(super) fn doubt_about_program(path: &Path) -> Option<(String, String)> {
    let (shown, mut start) = (path.to_string_lossy(), Vec::new());
    let error = match open_regular(path).and_then(|file| file.take(2).read_to_end(&mut start)) {
        Ok(_) if start == b"#!" => {
            let message = format!(
                "{shown} is a script, and a process that runs it has its interpreter as its `exe`"
            );
            return Some((
                message,
                "give the program that it starts, or select by `unit` or `pidfile`".to_owned(),
            ));
        }
        Ok(_) => return None,
        Err(error) => error,
    };
    // Whoever checks the file may lack rights that the daemon has.
    if error.kind() == io::ErrorKind::PermissionDenied || unexpanded(&shown).is_some() {
        return None;
    }
    let mut programs = shown.match_indices([' ', '\t']).map(|(end, _)| shown.split_at(end));
    let has_arguments = |&(program, rest): &(&str, &str)| {
        Path::new(program).is_file()
            || rest.trim_start().starts_with(['-', '/'])
            || !rest.contains('/')
    };
    Some(match programs.find(has_arguments) {
        Some((program, _)) => (
            "`exe` is a file's path alone, and this seems to have arguments, so it would select no process".to_owned(),
            format!("write `exe = \"{program}\"`; to tell its processes apart, select by `unit` or `pidfile`"),
        ),
        None if error.kind() == io::ErrorKind::NotFound => (
            format!("{shown} does not exist"),
            "check the path; it is right only if the program is installed later, or runs in a container".to_owned(),
        ),
        None => (format!("{shown} is no program: {error}"), "check the path".to_owned()),
    })
}
