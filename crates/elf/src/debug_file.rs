//! Finds the separate debug file of a stripped binary, by build id or debuglink.

use std::{
    fs::{File, OpenOptions},
    io::{self, BufRead, BufReader},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use object::{Object, ReadCache};

use super::elf::{self, Elf};

const SYSTEM_DIRECTORY: &str = "usr/lib/debug";

/// Where to look for separate debug files.
#[derive(Clone, Debug, Default)]
pub struct DebugSearch {
    /// Given by the user, and tried first.
    pub directories: Vec<PathBuf>,
    /// The target's root directory, which may differ from ours.
    pub root: Option<PathBuf>,
}

/// Opens a file without blocking on a FIFO or opening a device that was put in its place.
pub fn open_regular(path: &Path) -> io::Result<File> {
    let not_regular = || io::Error::other("not a regular file");
    if !path.metadata()?.is_file() {
        return Err(not_regular());
    }
    let file =
        OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)?;
    if file.metadata()?.is_file() { Ok(file) } else { Err(not_regular()) }
}

pub(crate) fn find(elf: &Elf, path: &str, search: &DebugSearch) -> Option<File> {
    if elf.section_by_name(".debug_info").is_some() {
        return None;
    }
    let build_id = elf.build_id().ok().flatten().filter(|id| id.len() > 1);
    let link = elf.gnu_debuglink().ok().flatten();
    let is_ours = |file: &File| match (build_id, link) {
        (Some(id), _) => elf::open(&ReadCache::new(file))
            .is_ok_and(|debug| debug.build_id().ok().flatten() == Some(id)),
        (None, Some((_, expected))) => checksum(file).is_ok_and(|found| found == expected),
        (None, None) => false,
    };
    let link_name =
        link.and_then(|(name, _)| str::from_utf8(name).ok()).filter(|name| !name.contains('/'));
    candidates(path, build_id, link_name, search)
        .iter()
        .filter_map(|path| open_regular(path).ok())
        .find(is_ours)
}

fn candidates(
    path: &str,
    build_id: Option<&[u8]>,
    link: Option<&str>,
    search: &DebugSearch,
) -> Vec<PathBuf> {
    let path = std::path::absolute(path).unwrap_or_default();
    let own_directory =
        path.parent().and_then(|parent| parent.strip_prefix("/").ok()).unwrap_or(Path::new(""));
    let own_name = path.file_name().unwrap_or_default().to_string_lossy();
    let roots: Vec<PathBuf> = search.root.iter().cloned().chain(["/".into()]).collect();
    let system = roots.iter().map(|root| root.join(SYSTEM_DIRECTORY));
    let directories: Vec<PathBuf> = search.directories.iter().cloned().chain(system).collect();

    let mut found = Vec::new();
    if let Some(id) = build_id {
        let hex: String = id.iter().map(|byte| format!("{byte:02x}")).collect();
        let by_id = format!(".build-id/{}/{}.debug", &hex[..2], &hex[2..]);
        found.extend(directories.iter().map(|directory| directory.join(&by_id)));
    }
    let name = link.map_or_else(|| format!("{own_name}.debug"), str::to_owned);
    for directory in &directories {
        found.extend([directory.join(&name), directory.join(own_directory).join(&name)]);
    }
    for beside in roots.iter().map(|root| root.join(own_directory)) {
        found.extend([beside.join(&name), beside.join(".debug").join(&name)]);
    }
    found
}

fn checksum(file: &File) -> io::Result<u32> {
    let mut reader = BufReader::new(file);
    let mut hasher = crc32fast::Hasher::new();
    while let chunk @ [_, ..] = reader.fill_buf()? {
        hasher.update(chunk);
        let length = chunk.len();
        reader.consume(length);
    }
    Ok(hasher.finalize())
}
