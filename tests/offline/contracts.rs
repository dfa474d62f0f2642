use crate::{
    replay::replay,
    support::{Outcome, Scratch, fixture},
};

const CLEAN: &str = "# café\nfn a(ptr);\ncontract c: a(O) b(O) <- c(O);\n";

fn with_files(files: &[(&str, &[u8])]) -> Outcome {
    let scratch = Scratch::new();
    let paths: Vec<_> =
        files.iter().map(|(name, contents)| scratch.write(name, contents)).collect();
    replay(&paths[0], &fixture("traces/interleaved.jsonl"))
}

#[test]
fn files_read_the_same_however_they_were_saved() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    let marked = format!("\u{feff}{CLEAN}");
    for saved in [
        marked.clone().into_bytes(),
        utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.replace('\n', "\r\n").into_bytes(),
        CLEAN.replace('\n', "\r").into_bytes(),
        CLEAN.chars().map(|latin_1| latin_1 as u8).collect(),
        CLEAN.replace(' ', "\t").into_bytes(),
        CLEAN.replace("<-", "⇐").into_bytes(),
        CLEAN.replace("<-", "←").into_bytes(),
    ] {
        with_files(&[("c.contract", &saved)]).assert_says(1, &["observed", "c.contract:3"]);
    }
}

#[test]
fn includes_are_relative_to_their_file_and_read_once() {
    let outcome = with_files(&[
        (
            "main.contract",
            b"include \"sub/one.contract\"; include \"sub/two.contract\"; include \"sqlite3\";",
        ),
        ("sub/one.contract", b"include \"two.contract\";"),
        ("sub/two.contract", CLEAN.as_bytes()),
    ]);
    assert_eq!(outcome.verdicts(), ["c observed"]);
}

#[test]
fn bad_files_are_refused_with_the_place_and_the_cause() {
    with_files(&[("a.contract", b"\ninclude \"gone.contract\";")])
        .assert_says(2, &["a.contract:2", "^", "gone.contract"]);
    with_files(&[
        ("a.contract", b"include \"b.contract\";"),
        ("b.contract", b"include \"a.contract\";"),
    ])
    .assert_says(2, &["b.contract:1", "cycle"]);
    with_files(&[("a.contract", b"fn a(); # caf\xe9\nfn \"#caf\xe9\"();\n")])
        .assert_says(2, &["a.contract", "line 2", "UTF-8"]);
    with_files(&[("a.contract", b"# nothing\n")]).assert_says(2, &["no clause"]);
    with_files(&[("a.contract", &vec![b' '; 2 << 20])]).assert_says(2, &["limit of 1024 KiB"]);
    replay("sqlite".as_ref(), "-".as_ref()).assert_says(2, &["shipped packs are", "sqlite3"]);
}
