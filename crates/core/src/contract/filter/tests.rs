//! `where`, `const` and `except`, from their text to what they decide.

use super::*;
use crate::contract::{Contracts, Source, Sources, Term};

/// One value for each variable, or `None` for one that is not bound.
struct Given(Vec<Option<Value>>);

impl Values for Given {
    fn bound(&self) -> VariableSet {
        self.0.iter().rev().fold(0, |set, value| set << 1 | VariableSet::from(value.is_some()))
    }

    fn get(&self, variable: usize) -> Known<'_> {
        Known::Value(self.0[variable].as_ref().unwrap())
    }
}

fn int(number: i64) -> Option<Value> {
    Some(Value::Int(number.cast_unsigned()))
}

fn text(bytes: &[u8]) -> Option<Value> {
    Some(Value::from_bytes(bytes))
}

const UNREADABLE: Option<Value> = Some(Value::Unreadable);

#[track_caller]
fn assert_judged(types: &str, cases: &[(&str, [Option<Value>; 2], Truth)]) {
    for (condition, values, wanted) in cases {
        let text = format!(
            "const O_CREAT = 0100; const O_EXCL = 0200; fn f({types});
            contract c: f(A, B) {{ where {condition}; }}"
        );
        let filter = Contracts::from_text(&text).unwrap().clauses.remove(0).filter.unwrap();
        assert_eq!(filter.judge(&Given(values.to_vec())), *wanted, "{condition} on {values:?}");
    }
}

#[test]
fn numbers_compare_as_their_types_say() {
    use Truth::*;
    assert_judged(
        "i32, u64",
        &[
            ("A >= 0", [int(-1), None], False),
            ("B > 0", [None, int(-1)], True),
            ("B == -1 && B == 0xffffffffffffffff", [None, int(-1)], True),
            ("A < B", [int(-1), int(-1)], True),
            ("0 <= A < B - 1", [int(3), int(5)], True),
            ("0 <= A < B - 1", [int(4), int(5)], False),
            ("!(0 <= A < 4)", [int(4), None], True),
            ("-A == 1 + 1", [int(-2), None], True),
            ("A & O_CREAT != 0", [int(0o101), None], True),
            ("A & O_CREAT", [int(0o201), None], False),
            ("!(A & O_CREAT)", [int(0o201), None], True),
            ("A & (O_CREAT | O_EXCL) == O_CREAT", [int(0o101), None], True),
            ("(A & 1 << 6) != 0", [int(0o100), None], True),
            ("A == 1 || A == 2 && B == 3", [int(1), int(0)], True),
            ("(A == 1 || A == 2) && B == 3", [int(1), int(0)], False),
        ],
    );
    assert_judged(
        "_, _",
        &[("A < 0", [int(-1), None], True), ("A > 1", [text(b"a"), None], Unknown)],
    );
}

#[test]
fn only_values_that_are_known_can_rule_a_call_out() {
    use Truth::*;
    assert_judged(
        "_, _",
        &[
            ("A == 1", [None, None], True),
            ("!(A == 1)", [None, None], True),
            ("A != B", [int(1), None], True),
            ("A != B", [UNREADABLE, None], True),
            ("!(A == 1 || B == 1)", [int(1), None], False),
            ("A == 1 || B == 1", [int(0), None], True),
            ("A == 1 || B == 1", [int(0), UNREADABLE], Unknown),
            ("A == 1 || B == 1", [int(1), UNREADABLE], True),
            ("A == 1 && B == 1", [int(0), UNREADABLE], False),
            ("!(A == 1)", [UNREADABLE, None], Unknown),
        ],
    );
}

