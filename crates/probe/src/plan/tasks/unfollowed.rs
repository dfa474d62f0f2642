//! Signs of the runtimes whose tasks cannot be followed without a `task` clause.

use contractmon_elf::{
    Binary,
    arch::{Architecture, Native, StackSwitch},
    callers::{Sought, find_uses},
    flow::Body,
    runtime,
    slide::{Landing, Rules, slide},
};
use memchr::memmem;

/// Parts of the paths of source files, which Rust's panic messages leave in a program.
const RUST_EXECUTORS: &[(&str, &str)] = &[
    ("/async-executor-", "the executor of smol and async-std"),
    ("/async-task-", "an executor built on async-task"),
    ("/glommio-", "glommio"),
    ("/monoio-", "monoio"),
    ("/corosensei-", "corosensei's coroutines"),
];
const ASYNC_FUNCTIONS: &[u8] = b"`async fn` resumed after completion";
/// How gcc and clang end the names of the functions that resume a C++ coroutine.
const COROUTINE_ENDINGS: [&str; 2] = [".actor", ".resume"];

const SWITCHING_FUNCTIONS: [&str; 2] = ["swapcontext", "setcontext"];
/// How far before its load of the stack pointer a switch without an extent may start.
const SWITCH_REACH: u64 = 96;

/// What runs tasks without stacks of their own in this file, as a noun phrase.
pub(super) fn executor(binary: &Binary, is_program: bool, has_tokio: bool) -> Option<&'static str> {
    // A library's tasks seldom call the program, and many libraries have some that never run.
    if !is_program {
        return None;
    }
    let resumes = |name: &str| {
        name.starts_with("_Z") && COROUTINE_ENDINGS.iter().any(|ending| name.ends_with(ending))
    };
    if binary.functions().any(|symbol| resumes(&symbol.name)) {
        return Some("C++ coroutines");
    }
    let strings = runtime::is_rust(binary).then(|| runtime::read_only_data(binary))?;
    let has = |mark: &[u8]| memmem::find(&strings, mark).is_some();
    let named = RUST_EXECUTORS.iter().find(|(mark, _)| has(mark.as_bytes()));
    named.map(|(_, name)| *name).or_else(|| {
        (!has_tokio && has(ASYNC_FUNCTIONS)).then_some("async functions, and no tokio to run them")
    })
}

#[derive(Default)]
pub(super) struct StackSwitches {
    /// Each switch passes one of these places.
    pub(super) probed_at: Vec<Landing>,
    pub(super) has_unprobed: bool,
}

/// Where the file's code can move a thread to another stack.
pub(super) fn stack_switches(binary: &Binary) -> StackSwitches {
    let mut switches = StackSwitches::default();
    let named = binary.functions().filter(|symbol| SWITCHING_FUNCTIONS.contains(&&*symbol.name));
    let mut bodies: Vec<Body> =
        named.filter_map(|symbol| Body::at(binary, symbol.address)).collect();
    for switch in Native::stack_switches(binary) {
        match switch {
            StackSwitch::Function(body) => bodies.push(body),
            StackSwitch::Unbounded { load } => {
                let calls = calls_of_code_before(binary, load);
                switches.has_unprobed |= calls.is_empty();
                switches.probed_at.extend(calls);
            }
        }
    }
    bodies.sort_by_key(|body| body.range.start);
    bodies.dedup_by_key(|body| body.range.start);
    for body in bodies {
        let landing =
            slide(&body, body.range.start, Rules { may_pass_stores: true, ..Rules::default() });
        switches.has_unprobed |= landing.is_none();
        switches.probed_at.extend(landing);
    }
    switches
}

/// No probe goes in code whose extent is unknown, so hand-written switches are seen at their callers.
fn calls_of_code_before(binary: &Binary, load: u64) -> Vec<Landing> {
    let starts = (load.saturating_sub(SWITCH_REACH)..=load).rev();
    let starts = starts.take_while(|&start| binary.function_range(start).is_none());
    let sought = starts.map(|start| Sought { address: Some(start), exported_as: &[] });
    let uses = find_uses(binary, &sought.collect::<Vec<_>>());
    let branches = uses.iter().flat_map(|uses| uses.calls.iter().chain(&uses.tail_calls));
    branches.filter_map(Landing::on).collect()
}
