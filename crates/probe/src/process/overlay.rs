//! Finds the file that a process really maps, when its path is on overlayfs.
//!
//! A write, a `chmod` or a rename copies a file from a lower layer to the upper one. From then on
//! every way through the overlay leads to the copy, even a descriptor that was already open, while
//! a process that had mapped the original goes on running that. Probes on the copy would never
//! fire. So the original is opened in its own layer, whether or not it has been copied yet.

use std::{
    collections::{HashMap, HashSet},
    fs::{self, File, Metadata},
    os::unix::fs::{DirEntryExt, MetadataExt},
    path::{Path, PathBuf},
};

use contractmon_elf::{Binary, DebugSearch, code::step_of, flow::Body, open_regular};
use rustix::fs::{AtFlags, StatxFlags};

use super::{Mapping, Memory, bias, is_elf, mounts::Overlay};
use crate::{
    ProbeError,
    kernel::{Kernel, Program},
    links::{Point, Scope},
};

/// What was found for each of a process's mappings on overlayfs: the file in a lower layer, or
/// `None` where the overlay's own has to do.
#[derive(Default)]
pub(super) struct Layers(HashMap<MappingId, Option<File>>);

#[derive(PartialEq, Eq, Hash)]
struct MappingId {
    start: u64,
    inode: u64,
}

impl MappingId {
    fn of(mapping: &Mapping) -> Self {
        Self { start: mapping.start, inode: mapping.inode }
    }
}

impl Layers {
    /// Forgets what has been unmapped.
    pub(super) fn keep_only(&mut self, mappings: &[Mapping]) {
        self.0.retain(|known, _| mappings.iter().any(|mapping| *known == MappingId::of(mapping)));
    }

    /// The file to read and probe for `mapping`, given the one that `/proc` leads to.
    pub(super) fn mapped_file(
        &mut self,
        shown: File,
        mapping: &Mapping,
        scope: Scope,
        kernel: &mut Kernel,
    ) -> Result<File, ProbeError> {
        if !is_on_overlay(&shown) {
            return Ok(shown);
        }
        let id = MappingId::of(mapping);
        let lower = match self.0.remove(&id) {
            Some(known) => known,
            None => find_lower(&shown, mapping, scope, kernel)?,
        };
        let file = lower.as_ref().map_or(Ok(shown), File::try_clone);
        self.0.insert(id, lower);
        file.map_err(|cause| ProbeError::Process {
            pid: scope.pid.get(),
            action: format!("open {}", mapping.path),
            cause,
        })
    }
}

pub(super) fn is_on_overlay(file: &File) -> bool {
    rustix::fs::fstatfs(file).is_ok_and(|system| system.f_type == libc::OVERLAYFS_SUPER_MAGIC)
}

/// `None` if the process maps the upper file, or if the lower one is out of reach.
fn find_lower(
    shown: &File,
    mapping: &Mapping,
    scope: Scope,
    kernel: &mut Kernel,
) -> Result<Option<File>, ProbeError> {
    let Ok(about_shown) = shown.metadata() else { return Ok(None) };
    let mut tried = HashSet::new();
    for path in candidates(shown, mapping, scope).unwrap_or_default() {
        if let Some(file) = open_regular(&path).ok().filter(is_elf)
            && let Ok(about) = file.metadata()
            && tried.insert((about.dev(), about.ino()))
            && (is_same_inode(&about, &about_shown) || is_mapped(&file, mapping, scope, kernel)?)
        {
            return Ok(Some(file));
        }
    }
    Ok(None)
}

/// Until a file is copied up, the overlay passes on the lower one's attributes.
fn is_same_inode(lower: &Metadata, shown: &Metadata) -> bool {
    let stamp = |about: &Metadata| {
        (own_number(about.ino()), about.len(), about.ctime(), about.ctime_nsec())
    };
    stamp(lower) == stamp(shown)
}

/// The overlay may put a layer's number in the high bits of an inode's.
fn own_number(inode: u64) -> u32 {
    inode as u32
}

