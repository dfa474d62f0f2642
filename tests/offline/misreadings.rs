//! Warnings of text that is likely to be misread, from each command that needs no privileges.

use std::path::Path;

use contractmon::load;

use crate::support::{Outcome, Program, Scratch, contractmon, fixture};

const MISREAD: &str = "#include \"sqlite3\"
contract c: Missing = find(Table, Key) LIMIT_REACHED = add(Table, Key, Fast)
    <- FOUND = find(Table) add(Table);";
const CONSTANTS: [&str; 4] =
    ["const Missing = -2;", "const LIMIT_REACHED = -7;", "const Fast = 200;", "const FOUND = 0;"];

/// `check`, `infer`, `lint` and `serve --check`, each with the program at hand.
fn with_program(text: &str, flags: &str) -> [Outcome; 4] {
    let (scratch, program) =
        (Scratch::new(), Program::new("programs/constants.c").flags(flags).build());
    scratch.write("c.contract", text);
    scratch.write("a.toml", format!("[[watch]]\nname = 'a'\nexe = {program:?}\ncontracts = ['c']"));
    let program = program.to_str().unwrap();
    [
        &["check", "--format=json", "-c", "c", program][..],
        &["infer", "-c", "c", program],
        &["lint", "c", "--binary", program],
        &["serve", "--check", "--config", "a.toml"],
    ]
    .map(|arguments| Outcome::of(contractmon().current_dir(scratch.path("")).args(arguments)))
}

#[test]
fn each_command_that_has_the_program_gives_the_values_of_its_constants() {
    for flags in ["-g3", "-g3 -gdwarf-4 -fdebug-types-section"] {
        let [check, infer, lint, serve] = with_program(MISREAD, flags);
        for outcome in [&check, &infer, &serve] {
            outcome.assert_says(0, &[&CONSTANTS[..], &["c.contract:1", "c.contract:3"]].concat());
            assert_eq!(outcome.stderr.matches("warning: ").count(), 5, "{outcome:#?}");
            assert!(!outcome.stdout.contains("const "), "{outcome:#?}");
        }
        lint.assert_says(1, &[&CONSTANTS[..], &["warning[constant]", "5 warnings in"]].concat());
    }
}

#[test]
fn the_lines_that_they_give_end_the_warnings() {
    let mended = MISREAD.replace("#include \"sqlite3\"", &CONSTANTS.join("\n"));
    for outcome in with_program(&mended, "-g3") {
        assert!(outcome.status == 0 && !outcome.stderr.contains("warning"), "{outcome:#?}");
    }
}

#[test]
fn replay_warns_and_gives_the_report_that_it_gave() {
    let (scratch, trace) = (Scratch::new(), fixture("traces/interleaved.jsonl"));
    let replay = |text: &str| {
        let contract = scratch.write("c.contract", text);
        Outcome::of(contractmon().args(["replay", "--format=json", "-c"]).arg(contract).arg(&trace))
    };
    let plain = replay("\ncontract c: a(O) b(O) <- c(O);");
    let warned = replay("#define TRUE 1\ncontract c: a(O) b(O) <- c(O);");
    warned.assert_says(1, &["warning: ", "c.contract:1", "const TRUE = 1;"]);
    assert_eq!((plain.stderr.as_str(), plain.stdout), ("", warned.stdout));
}

#[test]
fn an_included_file_is_looked_at_too() {
    let scratch = Scratch::new();
    scratch.write("inner.contract", "\ncontract c: f then g;");
    let outer = scratch.write("outer.contract", "include \"inner\";");
    let outcome = Outcome::of(contractmon().args(["lint", "--format=json"]).arg(outer));
    let warning = &outcome.lines("warning")[0];
    assert_eq!(
        (outcome.status, &warning["lint"], &warning["contract"]),
        (1, &"word-as-call".into(), &"c".into())
    );
    assert!(warning["defined_at"].as_str().unwrap().ends_with("inner.contract:2"));
}

#[test]
fn a_users_copy_of_a_pack_has_no_misreading() {
    for (name, text) in load::PACKS.iter().chain(load::PARTS) {
        let scratch = Scratch::new();
        let copy = scratch.write("copy.contract", text).display().to_string();
        let found = load::contracts(&[copy], Path::new("")).unwrap().misreadings.all(&[]);
        assert!(found.is_empty(), "{name}: {found:#?}");
    }
}
