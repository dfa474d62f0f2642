//! Reads the files of `/proc` that describe processes and threads. Each answer is `None`, or empty,
//! once its process has gone.
//!
//! `procfs-core` parses them. They are opened here, since the `procfs` crate opens a process's
//! directory before any file in it, and the daemon surveys every process of the host. Names and
//! paths in them are whatever bytes a program chose, so text that is not UTF-8 is replaced first:
//! the parsers would refuse the whole file.

use std::fs;

use procfs_core::{
    FromRead, ProcessCGroups,
    process::{Schedstat, Stat, Status},
};

fn parse<T: FromRead>(bytes: &[u8]) -> Option<T> {
    T::from_read(String::from_utf8_lossy(bytes).as_bytes()).ok()
}

fn read<T: FromRead>(path: String) -> Option<T> {
    parse(&fs::read(path).ok()?)
}

fn ids_in(directory: &str) -> Vec<u32> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// Every process but this one.
pub fn other_processes() -> Vec<u32> {
    let (mut pids, own) = (ids_in("/proc"), std::process::id());
    pids.retain(|&pid| pid != own);
    pids
}

/// A process's threads, oldest first.
pub(crate) fn threads(pid: u32) -> Vec<u32> {
    ids_in(&format!("/proc/{pid}/task"))
}

/// The `stat` of a whole process.
pub fn stat(pid: u32) -> Option<Stat> {
    read(format!("/proc/{pid}/stat"))
}

/// The `stat` of one thread, for which the kernel need not add up all the others.
pub(crate) fn thread_stat(tid: u32) -> Option<Stat> {
    read(format!("/proc/{tid}/task/{tid}/stat"))
}

/// For how long a thread has had a CPU, and waited for one.
pub(crate) fn thread_schedstat(tid: u32) -> Option<Schedstat> {
    read(format!("/proc/{tid}/task/{tid}/schedstat"))
}

/// Whether the kernel lists each thread's children, and none has any. That is much quicker to learn
/// than which children there are, since a list that is not empty may skip some.
pub(crate) fn is_childless(pid: u32) -> bool {
    let list = |tid| fs::read(format!("/proc/{pid}/task/{tid}/children"));
    threads(pid).into_iter().all(|tid| list(tid).is_ok_and(|list| list.is_empty()))
}

/// The `status` of a process or of a thread.
pub(crate) fn status(id: u32) -> Option<Status> {
    read(format!("/proc/{id}/status"))
}

/// One bit for each signal that waits for the process as a whole.
pub fn pending_signals(pid: u32) -> Option<u64> {
    Some(status(pid)?.shdpnd)
}

/// The process's control group: in systemd's own hierarchy under cgroup v1, and else in the
/// unified one.
pub fn systemd_group(pid: u32) -> Option<String> {
    systemd_group_among(read(format!("/proc/{pid}/cgroup"))?)
}

fn systemd_group_among(ProcessCGroups(mut groups): ProcessCGroups) -> Option<String> {
    let named = groups.iter().position(|group| group.controllers == ["name=systemd"]);
    let index = named.or_else(|| groups.iter().position(|group| group.hierarchy == 0))?;
    Some(groups.swap_remove(index).pathname)
}

/// One line of `/proc/PID/maps`.
#[derive(Debug, PartialEq)]
pub(crate) struct Mapping<'a> {
    pub(crate) start: u64,
    pub(crate) end: u64,
    pub(crate) file_offset: u64,
    pub(crate) inode: u64,
    /// With ` (deleted)` after it, if it was.
    pub(crate) path: &'a str,
}

/// `None` unless the line is of code.
///
/// `procfs-core` cannot do this. It trims the spaces that end a file's name, and it takes any path
/// that starts with `/SYSV` for shared memory, and then fails or panics.
pub(crate) fn executable_mapping(line: &str) -> Option<Mapping<'_>> {
    let mut fields = line.splitn(6, ' ');
    let (start, end) = fields.next()?.split_once('-')?;
    let hex = |digits| u64::from_str_radix(digits, 16).ok();
    fields.next().filter(|permissions| permissions.contains('x'))?;
    Some(Mapping {
        start: hex(start)?,
        end: hex(end)?,
        file_offset: hex(fields.next()?)?,
        inode: fields.nth(1)?.parse().ok()?,
        path: fields.next().unwrap_or_default().trim_start(),
    })
}

#[test]
fn no_name_hides_the_facts_of_a_thread() {
    let own = stat(std::process::id()).expect("this process has a stat");
    for name in [c"a) R 1 (b", c"two\nPPid:\t1", c"\xff\xfe", c"", c" : ", c")"] {
        let look = move || {
            rustix::thread::set_name(name).expect("a thread can name itself");
            let tid = rustix::thread::gettid().as_raw_nonzero().get().cast_unsigned();
            assert!(threads(std::process::id()).contains(&tid));
            assert_eq!(thread_stat(tid).map(|stat| stat.ppid), Some(own.ppid), "{name:?}");
            let ids = status(tid).map(|status| [status.tgid, status.ppid]);
            assert_eq!(ids, Some([own.pid, own.ppid]), "{name:?}");
        };
        std::thread::spawn(look).join().expect("the facts are right");
    }
}

#[test]
fn the_group_that_systemd_keeps_is_found_in_either_hierarchy() {
    for (listing, expected) in [
        (&b"0::/system.slice/shop.service\n"[..], Some("/system.slice/shop.service")),
        (b"3:cpu:/\n1:name=systemd:/shop.service\n0::/\n", Some("/shop.service")),
        (b"3:cpu:/\xff\n0::/shop.service/a: b\n", Some("/shop.service/a: b")),
        (b"3:cpu:/\n", None),
    ] {
        assert_eq!(parse(listing).and_then(systemd_group_among).as_deref(), expected);
    }
}

#[test]
fn a_mapping_keeps_its_whole_path() {
    for path in ["/opt/my app (2)/run ", "/SYSV", "/lib/a.so (deleted)", "[vdso]", ""] {
        let line = format!("1000-3000 r-xp 00002000 08:01 77      {path}");
        let expected = Mapping { start: 0x1000, end: 0x3000, file_offset: 0x2000, inode: 77, path };
        assert_eq!(executable_mapping(&line), Some(expected));
    }
    assert_eq!(executable_mapping("1000-3000 rw-p 00000000 08:01 77 /x"), None);
}
