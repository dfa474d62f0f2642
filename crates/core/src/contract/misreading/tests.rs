use super::{Constant, MAX_SHOWN, c_integer};
use crate::contract::Contracts;

/// Each warning's kind, the text that it points at, and its hint.
fn warnings(text: &str) -> Vec<(&'static str, String, String)> {
    let contracts = Contracts::from_text(text).unwrap_or_else(|error| panic!("{error}"));
    let all = contracts.misreadings.all(&[]).into_iter();
    all.map(|own| (own.kind, text[own.place.span].to_owned(), own.hint)).collect()
}

#[track_caller]
fn assert_warns(kind: &str, cases: &[(&str, &str, &str)]) {
    for (text, place, cure) in cases {
        let found = warnings(text);
        let is_right = matches!(&found[..], [(own, at, hint)] if *own == kind && at == place && hint.contains(cure));
        assert!(is_right, "{text}: {found:#?}");
    }
}

#[test]
fn constants_get_their_line() {
    assert_warns(
        "constant",
        &[
            ("contract c: SQLITE_BUSY = f(D) g(D);", "SQLITE_BUSY", "`const SQLITE_BUSY = 5;`"),
            ("contract c: TRUE = f(M) TRUE = g(M); drop h(TRUE);", "TRUE", "`const TRUE = 1;`"),
            ("contract c: EINTR = f(M) g(M, EINTR);", "EINTR", "`const EINTR = 4;`"),
            ("contract c: f(P, O_CREAT) <- g(P, O_CREAT);", "O_CREAT", "`const O_CREAT = 64;`"),
            ("contract c: f(M, MY_MODE) <- g(M, MY_MODE);", "MY_MODE", "`const MY_MODE = VALUE;`"),
            ("contract FOUND: FOUND = f() g() <- g();", "FOUND", "`const FOUND = VALUE;`"),
            ("contract c: OK = f(M) g(M) <- OK = h(M);", "OK", "`const OK = VALUE;`"),
            ("contract c: CURLE_Ok = f(M) g(M);", "CURLE_Ok", "`const CURLE_Ok = VALUE;`"),
            ("contract c: f(M, None) g(M);", "None", "`const None = VALUE;`"),
            ("serial s: writes f(M, WRITE);", "WRITE", "`const WRITE = VALUE;`"),
        ],
    );
}

#[test]
fn a_program_gives_the_value_and_finds_the_rest() {
    let contracts = Contracts::from_text("contract c: FOUND = f(Missing) g() <- g();").unwrap();
    let index = |name| contracts.misreadings.variables.iter().position(|own| own.name == name);
    let constant =
        |name, value| Constant { variable: index(name).unwrap(), value, origin: "there".into() };
    let all = contracts.misreadings.all(&[constant("FOUND", 0), constant("Missing", -1)]);
    let lines: Vec<_> = all.iter().map(|own| own.hint.split('`').nth(1).unwrap()).collect();
    assert_eq!(lines, ["const FOUND = 0;", "const Missing = -1;"]);
}

#[test]
fn lines_for_the_preprocessor() {
    assert_warns(
        "preprocessor",
        &[
            ("#include \"sqlite3\"\ndrop f(X);", "#include \"sqlite3\"", "`include \"sqlite3\";`"),
            (
                "#include \"a.contract\";\ndrop f(X);",
                "#include \"a.contract\";",
                "`include \"a.contract\";`",
            ),
            ("drop f(X);\n # include <errno.h>", "# include <errno.h>", "headers are not read"),
            (
                "#define BUSY (-5) /* why */\ndrop f(X);",
                "#define BUSY (-5) /* why */",
                "`const BUSY = -5;`",
            ),
            ("#define HAS(m) f(m)\ndrop f(X);", "#define HAS(m) f(m)", "no macros"),
            ("#if 0\ndrop f(X);\n#endif", "#if 0", "in force all the same"),
        ],
    );
}

