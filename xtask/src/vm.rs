//! Runs a test binary on Debian's own kernel, in QEMU, with the host's files as its read-only root.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

use crate::shell;

/// In the order in which they must be loaded.
const MODULES: &str = "virtio_ring virtio  virtio_pci_modern_dev virtio_pci_legacy_dev virtio_pci netfs fscache 9pnet 9pnet_virtio 9p overlay";
const STATUS_MARK: &str = "guest exit status: ";

/// Each has one CPU: with two, the guest can lock up under QEMU 7.2's emulation.
const GUESTS: usize = 2;
const GUEST_SECONDS: &str = "2700";

/// How the names of the live tests that are repeated here start. Emulation is slow, so these are
/// only the ones whose outcome depends on the kernel. None may need multi links, which that kernel
/// lacks, or cargo, or a large program.
const KERNEL_TESTS: &[&str] = &[
    "benchmarks::account",
    "benchmarks::probes_",
    "benchmarks::sqlite",
    "benchmarks::string_keys_",
    "budget::lost_events_",
    "budget::probes_that_fit_",
    "budget::without_multi_links_",
    "commands::doctor_",
    "commands::missing_privileges_",
    "following::a_",
    "following::attach_",
    "following::run_follows_",
    "forms::a_",
    "forms::every_allowed_form_",
    "harmless::",
    "overlay::a_",
    "overlay::of_two_processes_",
    "stacks::a_bug_that_strikes_once_",
    "symbols::a_library_loaded_later_",
    "symbols::deleted_and_upgraded_",
    "symbols::every_way_of_passing_",
    "symbols::a_target_in_other_",
    "synchronisation::a_reused_thread_id_",
    "synchronisation::attaching_midway_",
    "synchronisation::futex_calls_",
    "verdicts::a_stopped_monitor_",
    "verdicts::attach_watches_",
];

fn list(test_binary: &Path, filters: &[String]) -> Result<Vec<String>> {
    let listed = shell::output(Command::new(test_binary).arg("--list").args(filters))?;
    Ok(listed.lines().filter_map(|line| line.strip_suffix(": test")).map(str::to_owned).collect())
}

/// Those of [`KERNEL_TESTS`] that `filters` select.
pub(crate) fn select(test_binary: &Path, filters: &[String]) -> Result<Vec<String>> {
    let all = list(test_binary, &[])?;
    for start in KERNEL_TESTS {
        let exists = all.iter().any(|test| test.starts_with(start));
        ensure!(exists, "no live test starts with {start}; mend KERNEL_TESTS in {}", file!());
    }
    let mut tests = list(test_binary, filters)?;
    tests.retain(|test| KERNEL_TESTS.iter().any(|start| test.starts_with(start)));
    Ok(tests)
}

/// Shares the tests among several guests.
pub(crate) fn run(test_binary: &Path, tests: &[String]) -> Result<()> {
    ensure!(!tests.is_empty(), "the filter matches none of KERNEL_TESTS in {}", file!());
    shell::install(&["qemu-system-x86", "busybox-static", "cpio"])?;
    let directory = shell::target_dir().join("vm");
    let kernel = kernel(&directory)?;
    let run_share = |guest: usize| {
        let share: Vec<&str> =
            tests.iter().map(String::as_str).skip(guest).step_by(GUESTS).collect();
        boot(&kernel, &initramfs(&directory, guest, test_binary, &share)?)
    };
    std::thread::scope(|scope| {
        let guests: Vec<_> = (0..GUESTS.min(tests.len()))
            .map(|guest| scope.spawn(move || run_share(guest)))
            .collect();
        guests.into_iter().try_for_each(|guest| guest.join().ok().context("a thread panicked")?)
    })
}