/// The paths at which the mapped file may be in a lower layer. The process may have chosen the
/// mount's options, so they are only hints.
fn candidates(shown: &File, mapping: &Mapping, scope: Scope) -> Option<Vec<PathBuf>> {
    let mount = rustix::fs::statx(shown, "", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID).ok()?;
    let theirs = PathBuf::from(format!("/proc/{}", scope.anchor));
    // The mount may have been made in our mount namespace, in the process's, or in the host's.
    let viewers = [Path::new("/proc/self"), &theirs, Path::new("/proc/1")];
    let mapped = Path::new(mapping.path.trim_end_matches(" (deleted)"));
    let in_layers: Vec<PathBuf> = viewers.iter().find_map(|viewer| {
        let table = fs::read(viewer.join("mountinfo")).ok()?;
        let overlay = Overlay::find(&String::from_utf8_lossy(&table), mount.stx_mnt_id)?;
        let mount_point = under(&fs::read_link(viewer.join("root")).ok()?, &overlay.mount_point);
        let inside = overlay.subtree.join(mapped.strip_prefix(mount_point).ok()?);
        Some(overlay.lower.iter().map(|layer| under(layer, &inside)).collect())
    })?;
    let same_name: Vec<PathBuf> = viewers
        .iter()
        .flat_map(|viewer| in_layers.iter().map(|path| under(&viewer.join("root"), path)))
        .collect();
    if same_name.iter().any(|path| is_inode(path, mapping.inode)) {
        return Some(same_name);
    }
    // A file that was renamed keeps its inode number, and its old name below.
    let renamed: Vec<PathBuf> = same_name
        .iter()
        .filter_map(|path| fs::read_dir(path.parent()?).ok())
        .flat_map(|directory| directory.flatten().take(MAX_NEIGHBOURS))
        .filter(|entry| own_number(entry.ino()) == own_number(mapping.inode))
        .map(|entry| entry.path())
        .collect();
    Some([renamed, same_name].concat())
}

/// Bounds the search of one directory.
const MAX_NEIGHBOURS: usize = 20_000;

fn is_inode(path: &Path, inode: u64) -> bool {
    path.metadata().is_ok_and(|about| own_number(about.ino()) == own_number(inode))
}

fn under(root: &Path, path: &Path) -> PathBuf {
    root.join(path.strip_prefix("/").unwrap_or(path))
}

/// Whether `mapping` is of this very file. `/proc` shows both copies alike, so a probe that does
/// nothing is put on the file for a moment, to see whether its breakpoint turns up in the process.
fn is_mapped(
    file: &File,
    mapping: &Mapping,
    scope: Scope,
    kernel: &mut Kernel,
) -> Result<bool, ProbeError> {
    let parse = |file| Binary::from_file(file, mapping.path, &DebugSearch::default()).ok();
    let Some(binary) = file.try_clone().ok().and_then(parse) else { return Ok(false) };
    // Without the right to look there is no telling, and a guess could leave the process unwatched.
    let memory = Memory::open(scope.anchor).map_err(|cause| ProbeError::Process {
        pid: scope.pid.get(),
        action: format!(
            "read its memory, which needs CAP_SYS_PTRACE, to tell which overlayfs layer its {} is from",
            mapping.path
        ),
        cause,
    })?;
    let Some(bias) = bias(&binary, mapping) else { return Ok(false) };
    let has_breakpoint = |address: u64| memory.has_breakpoint(bias.wrapping_add(address));
    let is_free = |address: &u64| {
        has_breakpoint(*address) == Some(false)
            && Body::at(&binary, *address)
                .is_some_and(|body| body.from(*address).first().and_then(step_of).is_some())
    };
    // A program's entry is best, since it never runs again.
    let functions = binary.functions().map(|symbol| symbol.address);
    let place = [binary.entry].into_iter().chain(functions).find(is_free);
    let (Some(address), Some(offset)) = (place, place.and_then(|place| binary.file_offset(place)))
    else {
        return Ok(false);
    };
    let point = Point { file, offset, spec_id: 0, program: Program::Empty, on_return: false };
    let mut links = Vec::new();
    kernel.attach(&[point], scope, &mut links)?;
    Ok(has_breakpoint(address) == Some(true))
}
