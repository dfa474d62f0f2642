use super::{LIBRARY, address, body, return_site};
use crate::{code::Destination, flow::Body};

#[test]
fn returns_and_tail_calls_are_the_exits() {
    let exits = body("has_three_exits").exits(&LIBRARY);
    assert_eq!(exits.returns.len(), 1);
    assert_eq!(
        exits.jumps,
        [Destination::Local(address("stores")), Destination::Named("imported")]
    );
    assert!(!exits.reads_return_address);
}

#[test]
fn an_indirect_jump_is_an_exit_only_once_the_frame_is_gone() {
    assert_eq!(body("switches_with_frame").exits(&LIBRARY).jumps, []);
    assert_eq!(body("jumps_by_pointer").exits(&LIBRARY).jumps, [Destination::Unknown]);
}

#[test]
fn running_on_into_the_next_function_is_an_unknown_exit() {
    assert_eq!(body("runs_on").exits(&LIBRARY).jumps, [Destination::Unknown]);
}

#[test]
fn a_read_of_the_return_address_is_noticed() {
    assert!(body("reads_return_address").exits(&LIBRARY).reads_return_address);
    assert!(!body("inner").exits(&LIBRARY).reads_return_address);
}

#[test]
fn what_is_not_plain_code_throughout_has_no_body() {
    for name in ["holds_data", "jumps_into_instruction", "has_no_extent", "only_lock"] {
        assert!(Body::at(&LIBRARY, address(name)).is_none(), "{name}");
    }
    assert!(Body::at(&LIBRARY, address("skips_lock_prefix")).is_some());
}

#[test]
fn only_a_return_site_has_a_call_before_it() {
    assert!(body("inner").call_before(return_site("inner")).is_some());
    assert!(body("inner").call_before(address("inner") + 1).is_none());
}
