//! Multi links (Linux 6.6.35+), which place and remove many uprobes at once. aya has none yet,
//! so the programs are loaded a second time, against the maps that aya owns.

use std::{
    collections::HashSet,
    ffi::CStr,
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
};

use aya::{Ebpf, maps::Map};
use aya_obj::generated::{
    bpf_attach_type::BPF_TRACE_UPROBE_MULTI, bpf_cmd, bpf_prog_type::BPF_PROG_TYPE_KPROBE,
};

use super::{OBJECT, ProbeError, kernel::Program};

/// The start of `union bpf_attr`, as `BPF_PROG_LOAD` reads it.
#[repr(C)]
#[derive(Default)]
struct LoadAttributes {
    program_type: u32,
    instruction_count: u32,
    instructions: u64,
    license: u64,
    log_level: u32,
    log_size: u32,
    log_buffer: u64,
    kernel_version: u32,
    flags: u32,
    name: [u8; 16],
    interface: u32,
    expected_attach_type: u32,
}

/// The same, as `BPF_LINK_CREATE` reads it for this kind of link.
#[repr(C)]
#[derive(Default)]
struct LinkAttributes {
    program: u32,
    target: u32,
    attach_type: u32,
    flags: u32,
    path: u64,
    offsets: u64,
    reference_counters: u64,
    cookies: u64,
    count: u32,
    is_return: u32,
    pid: u32,
    padding: u32,
}

/// # Safety
/// `command` must return a descriptor, and every pointer in `attributes` must be valid for it.
unsafe fn bpf<T>(command: bpf_cmd, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches for the pointers, and the size is that of the structure.
    match unsafe { libc::syscall(libc::SYS_bpf, command as u32, attributes, size_of::<T>()) } {
        ..0 => Err(io::Error::last_os_error()),
        // SAFETY: the descriptor is new, so nothing else owns it.
        descriptor => Ok(unsafe { OwnedFd::from_raw_fd(descriptor as i32) }),
    }
}

/// A multi link says whether it is for returns, so one program serves for both.
pub(crate) struct Programs {
    reading: OwnedFd,
    empty: OwnedFd,
}

impl Programs {
    pub(crate) fn get(&self, program: Program) -> BorrowedFd<'_> {
        if program == Program::Empty { self.empty.as_fd() } else { self.reading.as_fd() }
    }
}

/// `None` if the kernel has no multi links. Call it before any map is taken from `ebpf`.
pub(crate) fn load(ebpf: &Ebpf) -> Result<Option<Programs>, ProbeError> {
    let mut object = aya_obj::Object::parse(OBJECT).map_err(crate::kernel_error)?;
    let definitions = std::mem::take(&mut object.maps);
    let maps = definitions.iter().filter_map(|(name, definition)| match ebpf.map(name)? {
        Map::Array(map) | Map::HashMap(map) | Map::RingBuf(map) => {
            Some((name.as_str(), map.fd().as_fd().as_raw_fd(), definition))
        }
        _ => None,
    });
    let code_sections: HashSet<usize> =
        object.functions.keys().map(|(section, _)| *section).collect();
    object.relocate_maps(maps, &code_sections).map_err(crate::kernel_error)?;
    object.relocate_calls(&code_sections).map_err(crate::kernel_error)?;
    let load = |program: Program| {
        let name = Program::NAMES[program as usize];
        let function = object
            .programs
            .get(name)
            .and_then(|program| object.functions.get(&program.function_key()));
        let instructions = &function.ok_or(io::ErrorKind::NotFound)?.instructions;
        let attributes = LoadAttributes {
            program_type: BPF_PROG_TYPE_KPROBE as u32,
            instruction_count: instructions.len() as u32,
            instructions: instructions.as_ptr() as u64,
            license: object.license.as_ptr() as u64,
            name: *b"contractmon\0\0\0\0\0",
            expected_attach_type: BPF_TRACE_UPROBE_MULTI as u32,
            ..LoadAttributes::default()
        };
        // SAFETY: the instructions and the licence outlive the call.
        unsafe { bpf(bpf_cmd::BPF_PROG_LOAD, &attributes) }
    };
    let Some(empty) = load(Program::Empty).ok().filter(|empty| works(empty.as_fd())) else {
        return Ok(None);
    };
    Ok(Some(Programs {
        reading: load(Program::OnInstruction).map_err(crate::kernel_error)?,
        empty,
    }))
}

/// Places a probe at each `(file offset, cookie)`, in process `pid` alone.
pub(crate) fn link(
    program: BorrowedFd,
    path: &CStr,
    points: &[(u64, u64)],
    is_return: bool,
    pid: std::num::NonZeroU32,
) -> io::Result<OwnedFd> {
    let (offsets, cookies): (Vec<u64>, Vec<u64>) = points.iter().copied().unzip();
    let attributes = LinkAttributes {
        program: program.as_raw_fd() as u32,
        attach_type: BPF_TRACE_UPROBE_MULTI as u32,
        path: path.as_ptr() as u64,
        offsets: offsets.as_ptr() as u64,
        cookies: cookies.as_ptr() as u64,
        count: points.len() as u32,
        is_return: is_return.into(),
        pid: pid.get(),
        ..LinkAttributes::default()
    };
    // SAFETY: the path and both arrays outlive the call, and the arrays have `count` elements.
    unsafe { bpf(bpf_cmd::BPF_LINK_CREATE, &attributes) }
}

/// Tries two links that must fail, since a directory takes no probe. A kernel with multi links
/// says so with EBADF. The first ones heard only the main thread; the fix for that also began to
/// reject a negative PID, before looking at the path.
fn works(program: BorrowedFd) -> bool {
    let error = |pid: u32| {
        link(program, c"/", &[(0, 0)], false, pid.try_into().ok()?).err()?.raw_os_error()
    };
    error(std::process::id()) == Some(libc::EBADF) && error(u32::MAX) == Some(libc::EINVAL)
}
