//! Facts about this host and about our own privileges.

use std::{fs, os::unix::fs::MetadataExt};

use btf_rs::{Backend, Btf, Struct, Type};
use contract_common::Host;
use rustix::thread::CapabilitySet;

use super::ProbeError;

const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";
const INITIAL_PID_NAMESPACE: u64 = 0xefff_fffc;

pub(crate) fn has(capability: CapabilitySet) -> bool {
    rustix::thread::capabilities(None).is_ok_and(|own| own.effective.contains(capability))
}

/// The capabilities without which nothing loads, and what each is for.
pub(crate) fn missing_capabilities() -> Vec<&'static str> {
    let needed = [
        (CapabilitySet::BPF, "CAP_BPF (to load eBPF)"),
        (CapabilitySet::PERFMON, "CAP_PERFMON (to place probes)"),
    ];
    let missing = needed
        .into_iter()
        .filter(|(capability, _)| !has(*capability) && !has(CapabilitySet::SYS_ADMIN));
    missing.map(|(_, name)| name).collect()
}

/// Major, minor and patch.
pub(crate) fn kernel_version() -> [u32; 3] {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let mut numbers = release
        .split(|character: char| !character.is_ascii_digit())
        .map(|number| number.parse().unwrap_or(0));
    [(); 3].map(|()| numbers.next().unwrap_or(0))
}

/// Why nothing may be loaded into a kernel of this version, if that is so. Older verifiers warn
/// about our maps, and a host with `panic_on_warn` would go down.
pub(crate) fn too_old(kernel: [u32; 3]) -> Option<String> {
    let [major, minor, _] = kernel;
    (kernel < [6, 1, 0]).then(|| {
        format!("Linux {major}.{minor} is older than 6.1, and loading them could set off a kernel warning")
    })
}

/// From 6.11 a uretprobe returns by a system call, which seccomp filters kill the process for until
/// 6.14. A filter may be installed at any time, so on those kernels no process gets one.
pub(crate) fn uretprobe_hazard(kernel: [u32; 3], has_seccomp: bool) -> Option<String> {
    if ([6, 11, 0]..[6, 14, 0]).contains(&kernel) {
        return Some("on Linux 6.11 to 6.13 a seccomp filter would kill the process".to_owned());
    }
    // Vendors backport the system call, so the version is no proof.
    has_seccomp.then(|| "the process has a seccomp filter".to_owned())
}

/// The device and inode of our PID namespace, unless it is the initial one.
pub(crate) fn nested_pid_namespace() -> Option<(u64, u64)> {
    let namespace = fs::metadata("/proc/self/ns/pid").ok()?;
    (namespace.ino() != INITIAL_PID_NAMESPACE).then_some((namespace.dev(), namespace.ino()))
}

pub(crate) fn facts(wake_bytes: u64) -> Result<Host, ProbeError> {
    let btf = Btf::from_file_with_backend(KERNEL_BTF, Backend::Mmap)
        .or_else(|_| Btf::from_file(KERNEL_BTF))
        .map_err(|error| {
            ProbeError::Kernel(format!("cannot read {KERNEL_BTF} (CONFIG_DEBUG_INFO_BTF): {error}"))
        })?;
    let offset = |structure: &str, field: &str| {
        let mut types = btf.resolve_types_by_name(structure).unwrap_or_default().into_iter();
        let found = types.find_map(|found| {
            if let Type::Struct(found) = found { offset_of(&btf, &found, field) } else { None }
        });
        found.ok_or_else(|| ProbeError::Kernel(format!("its BTF has no {structure}.{field}")))
    };
    let (pid_namespace_device, pid_namespace_inode) = nested_pid_namespace().unwrap_or_default();
    Ok(Host {
        noise_seed: 0,
        pid_namespace_device,
        pid_namespace_inode,
        wake_bytes,
        task_pid: offset("task_struct", "pid")?,
        task_tgid: offset("task_struct", "tgid")?,
        task_thread_pid: offset("task_struct", "thread_pid")?,
        task_fsbase: offset("task_struct", "thread")?
            + offset("thread_struct", crate::arch::THREAD_POINTER_FIELD)?,
        task_ptrace: offset("task_struct", "ptrace")?,
        task_blocked: offset("task_struct", "blocked")?,
        pid_level: offset("pid", "level")?,
        pid_numbers: offset("pid", "numbers")?,
    })
}

fn offset_of(btf: &Btf, structure: &Struct, field: &str) -> Option<u32> {
    structure.members.iter().find_map(|member| {
        let inner = match btf.resolve_name(member).unwrap_or_default().as_str() {
            name if name == field => 0,
            "" => match btf.resolve_chained_type(member).ok()? {
                Type::Struct(anonymous) | Type::Union(anonymous) => {
                    offset_of(btf, &anonymous, field)?
                }
                _ => return None,
            },
            _ => return None,
        };
        Some(member.bit_offset() / 8 + inner)
    })
}

#[test]
fn uretprobes_are_ruled_out_wherever_seccomp_could_kill() {
    for (kernel, has_seccomp, is_hazard) in [
        ([6, 1, 0], false, false),
        ([6, 11, 0], false, true),
        ([6, 13, 12], false, true),
        ([6, 14, 0], false, false),
        ([5, 14, 0], true, true),
        ([6, 18, 0], true, true),
    ] {
        assert_eq!(uretprobe_hazard(kernel, has_seccomp).is_some(), is_hazard, "{kernel:?}");
    }
}

#[test]
fn kernels_before_6_1_are_too_old() {
    for kernel in [[0, 0, 0], [4, 19, 300], [5, 15, 160], [6, 0, 19]] {
        assert!(too_old(kernel).is_some(), "{kernel:?}");
    }
    for kernel in [[6, 1, 0], [6, 18, 44], [7, 0, 0]] {
        assert_eq!(too_old(kernel), None);
    }
}
