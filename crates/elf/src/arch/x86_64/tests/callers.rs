use super::{LIBRARY, address, return_site};
use crate::{
    callers::{Sought, Uses, find_uses},
    code::outline,
};

fn uses_of(name: &str) -> Uses {
    find_uses(&LIBRARY, &[Sought { address: Some(address(name)), exported_as: &[] }]).remove(0)
}

#[test]
fn a_function_that_is_only_called_does_not_escape() {
    let uses = uses_of("called");
    let sites: Vec<_> = uses.calls.iter().map(|call| outline(call).next).collect();
    assert_eq!(sites, [return_site("inner")]);
    assert!(!uses.escapes);
}

#[test]
fn a_short_jump_is_found_as_a_tail_call() {
    let uses = uses_of("tail_called");
    assert_eq!(uses.tail_calls.len(), 1);
    assert!(uses.escapes && !uses.is_address_taken);
}

#[test]
fn an_address_may_be_taken_by_code_or_by_data() {
    assert!(uses_of("pointed_to").is_address_taken);
    assert!(uses_of("in_table").is_address_taken);
}

#[test]
fn an_import_is_found_through_its_stub() {
    let uses = find_uses(&LIBRARY, &[Sought { address: None, exported_as: &["imported"] }]);
    assert_eq!((uses[0].calls.len(), uses[0].tail_calls.len()), (1, 1));
    assert!(!uses[0].is_address_taken);
}
