//! Calls through pointers: tables of functions, virtual methods and `std::function`.

use crate::{
    harness::{BUILDS, Build, check, check_json, program},
    programs::{assert_marks, contract_of},
};

const LIBCXX: Build = ("", "clang++", "-O2 -std=c++17 -stdlib=libc++");
const CPP17: [Build; 4] = [
    ("", "g++", "-O0 -std=c++17"),
    ("", "g++", "-O2 -std=c++17"),
    ("", "clang++", "-O0 -std=c++17"),
    ("", "clang++", "-O2 -std=c++17"),
];
const LIBRARIES: [Build; 2] =
    [("", "g++", "-O0 -shared -fPIC"), ("", "clang++", "-O2 -shared -fPIC")];

#[test]
fn tables_of_functions_are_followed() {
    assert_marks("tables.c", &BUILDS);
    assert_marks("tables.c", &[("gcc", "", "-O2 -fno-pie -no-pie")]);
}

#[test]
fn a_table_ends_in_the_same_place_in_a_stripped_program() {
    let source = "check/programs/tables.c";
    let stripped = ("gcc", "", "-O2 -s -Wl,--export-dynamic-symbol=cell_*");
    let [whole, stripped] = [BUILDS[1], stripped]
        .map(|build| check_json(&contract_of(source), &program(source, build).build(), &[]));
    assert_eq!(stripped.findings().len(), whole.findings().len());
}

#[test]
fn a_contract_on_a_virtual_method_covers_its_overriders() {
    assert_marks("virtual.cpp", &[CPP17[0], CPP17[3]]);
}

#[test]
fn a_std_function_is_followed_to_its_content() {
    assert_marks("function.cpp", &[CPP17[1], CPP17[2]]);
}

#[test]
#[ignore = "slow: a matrix of compilers"]
fn every_compiler_setting_of_indirect_calls_is_read() {
    let fixed_address = ("", "g++", "-O2 -std=c++17 -fno-pie -no-pie");
    assert_marks("virtual.cpp", &[CPP17[1], CPP17[2], LIBCXX, fixed_address]);
    assert_marks("function.cpp", &[CPP17[0], CPP17[3], LIBCXX, fixed_address]);
}

#[test]
fn an_object_from_outside_is_judged_by_its_declared_class() {
    assert_marks("interface.cpp", &LIBRARIES);
}

#[test]
fn a_finding_that_rests_on_a_guess_is_hidden_and_counted() {
    let source = "check/programs/interface.cpp";
    let (contract, binary) =
        (contract_of(source), program(source, LIBRARIES[0]).flags("-DFIXED -DUNTYPED").build());
    check(&contract, &binary, &[])
        .assert_says(0, &["0 findings", "hidden (see --all)", "inconclusive"]);
    let all = check_json(&contract, &binary, &["--all"]);
    assert_eq!(all.status, 1);
    assert!(all.findings().iter().all(|finding| finding["caveat"] == "unsure"), "{all:#?}");
}