fn boot(kernel: &Path, initramfs: &Path) -> Result<()> {
    let mut qemu = shell::as_root("timeout");
    qemu.args(["--foreground", GUEST_SECONDS, "qemu-system-x86_64"]);
    qemu.args([
        "-accel",
        "tcg",
        "-cpu",
        "Nehalem",
        "-smp",
        "1",
        "-m",
        "2048",
        "-nic",
        "none",
        "-nographic",
        "-no-reboot",
    ]);
    qemu.args([
        "-virtfs",
        "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
    ]);
    qemu.args(["-append", "console=ttyS0 quiet panic=-1 mitigations=off", "-kernel"])
        .arg(kernel)
        .arg("-initrd")
        .arg(initramfs);
    let mut guest =
        qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("cannot run QEMU")?;
    let mut status = None;
    for line in BufReader::new(guest.stdout.take().context("no output")?).split(b'\n') {
        // The firmware clears the screen.
        let line = String::from_utf8_lossy(&line?).replace(['\r', '\x1b'], "");
        println!("{line}");
        status = line.strip_prefix(STATUS_MARK).map(str::to_owned).or(status);
    }
    guest.wait()?;
    ensure!(status.as_deref() == Some("0"), "the tests failed in the virtual machine");
    Ok(())
}

/// Unpacks the kernel without installing it.
fn kernel(directory: &Path) -> Result<PathBuf> {
    let unpacked = directory.join("kernel");
    if !unpacked.exists() {
        fs::create_dir_all(directory)?;
        shell::run(shell::as_root("apt-get").args(["update", "-qq"]))?;
        let depends =
            shell::output(Command::new("apt-cache").args(["depends", "linux-image-amd64"]))?;
        let package = depends
            .split_whitespace()
            .find(|word| word.starts_with("linux-image-6.1."))
            .context("apt has no 6.1 kernel; this needs Debian 12")?;
        let script = format!(
            "apt-get download -qq {package} && dpkg -x {package}_*.deb partial && rm {package}_*.deb && mv partial kernel"
        );
        shell::run(Command::new("sh").args(["-c", &script]).current_dir(directory))?;
    }
    let mut boot = fs::read_dir(unpacked.join("boot"))?.flatten();
    Ok(boot
        .find(|file| file.file_name().to_string_lossy().starts_with("vmlinuz"))
        .context("the package has no kernel")?
        .path())
}

fn initramfs(
    directory: &Path,
    guest: usize,
    test_binary: &Path,
    tests: &[&str],
) -> Result<PathBuf> {
    let quoted = |word: &str| format!("'{}'", word.replace('\'', r"'\''"));
    let command: Vec<String> = [&*test_binary.to_string_lossy()]
        .into_iter()
        .chain(["--exact"])
        .chain(tests.iter().copied())
        .map(quoted)
        .collect();
    // A chroot would keep the tests from making mount namespaces, so the root really changes.
    let init = format!(
        r#"#!/busybox sh
for module in {MODULES}; do /busybox insmod /$module.ko; done
/busybox mkdir /host
/busybox mount -t 9p -o ro,cache=loose,msize=262144 host /host
/busybox mount -t proc proc /host/proc
/busybox mount -t sysfs sysfs /host/sys
/busybox mount -t devtmpfs dev /host/dev
/busybox mount -t tmpfs run /host/run
/busybox ip link set lo up
/busybox cp /busybox /tests /host/run
exec /busybox switch_root /host /bin/sh /run/tests
"#
    );
    let tests = format!(
        "export PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run\nuname -r\n{} --color never\necho \"{STATUS_MARK}$?\"\n/run/busybox poweroff -f\n",
        command.join(" ")
    );
    let root = directory.join(format!("root-{guest}"));
    fs::create_dir_all(&root)?;
    fs::write(root.join("init"), init)?;
    fs::write(root.join("tests"), tests)?;
    let script = format!(
        "chmod +x init && cp /bin/busybox . && for module in {MODULES}; do cp \"$(find ../kernel -name $module.ko)\" . || exit; done \
         && find . | cpio --quiet -o -H newc >../initramfs-{guest}"
    );
    shell::run(Command::new("sh").args(["-c", &script]).current_dir(root))?;
    Ok(directory.join(format!("initramfs-{guest}")))
}
