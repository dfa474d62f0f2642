//! Tests on a small library that is assembled from `functions.s`. They need `cc`, and no root.

mod callers;
mod flow;
mod slide;
mod stacks;
mod symbols;

use std::{
    process::Command,
    sync::{Arc, LazyLock},
};

use crate::{Binary, DebugSearch, flow::Body};

static LIBRARY: LazyLock<Arc<Binary>> = LazyLock::new(|| {
    let sources = concat!(env!("CARGO_MANIFEST_DIR"), "/src/arch/x86_64/tests");
    let path = std::env::temp_dir().join(format!("contractmon-elf-{}.so", std::process::id()));
    let mut cc = Command::new("cc");
    cc.current_dir(sources).args(["-shared", "-nostdlib", "functions.s", "neighbour.s", "-o"]);
    assert!(cc.arg(&path).status().unwrap().success());
    let library = Binary::open(&path, &DebugSearch::default());
    std::fs::remove_file(path).unwrap();
    Arc::new(library.unwrap())
});

fn address(name: &str) -> u64 {
    LIBRARY.symbols.iter().find(|symbol| &*symbol.name == name).expect(name).address
}

fn body(name: &str) -> Body {
    Body::at(&LIBRARY, address(name)).expect(name)
}

/// Where the first call in the function returns to.
fn return_site(name: &str) -> u64 {
    body(name).outlines().find(|own| own.flow == crate::arch::Flow::Call).unwrap().next
}
