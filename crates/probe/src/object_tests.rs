//! What must be true of the built eBPF object, which no load on one kernel can show.

use std::collections::HashSet;

use aya_obj::{
    Object,
    generated::{bpf_insn, bpf_map_type},
};

use super::OBJECT;

/// The verifier rounds a frame up to 16 bytes, and from 64 moves it to a per-CPU stack.
const MAX_FRAME_BYTES: i32 = 48;

/// How far below the frame pointer any function among `instructions` reaches.
fn deepest_frame(instructions: &[bpf_insn]) -> i32 {
    const FRAME_POINTER: u8 = 10;
    const COPY_REGISTER: u8 = 0xbf;
    const ADD_CONSTANT: u8 = 0x07;
    let mut copies = HashSet::new();
    let depths = instructions.iter().map(|instruction| {
        let (destination, source) = (instruction.dst_reg(), instruction.src_reg());
        match instruction.code {
            COPY_REGISTER if source == FRAME_POINTER => i32::from(copies.insert(destination)),
            ADD_CONSTANT if copies.remove(&destination) => -instruction.imm,
            _ if destination == FRAME_POINTER || source == FRAME_POINTER => {
                -i32::from(instruction.off)
            }
            _ => 0,
        }
    });
    depths.max().unwrap_or(0)
}

#[test]
fn no_uprobe_has_a_frame_that_would_go_on_the_per_cpu_stack() {
    let mut object = Object::parse(OBJECT).unwrap();
    let sections = object.functions.keys().map(|(section, _)| *section).collect();
    object.relocate_calls(&sections).unwrap();
    for name in ["on_instruction", "on_return"] {
        let linked = &object.functions[&object.programs[name].function_key()];
        let depth = deepest_frame(&linked.instructions);
        // The lower bound shows that the functions it calls were looked at.
        assert!((16..=MAX_FRAME_BYTES).contains(&depth), "{name} reaches a frame of {depth} bytes");
    }
}

#[test]
fn there_is_no_per_cpu_scratch_space_and_the_licence_allows_gpl_helpers() {
    let object = Object::parse(OBJECT).unwrap();
    let per_cpu = [bpf_map_type::BPF_MAP_TYPE_PERCPU_ARRAY, bpf_map_type::BPF_MAP_TYPE_PERCPU_HASH]
        .map(|kind| kind as u32);
    assert!(object.maps.values().all(|map| !per_cpu.contains(&map.map_type())));
    assert_eq!(object.license.to_str(), Ok("Dual MIT/GPL"));
}
