//! Plans for small C programs, which are compiled and never run. They need `cc`, and no root.

mod exits;
mod tasks;

use std::{
    io::Write,
    process::{Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use contractmon_core::{contract::Contracts, source::Evidence};
use contractmon_elf::{Binary, DebugSearch, Module};

use super::{Conditions, Plan};

/// Two functions for contracts to name, which begin with a call, and so with a cheap place to probe.
const FUNCTIONS: &str = "
    #include <unistd.h>
    #define KEPT __attribute__((noipa))
    KEPT int get(void) { return getpid() + 1; }
    KEPT int set(void) { return getppid() + 1; }
";

/// Compiles [`FUNCTIONS`] and then `source`, without optimising.
fn program(source: &str) -> Module {
    static BUILT: AtomicUsize = AtomicUsize::new(0);
    let serial = BUILT.fetch_add(1, Ordering::Relaxed);
    let name = format!("contractmon-plan-{}-{serial}", std::process::id());
    let path = std::env::temp_dir().join(name);
    let mut cc = Command::new("cc");
    cc.args(["-w", "-fPIE", "-pie", "-xc", "-", "-o"]).arg(&path).stdin(Stdio::piped());
    let mut cc = cc.spawn().unwrap();
    write!(cc.stdin.take().unwrap(), "{FUNCTIONS}{source}").unwrap();
    assert!(cc.wait().unwrap().success());
    let binary = Binary::open(&path, &DebugSearch::default());
    std::fs::remove_file(path).unwrap();
    Module { binary: Arc::new(binary.unwrap()), bias: 0 }
}

/// Without lock probes, so that the program's own file is all that is needed.
fn plan(program: &Module, contract: &str, conditions: Conditions) -> Plan {
    let conditions = Conditions { evidence: Some(Evidence::Observed), ..conditions };
    let contracts = Contracts::from_text(contract).unwrap();
    Plan::new(&contracts, std::slice::from_ref(program), &conditions).unwrap()
}

fn address(program: &Module, name: &str) -> u64 {
    program.binary.functions().find(|symbol| &*symbol.name == name).expect(name).address
}
