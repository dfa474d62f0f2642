//! What lies beyond the file: libc++, callbacks, and the other names of an import.

use std::path::PathBuf;

use crate::{
    harness::{assert_marked_bugs_only, check_json},
    programs::contract_of,
    support::{Program, Scratch, fixture},
};

pub(crate) fn library(name: &str, flags: &str) -> PathBuf {
    let program = Program::new("check/programs/libraries.c").flags("-shared -fPIC");
    program.flags(flags).named(name).build()
}

fn callback_libraries() -> String {
    let [events, pool] = [library("libevents.so", ""), library("libpool.so", "-DPOOL")];
    format!("{} {}", events.display(), pool.display())
}

#[test]
fn the_locks_and_threads_of_libcxx() {
    let source = "check/programs/libcxx.cpp";
    assert_marked_bugs_only(source, &contract_of(source), &[("", "clang++", "-O2 -stdlib=libc++")]);
}

#[test]
#[ignore = "slow: a matrix of compilers"]
fn every_compiler_setting_of_libcxx_is_read() {
    let source = "check/programs/libcxx.cpp";
    let builds = [
        ("", "clang++", "-O0 -stdlib=libc++"),
        ("", "clang++", "-O0 -stdlib=libc++ -static"),
        ("", "clang++", "-O2 -stdlib=libc++ -static"),
    ];
    assert_marked_bugs_only(source, &contract_of(source), &builds);
}

#[test]
fn a_function_that_a_library_is_given_is_run() {
    let source = "check/programs/callbacks.c";
    let flags = ["-O0", "-O2", "-O2 -fno-pie -no-pie"]
        .map(|level| &*format!("{level} {}", callback_libraries()).leak());
    let builds = [("gcc", "", flags[0]), ("clang", "", flags[1]), ("gcc", "", flags[2])];
    assert_marked_bugs_only(source, &contract_of(source), &builds);
}

#[test]
fn callbacks_have_no_rival_in_a_program_with_one_thread() {
    let source = "check/programs/callbacks.c";
    let program = Program::new(source).flags("-DALONE").flags(&callback_libraries());
    let outcome = check_json(&contract_of(source), &program.build(), &["--strict"]);
    outcome.assert_says(0, &["\"verdict\":\"clean\""]);
}

#[test]
fn a_name_covers_its_aliases_and_variants() {
    let scratch = Scratch::new();
    let large = scratch.write("a.contract", "contract offset: lseek64(F) __read(F) <- llseek(F);");
    let (plain, variants) =
        (fixture("programs/offset.contract"), "-D_FILE_OFFSET_BITS=64 -D_FORTIFY_SOURCE=2");
    for (contract, flags, linking) in
        [(&plain, variants, ""), (&plain, variants, "-static"), (&large, "", "")]
    {
        let program = Program::new("programs/offset.c").flags(flags).flags(linking);
        let outcome = check_json(contract, &program.build(), &[]);
        assert_eq!(outcome.verdicts(), ["offset static"], "{flags} {linking}: {outcome:#?}");
        check_json(contract, &program.flags("-DFIXED").build(), &[]).assert_says(0, &[]);
    }
}
