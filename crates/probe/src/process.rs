//! A running process, as `/proc` shows it: its threads, and the files that it has mapped.

mod binaries;
mod breakpoints;
mod mounts;
mod overlay;
pub(crate) mod shadow_stack;

use std::{
    collections::HashMap,
    fs::{self, File},
    io,
    num::NonZeroU32,
    os::{
        fd::OwnedFd,
        unix::fs::{FileExt, MetadataExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

pub(crate) use binaries::Binaries;
pub(crate) use breakpoints::{Memory, why_no_breakpoint};
use contractmon_elf::{Binary, DebugSearch, Module, open_regular};
use nix::time::ClockId;
use procfs_core::process::{StatFlags, Status};
use rustix::{
    event::{PollFd, PollFlags, Timespec},
    io::Errno,
    process::{Pid, PidfdFlags},
};

use super::{
    ProbeError,
    background::Job,
    host,
    kernel::Kernel,
    links::Scope,
    procfs::{self, Mapping, executable_mapping},
};

pub(crate) struct Process {
    pub(crate) pid: NonZeroU32,
    /// Stays with this process even if its id is given to another.
    pub(crate) pidfd: OwnedFd,
    cpu_clock: Option<ClockId>,
    layers: overlay::Layers,
    /// The files of the last layout. Holding them keeps them from being parsed again.
    files: Vec<Job<binaries::Parsed>>,
}

pub(crate) struct Layout {
    pub(crate) scope: Scope,
    /// The program first.
    pub(crate) modules: Vec<Module>,
    /// If not, some files are still being parsed, and `modules` lacks those.
    pub(crate) is_whole: bool,
    pub(crate) has_generated_code: bool,
    pub(crate) has_seccomp: bool,
}

/// The program and libraries of a running process, without probing it.
pub fn modules_of(pid: u32, debug_directories: &[PathBuf]) -> Result<Vec<Module>, ProbeError> {
    let layout = Process::open(pid)?.layout(&mut Binaries::default(), debug_directories, None)?;
    Ok(layout.ok_or(ProbeError::NoProcess(pid))?.modules)
}

/// Whether a thread has ended or is bound to, as all are once one has called `exit`.
fn is_ending(tid: u32) -> bool {
    const KILLED: u64 = 1 << (libc::SIGKILL - 1);
    let leaving = (StatFlags::PF_EXITING | StatFlags::PF_SIGNALED).bits();
    procfs::status(tid).is_none_or(|status| status.sigpnd & KILLED != 0)
        || procfs::thread_stat(tid).is_none_or(|stat| stat.flags & leaving != 0)
}

impl Process {
    pub(crate) fn open(pid: u32) -> Result<Self, ProbeError> {
        let refuse = |reason: String| Err(ProbeError::Refused { pid, reason });
        let (Ok(id), Some(raw)) =
            (NonZeroU32::try_from(pid), i32::try_from(pid).ok().and_then(Pid::from_raw))
        else {
            return Err(ProbeError::NoProcess(pid));
        };
        let status = procfs::status(pid);
        if let Some(owner) =
            status.as_ref().map(|status| status.tgid).filter(|&owner| owner.cast_unsigned() != pid)
        {
            return refuse(format!("it is a thread of process {owner}; give that id"));
        }
        let process = match rustix::process::pidfd_open(raw, PidfdFlags::empty()) {
            Ok(pidfd) => Self {
                pid: id,
                pidfd,
                cpu_clock: ClockId::pid_cpu_clock_id(nix::unistd::Pid::from_raw(pid.cast_signed()))
                    .ok(),
                layers: overlay::Layers::default(),
                files: Vec::new(),
            },
            Err(Errno::SRCH | Errno::NOENT) => return Err(ProbeError::NoProcess(pid)),
            Err(error) => {
                return Err(ProbeError::Process {
                    pid,
                    action: "open it".to_owned(),
                    cause: error.into(),
                });
            }
        };
        if process.has_exited() {
            return Err(ProbeError::NoProcess(pid));
        }
        // Process 2 starts all the others.
        let is_kernel_thread = |status: Status| {
            status.vmsize.is_none() && (status.ppid == 2 || pid == 2 && status.ppid == 0)
        };
        if status.is_some_and(is_kernel_thread) && host::nested_pid_namespace().is_none() {
            return refuse("it is a kernel thread".to_owned());
        }
        if let Some((_, own)) = host::nested_pid_namespace()
            && fs::metadata(format!("/proc/{pid}/ns/pid")).is_ok_and(|theirs| theirs.ino() != own)
        {
            return refuse("it is in a container within ours; run contractmon on the host, or in the process's own PID namespace".to_owned());
        }
        Ok(process)
    }

    pub(crate) fn has_exited(&self) -> bool {
        rustix::event::poll(
            &mut [PollFd::new(&self.pidfd, PollFlags::IN)],
            Some(&Timespec::default()),
        ) == Ok(1)
    }

    pub(crate) fn is_exiting(&self) -> bool {
        self.has_exited() || self.threads().into_iter().all(is_ending)
    }

    /// Oldest first.
    pub(crate) fn threads(&self) -> Vec<u32> {
        procfs::threads(self.pid.get())
    }

    /// The CPU time of all its threads.
    pub(crate) fn cpu_seconds(&self) -> Option<f64> {
        Some(Duration::from(self.cpu_clock?.now().ok()?).as_secs_f64())
    }

    /// After an `exec`, the same path at the same address may be another file.
    pub(crate) fn forget_files(&mut self) {
        self.layers = overlay::Layers::default();
    }

    /// Whether any file of the last layout has yet to be parsed.
    pub(crate) fn has_unparsed_files(&self) -> bool {
        self.files.iter().any(|job| job.get().is_none())
    }

    /// `None` while the process is exiting. Without a `kernel` the files are good for reading, but
    /// on overlayfs they may not be the ones to probe.
    pub(crate) fn layout(
        &mut self,
        binaries: &mut Binaries,
        debug_directories: &[PathBuf],
        kernel: Option<&mut Kernel>,
    ) -> Result<Option<Layout>, ProbeError> {
        for anchor in self.threads().into_iter().filter_map(NonZeroU32::new) {
            // A thread that has ended shows no memory.
            let maps = match fs::read(format!("/proc/{anchor}/maps")) {
                Ok(maps) if !maps.is_empty() => maps,
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    return Err(ProbeError::Privileges(format!(
                        "reading the memory map of process {} needs CAP_SYS_PTRACE",
                        self.pid
                    )));
                }
                _ => continue,
            };
            let layout = self.layout_from(
                &String::from_utf8_lossy(&maps),
                anchor,
                binaries,
                debug_directories,
                kernel,
            );
            // If it is still there, so is its id, and what was read was its own.
            let has_ended = self.has_exited() || is_ending(anchor.get());
            return if has_ended { Ok(None) } else { layout.map(Some) };
        }
        Ok(None)
    }

    fn layout_from(
        &mut self,
        maps: &str,
        anchor: NonZeroU32,
        binaries: &mut Binaries,
        debug_directories: &[PathBuf],
        mut kernel: Option<&mut Kernel>,
    ) -> Result<Layout, ProbeError> {
        let directory = PathBuf::from(format!("/proc/{anchor}"));
        let program = fs::read_link(directory.join("exe")).unwrap_or_default();
        let search = DebugSearch {
            directories: debug_directories.to_vec(),
            root: Some(directory.join("root")),
        };
        let mut earliest_offsets = HashMap::new();
        let mut layout = Layout {
            scope: Scope { pid: self.pid, anchor },
            modules: Vec::new(),
            is_whole: true,
            has_generated_code: false,
            // If there is no telling, the safe answer is yes.
            has_seccomp: procfs::status(anchor.get())
                .is_none_or(|status| status.seccomp.is_some_and(|mode| mode != 0)),
        };
        let mappings: Vec<Mapping> = maps.lines().filter_map(executable_mapping).collect();
        self.layers.keep_only(&mappings);
        let mut files = Vec::new();
        for mapping in mappings {
            if mapping.inode == 0 || mapping.path.starts_with("/dev/zero") {
                layout.has_generated_code |=
                    !mapping.path.starts_with('[') || mapping.path.starts_with("[anon");
                continue;
            }
            let is_program = program.to_string_lossy() == mapping.path;
            let Some(file) = self.open_mapped(&directory, &mapping, is_program)? else { continue };
            let file = match kernel.as_deref_mut() {
                Some(kernel) => self.layers.mapped_file(file, &mapping, layout.scope, kernel)?,
                None => file,
            };
            if !is_elf(&file) {
                layout.has_generated_code = true;
                continue;
            }
            let job = binaries.get(file, mapping.path.trim_end_matches(" (deleted)"), &search)?;
            let parsed = job.get().cloned();
            files.push(job);
            let Some(binary) = parsed.transpose()? else {
                layout.is_whole = false;
                continue;
            };
            // V8 maps a stretch of its own code a second time, perhaps at a lower address. The
            // loader's mapping is the one that begins earliest in the file.
            let earliest = earliest_offsets.entry(Arc::as_ptr(&binary)).or_insert(u64::MAX);
            if let Some(bias) = bias(&binary, &mapping).filter(|_| mapping.file_offset < *earliest)
            {
                *earliest = mapping.file_offset;
                layout.modules.retain(|module| !Arc::ptr_eq(&module.binary, &binary));
                layout.modules.insert(
                    if is_program { 0 } else { layout.modules.len() },
                    Module { binary, bias },
                );
            }
        }
        self.files = files;
        Ok(layout)
    }

    /// The file itself, even if it was deleted or replaced, or is in another mount namespace.
    /// `None` if it has just been unmapped.
    fn open_mapped(
        &self,
        directory: &Path,
        mapping: &Mapping,
        is_program: bool,
    ) -> Result<Option<File>, ProbeError> {
        let link = directory.join(format!("map_files/{:x}-{:x}", mapping.start, mapping.end));
        let cause = match open_regular(&link) {
            Ok(file) => return Ok(Some(file)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(error) => error,
        };
        // Without CAP_CHECKPOINT_RESTORE only paths are left.
        let path = if is_program {
            directory.join("exe")
        } else {
            directory.join("root").join(mapping.path.trim_start_matches('/'))
        };
        let is_same = |file: &File| {
            is_program || file.metadata().is_ok_and(|file| file.ino() == mapping.inode)
        };
        match open_regular(&path) {
            Ok(file) if is_same(&file) => Ok(Some(file)),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                Err(ProbeError::Privileges(format!(
                    "reading {} needs CAP_DAC_READ_SEARCH",
                    mapping.path
                )))
            }
            _ if cause.kind() == io::ErrorKind::PermissionDenied => {
                Err(ProbeError::Privileges(format!(
                    "{} was deleted or replaced, and opening the mapped copy needs CAP_CHECKPOINT_RESTORE",
                    mapping.path
                )))
            }
            _ => Err(ProbeError::Process {
                pid: self.pid.get(),
                action: format!("open {}", mapping.path),
                cause,
            }),
        }
    }
}

fn is_elf(file: &File) -> bool {
    let mut magic = [0; 4];
    file.read_exact_at(&mut magic, 0).is_ok() && magic == *b"\x7fELF"
}

/// One word of a thread's memory.
pub(crate) fn read_word(tid: u32, address: u64) -> Option<u64> {
    let mut word = [0; 8];
    File::open(format!("/proc/{tid}/mem")).ok()?.read_exact_at(&mut word, address).ok()?;
    Some(u64::from_le_bytes(word))
}

/// What turns the addresses of a file into those of a process that has this mapping of it.
pub(crate) fn bias(binary: &Binary, mapping: &Mapping) -> Option<u64> {
    const PAGE_MASK: u64 = !0xfff;
    let mut code = binary.segments.iter().filter(|segment| segment.is_executable);
    let segment = code.find(|segment| {
        (segment.file_offset & PAGE_MASK..segment.file_offset + segment.file_size)
            .contains(&mapping.file_offset)
    })?;
    Some(
        mapping
            .start
            .wrapping_sub(mapping.file_offset)
            .wrapping_add(segment.file_offset)
            .wrapping_sub(segment.address),
    )
}
