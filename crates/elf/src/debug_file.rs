//! Finds the separate debug file of a stripped binary, by build id or debuglink.

mod by_id;
pub mod debuginfod;

use std::{
    fs::{File, OpenOptions},
    io::{self, BufRead, BufReader},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use object::{Object, ReadCache};

pub use self::by_id::{BuildId, DebugFiles};
use super::{
    Binary,
    elf::{self, Elf},
};

const SYSTEM_DIRECTORY: &str = "usr/lib/debug";
/// Events may wait while the user's directories are searched for a file of unknown name.
const MAX_SCANNED: usize = 2000;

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
    let id = build_id.and_then(BuildId::from_bytes);
    let open = |path: &PathBuf| open_regular(path).ok().filter(is_ours);
    // A process has many libraries of the system's, and their debug files are where they belong.
    let by_contents = || {
        let id = id.as_ref().filter(|_| !is_in_system_directory(path))?;
        open(by_id::scan(&search.directories, MAX_SCANNED).get(id)?)
    };
    (candidates(path, id.as_ref(), link_name, search).iter().find_map(open))
        .or_else(|| open(&debuginfod::cached_path(id.as_ref()?)?))
        .or_else(by_contents)
}

fn is_in_system_directory(path: &str) -> bool {
    ["/lib/", "/lib64/", "/usr/lib/", "/usr/lib64/"].iter().any(|start| path.starts_with(start))
}

impl Binary {
    /// Whether only the functions that it exports have names.
    pub fn is_stripped(&self) -> bool {
        self.functions().all(|symbol| symbol.is_exported)
    }

    /// Whether it has debug information of its own, or a debug file. Neither is read for this.
    pub fn has_debug_information(&self) -> bool {
        self.debug_file.is_some() || self.sections.contains_key(".debug_info")
    }

    /// Whether it is where the system keeps its libraries.
    pub fn is_in_system_directory(&self) -> bool {
        is_in_system_directory(&self.path)
    }
}

fn candidates(
    path: &str,
    build_id: Option<&BuildId>,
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
        found.extend(directories.iter().map(|directory| id.path_in(directory)));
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