#[test]
fn a_glob_fits_the_whole_of_a_string() {
    use Truth::*;
    assert_judged(
        "_, _",
        &[
            ("A matches \"/*\"", [text(b"/a/b"), None], True),
            ("A matches \"/*\"", [text(b"a/b"), None], False),
            ("A matches \"?.[c]\"", [text("é.[c]".as_bytes()), None], True),
            ("A matches \"a?\"", [text(b"a"), None], False),
            ("A matches \"/caf?\\*\"", [text(b"/caf\xe9\\\n"), None], True),
            ("A matches \"*\"", [int(0), None], False),
            ("!(A matches \"*\")", [int(0), None], True),
            ("!(A matches \"/*\")", [int(4096), None], Unknown),
            ("A == \"TZ\" && A != null && \"tz\" != A", [text(b"TZ"), None], True),
            ("A == \"*\"", [text(b"TZ"), None], False),
            ("A != \"TZ\"", [int(0), None], True),
            ("A != \"TZ\"", [int(4096), None], Unknown),
            ("A == B", [text(b"k"), text(b"k")], True),
        ],
    );
}

#[test]
fn a_variable_that_ties_no_calls_is_local() {
    for (clause, condition, wanted) in [
        ("contract c: f(A, B) g(A) <- h(A)", "A > 0 && B > A", "B"),
        ("contract c: f(A, B)+ g(A) <- h(A)", "B > 0", "B"),
        ("contract c: f(A) g(A) <- h(B) | k(_, B)", "B > 0", "B"),
        ("contract c: (f(B) | k(B))+ <- h()", "B > 0", ""),
        ("contract c: f(B) g() <- h(B)", "B > 0", ""),
        ("contract c: f(A) g()", "A > 0", ""),
        ("contract c: f(A) g() <- h(B)", "A > 0 && B > 0", "A B"),
        ("contract c: f(A) g() <- h(B)", "A > 0 || B > 0", ""),
        ("serial s: writes f(A, B) | g(A, B) reads h(A)", "A > 0 && B > 0", "B"),
        ("drop f(Flags, A)", "Flags & 1", "Flags"),
        ("drop f(A, Flags)", "A != null && Flags & 1", "Flags"),
    ] {
        let text = format!("{clause} {{ where {condition}; }}");
        let clause = Contracts::from_text(&text).unwrap().clauses.remove(0);
        let local = clause.filter.unwrap().local();
        let names =
            clause.variables.iter().enumerate().filter(|(index, _)| local >> index & 1 != 0);
        assert_eq!(names.map(|(_, name)| &**name).collect::<Vec<_>>().join(" "), wanted, "{text}");
    }
}

/// Files by name. Those whose names start with `pack` are packs.
struct Files<'a>(&'a [(&'a str, &'a str)]);

impl Sources for Files<'_> {
    fn open(&self, name: &str, _: Option<&Source>) -> Result<Source, String> {
        let (_, text) = self.0.iter().find(|(own, _)| *own == name).ok_or("no such file")?;
        let (identity, path, is_pack) = (name.into(), name.into(), name.starts_with("pack"));
        Ok(Source { identity, path, text: (*text).to_owned(), is_pack })
    }
}

/// The arguments of the last clause's first call, with `None` for a variable.
fn arguments(files: &[(&str, &str)]) -> Result<Vec<Option<Value>>, String> {
    let contracts = Contracts::compile(&[files[0].0.to_owned()], &Files(files));
    let clause = contracts.map_err(|error| error.to_string())?.clauses.pop().unwrap();
    let value = |term: &Term| if let Term::Literal(own) = term { Some(own.clone()) } else { None };
    Ok(clause.calls()[0].arguments.iter().map(value).collect())
}

