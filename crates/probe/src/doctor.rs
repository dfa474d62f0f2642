//! Tries each thing that contractmon needs of the host, and says how to mend what fails.

use rustix::thread::CapabilitySet;

use super::{Monitor, Settings, host, process::shadow_stack, signals::Signals};

/// One thing that the host was tried for.
#[derive(Debug, serde::Serialize)]
pub struct Check {
    /// What was tried.
    pub name: &'static str,
    /// How it went.
    pub health: Health,
    /// What was found, and how to mend it.
    pub detail: String,
    /// Empty when there is nothing to mend.
    pub remedy: &'static str,
}

/// How a [`Check`] went.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// It works.
    Ok,
    /// Some uses will not work.
    Limited,
    /// Nothing can be watched.
    Missing,
}

fn check(
    name: &'static str,
    outcome: Result<String, String>,
    otherwise: Health,
    remedy: &'static str,
) -> Check {
    match outcome {
        Ok(detail) => Check { name, health: Health::Ok, detail, remedy: "" },
        Err(detail) => Check { name, health: otherwise, detail, remedy },
    }
}

/// Needs a tokio runtime. It probes no process but its own and a child.
pub fn examine() -> Vec<Check> {
    let mut checks = capabilities();
    let version @ [major, minor, _] = host::kernel_version();
    let age = match host::too_old(version) {
        None => Ok(format!("Linux {major}.{minor}")),
        Some(_) => Err(format!("Linux {major}.{minor} is older than 6.1, so nothing is loaded")),
    };
    checks.push(check("kernel version", age, Health::Missing, "upgrade to Linux 6.1+"));
    let btf = host::facts(0)
        .map(|_| "the kernel describes its types".to_owned())
        .map_err(|error| error.to_string());
    checks.push(check(
        "BTF",
        btf,
        Health::Missing,
        "boot a kernel built with CONFIG_DEBUG_INFO_BTF=y, and mount /sys",
    ));

    let remedy = "fix the lines above; otherwise it takes Linux 6.1+ with CONFIG_BPF_EVENTS and CONFIG_UPROBE_EVENTS, and no \
                  lockdown=confidentiality or seccomp filter that forbids bpf(2)";
    let monitor = Monitor::new(Settings::default());
    let probes = monitor.as_ref().map_err(ToString::to_string).map(|monitor| {
        let costs = monitor.costs();
        let [emulated, stepped, uretprobe, futex] = [costs.emulated, costs.single_stepped, costs.uretprobe, costs.tracepoint].map(|seconds| seconds * 1e6);
        format!("a hit costs {emulated:.2} µs emulated, {stepped:.2} µs single-stepped, {uretprobe:.2} µs for a return, {futex:.2} µs for a futex")
    });
    checks.push(check("uprobes, tracepoints, ring buffer", probes, Health::Missing, remedy));
    if let Ok(monitor) = &monitor {
        let multi = if monitor.has_multi_links() {
            Ok("probes come off in milliseconds".to_owned())
        } else {
            Err("probes come off slowly, so a process too hot for its budget is refused".to_owned())
        };
        checks.push(check(
            "multi links",
            multi,
            Health::Limited,
            "upgrade to Linux 6.6.35+ or 6.10+",
        ));
    }
    let uretprobes = host::uretprobe_hazard(host::kernel_version(), false)
        .map_or(Ok("used where nothing can unwind".to_owned()), Err);
    checks.push(check(
        "uretprobes",
        uretprobes,
        Health::Limited,
        "upgrade to Linux 6.14+; until then slower exit probes are used",
    ));
    let shadow_stacks = if shadow_stack::is_possible() {
        "this host has them; a process that turns them on is refused"
    } else {
        "this host has none"
    };
    checks.push(check("shadow stacks", Ok(shadow_stacks.to_owned()), Health::Limited, ""));
    let namespace = match host::nested_pid_namespace() {
        None => Ok("the host's: processes in containers can be watched".to_owned()),
        Some(_) => Err("a container's: only its own processes can be watched".to_owned()),
    };
    checks.push(check(
        "PID namespace",
        namespace,
        Health::Limited,
        "run on the host, or share its PID namespace",
    ));
    checks.push(check(
        "ptrace",
        tracing(),
        Health::Limited,
        "`run` needs it: set kernel.yama.ptrace_scope below 3, and allow ptrace(2) in seccomp",
    ));
    checks
}

fn capabilities() -> Vec<Check> {
    const REMEDY: &str = "run as root, or grant it with AmbientCapabilities= or setcap";
    let (admin, none) = (CapabilitySet::SYS_ADMIN, CapabilitySet::empty());
    let needs = [
        ("CAP_BPF", CapabilitySet::BPF | admin, Health::Missing, "loading eBPF"),
        ("CAP_PERFMON", CapabilitySet::PERFMON | admin, Health::Missing, "placing probes"),
        (
            "CAP_SYS_PTRACE",
            CapabilitySet::SYS_PTRACE | none,
            Health::Limited,
            "watching other users' processes",
        ),
        (
            "CAP_DAC_READ_SEARCH",
            CapabilitySet::DAC_READ_SEARCH | CapabilitySet::DAC_OVERRIDE,
            Health::Limited,
            "reading other users' binaries",
        ),
        (
            "CAP_CHECKPOINT_RESTORE",
            CapabilitySet::CHECKPOINT_RESTORE | admin,
            Health::Limited,
            "opening deleted or upgraded libraries",
        ),
        (
            "CAP_SYS_ADMIN",
            admin,
            Health::Limited,
            "kernels without multi links, and processes whose main thread has exited",
        ),
    ];
    let checks = needs.map(|(name, any_of, otherwise, purpose)| {
        let outcome = if any_of.iter().any(host::has) {
            Ok(format!("for {purpose}"))
        } else {
            Err(format!("needed for {purpose}"))
        };
        check(name, outcome, otherwise, REMEDY)
    });
    checks.into()
}

/// Starts ourselves under trace, as `run` would start a program, and ends that before it runs.
fn tracing() -> Result<String, String> {
    let (_, mask) = Signals::take(&[]).map_err(|error| error.to_string())?;
    let child = super::launch::Launched::spawn(
        std::process::Command::new("/proc/self/exe"),
        mask,
        super::WatchId::default(),
        false,
    );
    child.map_err(|error| error.to_string())?.signal(libc::SIGKILL);
    Ok("`run` can hold a program still while probes go in".to_owned())
}
