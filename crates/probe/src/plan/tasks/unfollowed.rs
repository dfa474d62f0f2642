//! Signs of the runtimes whose tasks cannot be followed without a `task` clause.

use contractmon_elf::{
    Binary,
    callers::{Sought, find_uses},
    code::{self, step_of},
    flow::Body,
    runtime,
    slide::{Landing, Rules, slide},
};
use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, Register};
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
/// A function that switches stacks only saves and loads registers, so it is short.
const MAX_SWITCH_BYTES: u64 = 512;
/// How far from its load of the stack pointer a switch without an extent may start or end.
const SWITCH_REACH: u64 = 96;

/// What runs tasks without stacks of their own in this file, as a noun phrase.
pub(super) fn executor(binary: &Binary, is_program: bool, has_tokio: bool) -> Option<&'static str> {
    // A library's tasks are its own business, and many libraries have some that never run.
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
    for load in possible_loads(binary) {
        match binary.function_range(load) {
            Some(range) if range.end - range.start <= MAX_SWITCH_BYTES => {
                bodies.extend(Body::at(binary, load).filter(|body| {
                    body.from(load).first().is_some_and(loads_stack_pointer)
                        && body.instructions.iter().any(saves_stack_pointer)
                        && !body.instructions.iter().any(|own| own.mnemonic() == Mnemonic::Call)
                }))
            }
            Some(_) => {}
            None if is_followed_by_pops(binary, load) => {
                let calls = calls_of_code_before(binary, load);
                switches.has_unprobed |= calls.is_empty();
                switches.probed_at.extend(calls);
            }
            None => {}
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

/// Where the bytes look like `mov rsp, REG` or `mov rsp, [REG + n]` with an argument register.
/// Decoding whole files would be slow.
fn possible_loads(binary: &Binary) -> Vec<u64> {
    const COPIES: [[u8; 3]; 3] = [[0x48, 0x89, 0xfc], [0x48, 0x89, 0xf4], [0x48, 0x89, 0xd4]];
    let loads = [0x26, 0x27, 0x66, 0x67, 0xa6, 0xa7].map(|operands| [0x48, 0x8b, operands]);
    let mut found = Vec::new();
    for segment in binary.segments.iter().filter(|segment| segment.is_executable) {
        let bytes = binary.read(segment.address, segment.file_size);
        for pattern in COPIES.iter().chain(&loads) {
            found.extend(memmem::find_iter(&bytes, pattern).map(|at| segment.address + at as u64));
        }
    }
    found
}

fn loads_stack_pointer(instruction: &Instruction) -> bool {
    instruction.mnemonic() == Mnemonic::Mov
        && instruction.op0_kind() == OpKind::Register
        && instruction.op0_register() == Register::RSP
}

/// `longjmp` loads the stack pointer too, but has no use for the old one. A function with an array
/// of variable length saves it in its frame pointer.
fn saves_stack_pointer(instruction: &Instruction) -> bool {
    let is_copied = match instruction.mnemonic() {
        Mnemonic::Mov => instruction.op1_register() == Register::RSP,
        Mnemonic::Lea => instruction.memory_base() == Register::RSP,
        _ => false,
    };
    is_copied
        && (instruction.op0_register() == Register::RAX || instruction.op0_kind() == OpKind::Memory)
}

/// A switch goes on to take the other stack's registers off it.
fn is_followed_by_pops(binary: &Binary, load: u64) -> bool {
    const SAVED_REGISTERS: usize = 4;
    let after = code::decode(binary, load..load + SWITCH_REACH);
    let straight = after.iter().take_while(|own| own.flow_control() == FlowControl::Next);
    straight.filter(|own| own.mnemonic() == Mnemonic::Pop).count() >= SAVED_REGISTERS
}

/// No probe goes in code whose extent is unknown, so hand-written switches are seen at their callers.
fn calls_of_code_before(binary: &Binary, load: u64) -> Vec<Landing> {
    let starts = (load.saturating_sub(SWITCH_REACH)..=load).rev();
    let starts = starts.take_while(|&start| binary.function_range(start).is_none());
    let sought = starts.map(|start| Sought { address: Some(start), exported_as: &[] });
    let uses = find_uses(binary, &sought.collect::<Vec<_>>());
    let branches = uses.iter().flat_map(|uses| uses.calls.iter().chain(&uses.tail_calls));
    branches.filter_map(|branch| Some(Landing::unmoved(branch.ip(), step_of(branch)?))).collect()
}