#[test]
fn calls_that_were_not_meant() {
    assert_warns(
        "bare-name",
        &[
            ("contract c: f(M) g(M) <- h;", "h", "`h(M)`"),
            ("serial s: writes f reads g(Map);", "f", "`f(Map)`"),
        ],
    );
    assert_warns(
        "spaced-call",
        &[
            ("contract c: f (M) g(M) <- h(M);", "f (M)", "`f(M)`"),
            ("contract c: 1 = f\n(Map)+ g;", "f\n(Map)", "`f(Map)`"),
            ("contract c: g <- \"f*\" (m);", "\"f*\" (m)", "`\"f*\"(m)`"),
            ("contract c: getenv (\"TZ\") g;", "getenv (\"TZ\")", "`getenv(\"TZ\")`"),
        ],
    );
    assert_warns(
        "word-as-call",
        &[
            ("contract c: f(M) then g(M) <- h(M);", "then", "only a space"),
            ("contract c: f and g <- h;", "and", "only a space"),
            ("contract c: f g <- h OR k;", "OR", "`f(M) | g(M)`"),
            ("contract c: not f(M) g(M);", "not", "after `<-`"),
            ("contract c: f g <- h within \"serve_*\";", "within", "`{ within ...; }`"),
            ("contract c: int f(M) g(M);", "int", "no types"),
            ("contract c: f g <- h\ntask run(T);", "task", "end the one before"),
        ],
    );
    assert_warns(
        "unquoted-glob",
        &[
            ("contract c: map_* g <- h;", "map_*", "`\"map_*\"`"),
            ("contract c: f(M) g(M) <- map_*(M);", "map_*", "`\"map_*\"`"),
            ("contract c: f(M) g(M) <- put*(M);", "put*", "`\"put*\"`"),
            ("contract c: f g <- map_*_locked;", "map_*_locked", "`\"map_*_locked\"`"),
            ("contract c: f get?? <- h;", "get??", "`\"get??\"`"),
        ],
    );
    assert_warns(
        "quoted-name",
        &[
            ("serial s: writes \"map_.*\"(M);", "\"map_.*\"", "no regular expression"),
            ("serial s: writes \"put|del\";", "\"put|del\"", "no regular expression"),
            ("serial s: writes \"map_*(M)\";", "\"map_*(M)\"", "only the name"),
        ],
    );
}

#[test]
fn characters_and_literals() {
    assert_warns(
        "invisible",
        &[
            ("contract c: map\u{200b}_has g;", "\u{200b}", "delete it"),
            ("contract c: \"map\u{ad}_has\" g;", "\u{ad}", "delete it"),
            ("contract c: \"f(char\u{a0}const*)\" g;", "\u{a0}", "plain space"),
            ("contract c: f(\"k\u{200d}\") g;", "\u{200d}", "delete it"),
            ("contract c: f\u{3164} g;", "\u{3164}", "delete it"),
            ("contract c: f g; # \u{202e} h", "\u{202e}", "delete it"),
            ("# why\u{2028}drop h(X);\ncontract c: f g;", "\u{2028}", "delete it"),
        ],
    );
    assert_warns(
        "look-alike",
        &[
            ("contract c: f(M) g(\u{41c});", "\u{41c}", "`M`"),
            ("contract c: \"m\u{430}p_*\" g;", "m\u{430}p_", "`map_`"),
        ],
    );
    assert_warns("not-octal", &[("contract c: f(M, 089) g(M);", "089", "`89`")]);
    assert_warns("escape", &[("contract c: f(M, \"a\\n\") g(M);", "\\n", "matches")]);
    assert_warns(
        "tilde",
        &[("library \"~/libmap.so\"; drop f(X);", "\"~/libmap.so\"", "whole path")],
    );
}

#[test]
fn text_that_means_what_it_says_is_left_alone() {
    for text in [
        "contract c: f(M, K, DB, FD, M1) g(M, K, DB, FD, M1) <- h(M);",
        "contract c: CONN = f(KEY) g(CONN, KEY) <- h(CONN); drop free(CONN);",
        "contract c: Row_id = f(Db) g(Db, Row_id); serial s: writes f(CTX); guarded g: f(CACHE) by CACHE.lock;",
        "contract c: f (g | h) (k)* get* put? next <- \"map_*\" | \"then\" | or(M) | \"Box::operator[]\";",
        "const TRUE = 1; const FOUND = 0; contract c: TRUE = f(M, FLAGS) FOUND = g(M) { where FLAGS & 1; }",
        "fn then(ptr); contract c: f then <- \"find(int)\";",
        "# include \"sqlite3\";\n# define the order\n#if the map is shared\n#includes\ndrop f(X); #include <a>",
        "contract\u{a0}c: größe(Ключ, 0, 0x89, 0755, 98) g(Ключ); # a\u{200b}b\n\u{feff}drop f(X);\u{1a}",
        "contract c: f g { advice \"Use\u{a0}x\" \"or \\n.\"; }",
    ] {
        assert_eq!(warnings(text), [], "{text}");
    }
}

#[test]
fn a_flood_of_warnings_is_cut_short() {
    let found = warnings(&format!("{}drop f(X);", "\u{200b}\n".repeat(10_000)));
    assert_eq!(found.len(), MAX_SHOWN + 1);
}

#[test]
fn integers_are_read_as_in_c() {
    let values =
        ["0", "0100", "(-1)", "0x1fUL", "(1U << 4)", "08", "", "A", "1 << 99"].map(c_integer);
    assert_eq!(values, [Some(0), Some(64), Some(-1), Some(31), Some(16), None, None, None, None]);
}
