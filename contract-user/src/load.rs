//! Finds the text of contracts: files on disk, and the packs built into the binary.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use contractmon_core::{
    contract::{ContractError, Contracts, MAX_FILE_BYTES, Source, Sources},
    text,
};

/// Each shipped pack's name and text.
pub const PACKS: &[(&str, &str)] = &[
    ("glib", include_str!("../../contracts/glib.contract")),
    ("libc", include_str!("../../contracts/libc.contract")),
    ("sqlite3", include_str!("../../contracts/sqlite3.contract")),
];

/// The text of the shipped pack with this name.
pub fn pack(name: &str) -> Option<&'static str> {
    PACKS.iter().find(|(pack, _)| *pack == name).map(|(_, text)| *text)
}

/// The packs' names, joined with commas, for a message.
pub fn pack_names() -> String {
    PACKS.iter().map(|(pack, _)| *pack).collect::<Vec<_>>().join(", ")
}

/// Compiles the named packs and files. Relative paths start at `directory`.
pub fn contracts(names: &[String], directory: &Path) -> Result<Contracts, ContractError> {
    Contracts::compile(names, &Files { directory: directory.to_owned() })
}

/// Looks a name up as a pack, then as a file, then as a file with `.contract` added.
struct Files {
    /// Where a relative path starts, unless it is in an `include`.
    directory: PathBuf,
}

impl Sources for Files {
    fn open(&self, name: &str, included_from: Option<&Source>) -> Result<Source, String> {
        if let Some(text) = pack(name) {
            let path = format!("{name}.contract");
            return Ok(Source {
                identity: name.to_owned(),
                path,
                text: text.to_owned(),
                is_pack: true,
            });
        }
        let directory = included_from.and_then(|source| Path::new(&source.path).parent());
        let mut path = directory.unwrap_or(&self.directory).join(name);
        if !path.exists() && path.with_added_extension("contract").exists() {
            path.add_extension("contract");
        }
        let shown = path.display().to_string();
        let mut bytes = Vec::new();
        File::open(&path)
            .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| {
                let hint = match name.contains(['/', '.']) {
                    true => String::new(),
                    false => format!("; the shipped packs are: {}", pack_names()),
                };
                format!("cannot read {shown}: {error}{hint}")
            })?;
        if bytes.len() > MAX_FILE_BYTES {
            return Err(format!(
                "{shown} is over the limit of {} KiB for a contract file",
                MAX_FILE_BYTES / 1024
            ));
        }
        Ok(Source {
            identity: path.canonicalize().unwrap_or(path).display().to_string(),
            text: text::decode(&bytes).map_err(|error| format!("{shown}: {error}"))?,
            path: shown,
            is_pack: false,
        })
    }
}
