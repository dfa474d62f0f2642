use contractmon_core::contract::{ContractError, Contracts};

use super::{LIBRARY, address};
use crate::globals;

fn global(name: &str) -> Result<Option<u64>, ContractError> {
    let contracts = Contracts::from_text("contract c: get set <- set;").unwrap();
    let found = globals::find(&[&LIBRARY], 0, name, &contracts.clauses[0].place)?;
    Ok(found.map(|global| global.symbol.address))
}

#[test]
fn an_address_is_given_to_the_symbol_that_it_lies_in() {
    let symbol = LIBRARY.symbol_containing(address("outer") + 1).unwrap();
    assert_eq!((&*symbol.name, symbol.is_exported), ("outer", true));
    assert!(LIBRARY.symbol_containing(address("has_no_extent") + 1).is_none());
    assert!(LIBRARY.imports.contains("imported"));
}

#[test]
fn nothing_is_read_outside_the_file() {
    assert!(LIBRARY.read(u64::MAX, 8).is_empty());
    let length = LIBRARY.file().metadata().unwrap().len();
    assert!((1..length).contains(&(LIBRARY.read(address("outer"), u64::MAX).len() as u64)));
}

#[test]
fn a_global_is_found_by_its_name_in_the_source() {
    assert_eq!(global("only_lock").unwrap(), Some(address("only_lock")));
    assert_eq!(global("shop::lock").unwrap(), Some(address("_ZN4shop4lockE")));
    assert_eq!(global("outer").unwrap(), None);
}

#[test]
fn a_name_that_two_globals_have_is_refused() {
    let error = global("lock_of_each_file").unwrap_err().to_string();
    assert!(error.contains("several variables named `lock_of_each_file`"), "{error}");
}
