//! `lint` and `serve --check` find what a live run would refuse, and doubtful paths.

use crate::support::{Outcome, Program, Scratch, contractmon};

fn check(scratch: &Scratch, configuration: impl AsRef<[u8]>) -> Outcome {
    let path = scratch.write("a.toml", configuration);
    Outcome::of(contractmon().args(["serve", "--check", "--config"]).arg(path))
}

fn watch(selector: &str) -> String {
    format!("[[watch]]\nname = 'shop'\n{selector}\ncontracts = ['c.contract']\n")
}

#[test]
fn limits_are_caught_without_a_program() {
    let words = |count: usize| {
        let clause = |n| format!("invariant i{n}: f{n}(C) by C holds u32(C + 8) < u32(C + 12);");
        (0..count).map(clause).collect::<String>()
    };
    let released =
        |types: &str| format!("fn give({types}); lock l: take(L) .. give(L); {}", words(6));
    let scratch = Scratch::new();
    for (reason, refused, allowed) in [
        (
            "limited to 8 values",
            "serial s: writes f(A, 1, 1, 1, 1, 1, 1, 1, 1);",
            "serial s: writes f(A, _, 1, 1, 1, 1, 1, 1, 1);",
        ),
        (
            "of which 5 strings",
            "fn f(str, str, str, str, str); serial s: writes f(A, B, C, D, E);",
            "fn f(str, str, str, str, str); serial s: writes f(A, B, C, D);",
        ),
        (
            "compare 9",
            "fn \"f*\"(slice, slice, slice, slice, ptr); serial s: writes \"f*\"(A, B, C, D); drop f1(_, _, _, _, X);",
            "fn \"f*\"(slice, slice, slice, slice, ptr); serial s: writes \"f*\"(A, B, C, D); drop g1(_, _, _, _, X);",
        ),
        ("6 words of 8 bytes", &words(7), &words(6)),
        ("too many arguments to read fields", &released("ptr, i32, i32"), &released("ptr, i32")),
        (
            "hides its type",
            "fn f(*ptr); guarded g: f(C) by C.lock;",
            "fn f(*ptr); guarded g: f(C) by C + 8;",
        ),
        (
            "pointer to this lock cannot be read",
            "fn f(***ptr); guarded g: f(C) by *(C + 8);",
            "fn f(**ptr); guarded g: f(C) by *(C + 8);",
        ),
    ] {
        let lint =
            |text| Outcome::of(contractmon().arg("lint").arg(scratch.write("c.contract", text)));
        lint(refused).assert_says(1, &["warning[refused]", reason, "c.contract:1", "1 warning in"]);
        check(&scratch, watch("comm = 'shop'")).assert_says(2, &["`shop` cannot work", reason]);
        lint(allowed).assert_says(0, &["0 warnings"]);
        check(&scratch, watch("comm = 'shop'")).assert_says(0, &["is valid"]);
    }
    scratch.write("c.contract", words(7));
    check(&scratch, watch("comm = 'shop'\nevidence = 'observed'")).assert_says(0, &["is valid"]);
}

#[test]
fn contracts_are_tried_on_the_exe() {
    let (scratch, program) = (Scratch::new(), Program::new("programs/constants.c").build());
    let with = |text: &str| {
        scratch.write("c.contract", text);
        check(&scratch, watch(&format!("exe = {program:?}")))
    };
    let fitting = with("contract c: find add;");
    assert_eq!((fitting.status, fitting.stderr.as_str()), (0, ""));
    with("contract c: fnid add;").assert_says(2, &["c.contract:1", "did you mean `find`"]);
    with("guarded g: add(T) by T.lock;").assert_says(2, &["has no field `lock`"]);
    with("include \"sqlite3\";").assert_says(0, &["`shop` may not work", "no function"]);

    // The section is how a Go program is known.
    let go = scratch.path("go");
    let section = format!(".go.buildinfo={}", scratch.path("c.contract").display());
    let mut objcopy = std::process::Command::new("objcopy");
    Outcome::of(objcopy.args(["--add-section", &section]).args([&program, &go]))
        .assert_says(0, &[]);
    check(&scratch, watch(&format!("exe = {go:?}"))).assert_says(2, &["is Go code"]);
}

#[test]
fn doubtful_paths_are_warnings() {
    let scratch = Scratch::new();
    scratch.write("c.contract", "contract c: f g;");
    let exe = |name: &str| watch(&format!("exe = {:?}", scratch.path(name)));
    scratch.write("start.sh", "#!/bin/sh\n");
    scratch.write("notes", "no program");
    for (text, words) in [
        (exe("gone"), ["a.toml:3", "gone does not exist"]),
        (exe("my shop/gone"), ["a.toml:3", "gone does not exist"]),
        (exe("shop --port 80"), ["have arguments", "/shop\"`"]),
        (exe("notes /etc/shop.conf"), ["have arguments", "/notes\"`"]),
        (exe("start.sh"), ["a.toml:3", "is a script"]),
        (exe("notes"), ["`shop` may not work", "notes"]),
        (watch("pidfile = '~/shop.pid'"), ["a.toml:3", "`~` is not expanded"]),
        (watch("pidfile = '$HOME/shop.pid'"), ["a.toml:3", "variables are not expanded"]),
        ("[recorder]\ndirectory = '~/traces'".to_owned(), ["a.toml:2", "`~` is not expanded"]),
    ] {
        let outcome = check(&scratch, text);
        outcome.assert_says(0, &words);
        assert_eq!(outcome.stderr.matches("warning: ").count(), 1, "{outcome:#?}");
    }
}

#[test]
fn errors_in_a_configuration_name_their_cause() {
    let scratch = Scratch::new();
    scratch.write("c.contract", "contract c: f g;");
    let shop = watch("comm = 'shop'");
    for (text, words) in [
        (format!("{shop}listen = '127.0.0.1:1'"), ["a.toml:5", "move `listen` to the top"]),
        (
            "[recorder]\ndirectory = 'a'\nlisten = ''".to_owned(),
            ["a.toml:3", "move `listen` to the top"],
        ),
        (format!("{shop}quota = '1 GB'"), ["a.toml:5", "under a [recorder] line"]),
        (format!("budget = '1%'\n{shop}"), ["a.toml:1", "under a [[watch]] line"]),
        (watch("exe = '~/shop'"), ["a.toml:3", "`~` is not expanded"]),
        (format!("{shop}debug_dirs = ['~/debug']"), ["a.toml:5", "`~` is not expanded"]),
        (shop.replace("c.contract", "~/c.contract"), ["a.toml:4", "`~` is not expanded"]),
    ] {
        check(&scratch, text).assert_says(2, &words);
    }
    check(&scratch, [b"# Ren\xe9's\n", shop.as_bytes()].concat()).assert_says(0, &["is valid"]);
    check(&scratch, b"\nlisten = '#\xe9'").assert_says(2, &["line 2", "UTF-8"]);
}
