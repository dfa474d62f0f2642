use super::{LIBRARY, address, body, return_site};
use crate::{
    Module,
    arch::{Architecture, Native, StackSwitch},
    unwind::{Caller, StackCopy},
};

const BIAS: u64 = 0x7000_0000;
const TOP: u64 = 0x1000;
const OUTERMOST: u64 = 0x1234;

/// Unwinds the first `words` of the stack as it is in `called`, under `inner` and `outer`.
fn callers(words: usize, saved_frame_pointer: u64) -> Vec<Caller> {
    let stack = [0, saved_frame_pointer, BIAS + return_site("outer"), 0, 0, 0, OUTERMOST];
    let bytes: Vec<u8> = stack[..words].iter().flat_map(|word| word.to_le_bytes()).collect();
    let copy = StackCopy::new(TOP, &bytes, BIAS + return_site("inner"), 0);
    copy.callers(&[Module { binary: LIBRARY.clone(), bias: BIAS }])
}

#[test]
fn frames_are_found_by_either_pointer() {
    let [inner, outer] = &callers(7, TOP + 40)[..] else { panic!("there are two callers") };
    assert!(body("inner").range.contains(&(inner.code - BIAS)));
    assert!(body("outer").range.contains(&(outer.code - BIAS)));
    assert_eq!([inner.frame, outer.frame], [TOP + 16, TOP + 48]);
    assert_eq!(outer.return_address, Some(OUTERMOST));
}

#[test]
fn unwinding_stops_at_the_end_of_the_copy() {
    let found = callers(3, TOP + 40);
    assert_eq!((found.len(), found[1].return_address), (2, None));
}

#[test]
fn unwinding_stops_at_a_frame_pointer_that_leads_backwards() {
    assert_eq!(callers(7, TOP).len(), 1);
}

#[test]
fn a_switch_saves_one_stack_pointer_and_loads_another() {
    let starts = Native::stack_switches(&LIBRARY).into_iter().map(|switch| match switch {
        StackSwitch::Function(body) => body.range.start,
        StackSwitch::Unbounded { load } => load,
    });
    let mut starts: Vec<_> = starts.collect();
    starts.sort_unstable();
    assert_eq!(starts, [address("switches_stacks"), address("has_no_extent")]);
}

#[test]
fn any_load_of_the_stack_pointer_counts_as_handling_stacks() {
    let handles = |name| {
        let range = body(name).range;
        Native::may_handle_stacks(&LIBRARY.read(range.start, range.end - range.start))
    };
    assert!(handles("jumps_back"));
    assert!(!handles("outer"));
}
