//! One function under several names, and one name for several copies.

use std::path::{Path, PathBuf};

use crate::{
    support::{Outcome, Program, Scratch, contractmon},
    watching::{Case, VIOLATIONS},
};

const LEDGER: &str = "contract ledger: ledger_get(C) ledger_set(C) <- ledger_set(C);";
const LIBRARY_LINE: &str = "library \"libledger.so*\";";

fn run(contract: &str, program: &Path) -> Outcome {
    let scratch = Scratch::new();
    let contract = scratch.write("a.contract", contract);
    let mut command = contractmon();
    Outcome::of(command.args(["run", "--format=json", "-c"]).arg(contract).arg("--").arg(program))
}

/// A copy of the ledger, whose function `client` has the bug.
fn library(name: &str, client: &str, flags: &str) -> PathBuf {
    let flags = format!("-shared -fPIC -DLIBRARY={client} {flags}");
    Program::new("programs/namesakes.c").flags(&flags).named(name).build()
}

/// A program that calls `client`, and loads or links in each of `parts`.
fn client_of(client: &str, parts: &[&Path]) -> PathBuf {
    let flags = format!("-DCLIENT={client} -Wl,--no-as-needed");
    let program = Program::new("programs/namesakes.c").flags(&flags);
    parts.iter().fold(program, |program, part| program.flags(part.to_str().unwrap())).build()
}

#[test]
fn a_name_covers_the_variants_that_the_headers_pick() {
    let variants = "-D_FILE_OFFSET_BITS=64 -D_FORTIFY_SOURCE=2";
    for linking in ["", "-static"] {
        let case = Case::new("offset.c").built_with(variants).built_with(linking);
        let outcome = case.assert_caught("offset observed");
        case.assert_lines(&outcome);
        let targets = &outcome.summary()["contracts"][0]["targets"];
        assert_eq!(targets, 1, "a call of `__read_chk` and its `read` are one: {outcome:#?}");
    }
    assert_eq!(Case::new("offset.c").built_with(variants).attach().verdicts(), ["offset observed"]);
}

#[test]
fn a_contract_may_name_two_aliases_and_its_recording_replays() {
    let scratch = Scratch::new();
    let text = "contract either: (lseek(F) | lseek64(F)) read(F) <- lseek(F) | lseek64(F);\n\
                contract large: lseek64(F) __read_chk(F) <- lseek64(F);\n\
                contract small: lseek(F) read(F) <- lseek(F);";
    let case = Case::new("offset.c").contract(scratch.write("a.contract", text));
    let trace = scratch.path("trace");
    let live = case.flag(format!("--record={}", trace.display())).run();
    assert_eq!(live.unfolded_verdicts(), ["either observed", "large observed", "small observed"]);
    assert_eq!(Outcome::of(case.monitor("replay").arg(&trace)).verdicts(), live.verdicts());
    case.fixed().run().assert_clean();

    let mut lint = contractmon();
    let lint =
        Outcome::of(lint.args(["lint", &case.contract, "--binary"]).arg(case.program.build()));
    assert!(lint.stdout.contains("lseek, lseek64: "), "{lint:#?}");
    assert!(!lint.stdout.contains("unresolved"), "{lint:#?}");
}

#[test]
fn the_aliases_of_any_library_are_one_function() {
    let contract = "contract ledger: ledger_get(C) ledger_put(C) <- ledger_set(C);";
    for flags in ["", "-s"] {
        let program = client_of("work", &[&library("libledger.so", "work", flags)]);
        run(contract, &program).assert_says(VIOLATIONS, &["\"observed\""]);
    }
    run(contract, &client_of("work", &[&library("libledger.so", "work", "-DFIXED")]))
        .assert_clean();
}

#[test]
fn functions_that_the_linker_merged_are_refused() {
    let scratch = Scratch::new();
    let source = "__attribute__((noipa)) int width(int *p) { return *p; }\n\
                  __attribute__((noipa)) int height(int *p) { return *p; }\n\
                  int main(int count) { return width(&count) - height(&count); }";
    let source = scratch.write("merged.c", source);
    for debug in ["-g", "-g0"] {
        let flags = format!("{debug} -Wno-main -ffunction-sections -fuse-ld=gold -Wl,--icf=all");
        let program = Program::new(source.to_str().unwrap()).flags(&flags).build();
        run("contract c: width height <- width;", &program)
            .assert_says(125, &["the same code", "merged them"]);
    }
}

#[test]
fn every_copy_of_a_library_is_watched() {
    for twin in ["", "-DFIXED"] {
        let shared = library("libledger.so", "in_library", &format!("-Wl,-Bsymbolic {twin}"));
        let other = library("libother.so", "in_other", &format!("-fvisibility=hidden {twin}"));
        let linked = library("ledger.o", "in_program", &format!("-c {twin}"));
        for client in ["in_library", "in_other", "in_program"] {
            let program = client_of(client, &[&linked, &shared, &other]);
            for line in ["", LIBRARY_LINE] {
                let outcome = run(&format!("{line}{LEDGER}"), &program);
                match twin {
                    "" => assert_eq!(outcome.verdicts(), ["ledger observed"], "{client} {line}"),
                    _ => outcome.assert_clean(),
                }
            }
        }
    }
}

#[test]
fn a_pack_watches_a_library_that_is_both_linked_in_and_loaded() {
    let flags = "-l:libsqlite3.a -lm -Wl,--no-as-needed -l:libsqlite3.so.0";
    let mut case = Case::sqlite();
    case.program = Program::new("programs/sqlite.c").flags(flags);
    case.assert_caught("sqlite3_rowid observed");
}

#[test]
fn a_copy_with_state_of_its_own_is_left_out_and_named() {
    let shared = library("libledger.so", "in_library", "-Wl,-Bsymbolic");
    let program = client_of("in_library", &[&library("ledger.o", "in_program", "-c"), &shared]);
    run("contract ledger: ledger_get() ledger_set() <- ledger_set();", &program)
        .assert_says(0, &["its copy in libledger.so is not"]);
}

#[test]
fn a_wrapper_and_the_real_function_count_once() {
    let wrapper = Program::new("programs/namesakes.c").flags("-c -DWRAPPER").build();
    let real = Program::new("programs/ledger.c").flags("-shared -fPIC").named("libledger.so");
    let flags = format!("{} -Wl,--no-as-needed {}", wrapper.display(), real.build().display());
    let program = Program::new("programs/ledger_user.c").flags(&flags).build();
    for line in ["", LIBRARY_LINE] {
        let outcome = run(&format!("{line}{LEDGER}"), &program);
        let clause = &outcome.summary()["contracts"][0];
        assert_eq!(outcome.verdicts(), ["ledger observed"], "{outcome:#?}");
        assert!(clause["targets"] == 1 && clause["spoilers"] == 2, "{outcome:#?}");
    }
}

#[test]
fn a_programs_own_function_does_not_bring_in_the_c_librarys() {
    let program = Program::new("programs/namesakes.c").flags("-DSTRANGER").build();
    let contract = "contract twice: P = getpid() P = getpid() <- P = getpid();";
    run(contract, &program).assert_clean();
    run(&format!("library \"libc.so*\";{contract}"), &program).assert_says(VIOLATIONS, &[]);
}
