use contract_common::arch::register::{RAX, RDI};

use super::{address, body};
use crate::{
    code::Step,
    slide::{Landing, Rules, Wanted, slide},
};

const POINTER: Wanted = Wanted { register: RDI, bytes: 8 };

fn landing(name: &str, rules: Rules) -> Option<Landing> {
    slide(&body(name), address(name), rules)
}

fn is_emulated(name: &str, rules: Rules) -> bool {
    landing(name, rules).unwrap().step == Step::Emulated
}

#[test]
fn an_argument_is_followed_into_another_register() {
    let at = landing("moves_argument", Rules { wanted: &[POINTER], ..Rules::default() }).unwrap();
    assert_eq!(at.step, Step::Emulated);
    assert_eq!(at.find(POINTER), Some((RAX, -16)));
    assert_eq!(at.stack_offset(), Some(24));
}

#[test]
fn a_uretprobe_stays_where_the_return_address_is_on_top() {
    let rules = Rules { keep_stack_pointer: true, ..Rules::default() };
    assert_eq!(landing("moves_argument", rules).unwrap().address, address("moves_argument"));
}

#[test]
fn half_a_register_serves_an_int_but_not_a_pointer() {
    let int = Wanted { bytes: 4, ..POINTER };
    assert!(is_emulated("narrows_argument", Rules { wanted: &[int], ..Rules::default() }));
    assert!(!is_emulated("narrows_argument", Rules { wanted: &[POINTER], ..Rules::default() }));
}

#[test]
fn only_a_store_that_others_could_see_stops_a_probe() {
    assert!(is_emulated("spills", Rules::default()));
    assert!(!is_emulated("stores", Rules::default()));
    assert!(is_emulated("stores", Rules { may_pass_stores: true, ..Rules::default() }));
}

#[test]
fn a_probe_does_not_slide_into_a_loop() {
    assert!(!is_emulated("loops", Rules::default()));
    assert!(is_emulated("loops", Rules { may_pass_joins: true, ..Rules::default() }));
}

#[test]
fn an_instruction_that_can_be_neither_probed_nor_passed_leaves_no_place() {
    assert!(landing("opens_with_atomic", Rules::default()).is_none());
}