#[test]
fn constants_stand_for_numbers_in_any_order() {
    let text = "serial s: writes f(010, 08, 0, 00, kOk, NULL, BOTH, -BOTH, LOW, Status::kGone, X);
        const BOTH = A | 1 << B + 1; const A = 0100; const B = 3 - 1; const A = 64;
        const kOk = true; const NULL = 0; const LOW = -(1 << 63); const Status::kGone = -100;";
    let mut wanted = [8, 8, 0, 0, 1, 0, 72, -72, i64::MIN, -100].map(int).to_vec();
    wanted.push(None);
    assert_eq!(arguments(&[("main", text)]), Ok(wanted));

    let text = "const AT = 020; const OK = 1; const MOST = 3; fn f(*(ptr + AT));
        invariant i: OK = f(C) by C + AT holds u8(C - AT) <= MOST + 1;";
    let contracts = Contracts::from_text(text).unwrap();
    assert_eq!(contracts.functions[0].signature.as_ref().unwrap().parameters[0].loads, [16]);
    let crate::contract::Rule::Invariant { calls, invariant } = &contracts.clauses[0].rule else {
        panic!("not an invariant")
    };
    assert_eq!((invariant.lock.offset, &calls[0].result), (16, &Term::Literal(Value::Int(1))));
    assert_eq!(invariant.fields[0].0.to_string(), "u8-16");
    assert!(invariant.condition.holds(&[4]) && !invariant.condition.holds(&[5]));
}

#[test]
fn a_constant_reaches_the_files_that_include_its_own_unless_that_is_a_pack() {
    let files = [
        ("main", "serial s: writes f(A, B, C, P); include left; include right; const C = A + B;"),
        ("left", "include base; include pack;"),
        ("right", "const B = A + 1; include base;"),
        ("base", "const A = 1;"),
        ("pack", "const P = 1; const A = 9;"),
    ];
    assert_eq!(arguments(&files), Ok(vec![int(1), int(2), int(3), None]));
    let upward = [("main", "const A = 1; include own;"), ("own", "serial s: writes f(A);")];
    assert_eq!(arguments(&upward), Ok(vec![None]));
    let clash = [("main", "include base;\nconst A = 2; drop f(X);"), ("base", "const A = 1;")];
    let error = arguments(&clash).unwrap_err();
    assert!(error.contains("main:2") && error.contains("2 here, and 1 at base:1"), "{error}");
}

#[test]
fn the_new_words_are_still_names() {
    let text = "fn const(ptr); serial where: writes except | matches reads where;
        contract const: where\nconst X = except(X) matches\nconst\nconst(X) <- const;
        drop const(X) { advice \"a\"; } guarded g: where(X) by const;";
    let contracts = Contracts::from_text(text).unwrap();
    assert_eq!((contracts.functions.len(), contracts.clauses[1].calls().len()), (4, 7));
}

#[test]
fn except_narrows_the_globs_of_its_own_clause() {
    let text = "library \"libh.so\"; fn \"h_*\"(u8);
        serial a: writes \"h_*\" reads h_name | \"Map::*\" { except h_name | \"*escape\" | \"Map::at(int)\"; }
        serial b: writes \"h_*\";";
    let contracts = Contracts::from_text(text).unwrap();
    let naming = |name: &str| {
        let ids = contracts.functions_matching(name);
        let calls = contracts.calls().enumerate().filter(|(_, call)| ids.contains(&call.function));
        calls.map(|(index, _)| index).collect::<Vec<_>>()
    };
    assert_eq!(
        [naming("h_set"), naming("h_name"), naming("h_unescape")],
        [&[0, 3][..], &[1, 3], &[3]]
    );
    assert_eq!(
        [naming("Map::at(long)"), naming("Map::at(int)"), naming("Map::escape()")],
        [&[2][..], &[], &[]]
    );
    let narrowed = &contracts.functions[contracts.clauses[0].calls()[0].function];
    assert!(narrowed.signature.is_some() && narrowed.libraries == ["libh.so"]);

    let only = Contracts::from_text("serial s: writes \"h_*\" { except h_name; }").unwrap();
    assert_eq!(
        [only.functions_matching("h_name"), only.functions_matching("h_set")],
        [&[][..], &[1]]
    );

    let variants = |text| Contracts::from_text(text).unwrap().variants();
    let is_large = |variant: &crate::contract::Variant| variant.symbol == "lseek64";
    assert!(variants("serial s: writes \"lsee*\";").iter().any(is_large));
    assert!(!variants("serial s: writes \"lsee*\" { except lseek64; }").iter().any(is_large));
}

#[test]
fn mistakes_are_errors_that_name_the_cause() {
    let with = |line: &str| {
        format!(
            "fn f(str, u32, ptr); contract c: f(S, N, P) (g(A) | h(B)) <- \"k_*\"(P) {{ {line}; }}"
        )
    };
    let chain: String = (0..99).map(|index| format!("const C{index} = C{};", index + 1)).collect();
    let mut misworded = Vec::new();
    for (text, words) in [
        (with("where Q == 1"), "neither a variable"),
        (with("where N & O_CREAT"), "add `const O_CREAT = "),
        (with("where P != NULL"), "is `null`"),
        (with("where N-A > 0"), "spaces around"),
        (with("where N = 1"), "equality is `==`"),
        (with("where A<-1"), "a space between"),
        (with("where N"), "not a condition"),
        (with("where !N"), "expected `(`"),
        (with("where N == 1 and P == 2"), "`&&`"),
        (with("where N == 1 | 2"), "needs parentheses"),
        (with("where N == 1 & P == 2"), "between two comparisons"),
        (with("where (N | 1) == 1"), "`N` is a variable"),
        (with("where (N == 1) == 1"), "not a value"),
        (with("where N & 0"), "always 0"),
        (with("where 1 == 2"), "never true"),
        (with("where P matches \"a*\""), "read as a number"),
        (with("where P == \"a\""), "read as a number"),
        (with("where S matches S"), "glob in quotes"),
        (with("where \"a*\" matches S"), "variable on its left"),
        (with("where S > 3"), "is a string"),
        (with("where S == N"), "is a string"),
        (with("where A < \"a\""), "is a string"),
        (with("where N != -1"), "is never -1"),
        (with("where 0 > N"), "never below 0"),
        (with("where P.count > 0"), "in a `fn` line"),
        (with("where A != B"), "different alternatives"),
        (with("where"), "expected a value"),
        (with(&format!("where {}", "-!(".repeat(100_000))), "nesting depth"),
        (with("except j_len"), "fits no glob"),
        (with("except g"), "fits no glob"),
        (with("except \"j*len\""), "fits no glob"),
        (with("except \"k*\""), "leaves out all"),
        (with("except k_len(P)"), "names alone"),
        ("serial s: writes f(A) reads g(B) { where A != B; }".into(), "only a `contract`"),
        ("serial s: writes f(M, K) | c(M) reads g(M, K) { where K > 0; }".into(), "`K` is missing"),
        ("task f(T) { where T != null; }".into(), "cannot have a condition"),
        ("drop f(A, B, C) { where C > 0; }".into(), "exactly one variable"),
        ("const A = 1; const A = 2;".into(), "defined twice"),
        ("const A = B; const B = A + 1;".into(), "by way of itself"),
        ("const A = Z;".into(), "no constant `Z`"),
        ("const A = \"a\";".into(), "not a number"),
        ("const A = 2 << 63;".into(), "64-bit"),
        ("const A = 1 << -1;".into(), "64-bit"),
        ("const int A = 1;".into(), "no type"),
        ("const null = 1;".into(), "name for the constant"),
        ("const A = 1\nconst B = 2;".into(), "expected `;`"),
        ("contract c: a <- b\nconst B = 2;".into(), "expected `;`"),
        ("const A = 256; fn f(u8); drop g(X); serial s: writes f(A);".into(), "no value"),
        (chain, "chain of 32"),
    ] {
        let error = Contracts::from_text(&text).expect_err(&text);
        let said = format!("{}\n{}", error.message, error.hint);
        assert!(error.place.is_some(), "{said}");
        misworded.extend((!said.contains(words)).then_some((words, said)));
    }
    assert!(misworded.is_empty(), "{misworded:#?}");
}
