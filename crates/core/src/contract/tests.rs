use super::*;

fn sides(text: &str) -> (Automaton, Automaton) {
    let Rule::Contract { target, spoiler } =
        Contracts::from_text(text).unwrap().clauses.remove(0).rule
    else {
        panic!("not a contract: {text}")
    };
    (target, spoiler)
}

#[test]
fn a_parenthesis_that_touches_the_name_is_a_call() {
    assert_eq!(sides("contract c: f(X) <- g(X);").0.calls.len(), 1);
    let (target, _) = sides("contract c: f (g | h) <- g;");
    assert_eq!(target.follow, [vec![1, 2], vec![], vec![]]);
    assert!(target.calls.iter().all(|call| call.arguments == [Term::Variable(0)]));
}

#[test]
fn the_implied_spoiler_is_every_function_of_the_file() {
    let (_, spoiler) = sides("contract c: a(O, K) b(O); fn z(ptr); fn none(); contract d: x <- y;");
    assert_eq!(spoiler.calls.len(), 5);
    assert!(spoiler.calls.iter().all(|call| call.arguments == [Term::Variable(0)]));
}

#[test]
fn offsets_are_listed_outermost_first() {
    let contracts =
        Contracts::from_text("fn f(*(*(u32 + 4) - 16), **ptr); contract c: f f;").unwrap();
    let parameters = &contracts.functions[0].signature.as_ref().unwrap().parameters;
    assert_eq!(parameters[0].loads, [-16, 4]);
    assert_eq!(parameters[1].loads, [0, 0]);
}

#[test]
fn errors_have_a_place_a_caret_and_a_hint() {
    let deep = format!("contract c: {}a <- b;", "(".repeat(100_000));
    let deep_condition = format!("invariant i: a(C) by C holds {}", "!(".repeat(100_000));
    let long = format!("contract c: {} <- b;", "a ".repeat(300));
    let optional: String = ('A'..='L').map(|variable| format!("a({variable})? ")).collect();
    let states = format!("contract c: {optional} z <- b;");
    for (text, line, words) in [
        ("contract c: a b <- c\ncontract d: a <- b;", 1, "expected `;`"),
        ("\n\ncontrct c: a <- b;", 3, "did you mean `contract`"),
        ("contract c: a* b? <- c;", 1, "no call at all"),
        ("contract c: a(x) <- c;", 1, "capitalised"),
        ("contract c: a (X, Y) <- c;", 1, "touches its name"),
        ("contract c: a b -> c;", 1, "TARGET <- SPOILER"),
        ("contract c: a <- b;\ncontract c: a <- b;", 2, "two clauses"),
        ("fn a(int);", 1, "i32"),
        ("fn a(u8);\ncontract c: a(256) <- b;", 2, "no value"),
        ("fn a(ptr);\ncontract c: a(X, Y) <- b;", 2, "1 argument"),
        ("fn a(str); fn b(i32);\ncontract c: a(X) <- b(X);", 2, "string in one call"),
        ("fn a(ptr);\nfn a(i32);", 2, "declared twice"),
        ("contract c: \"a <- b;", 1, "never closed"),
        ("contract c: a(99999999999999999999) <- b;", 1, "64-bit"),
        ("contract c: a <-", 1, "end of the file"),
        ("contract c: a b <= c;", 1, "is `<-`"),
        ("sync s: a(Q, I) | b(Q) -> I = c(Q);", 1, "`I` is missing"),
        ("sync s: a(Q)\nlock l: a .. b;", 2, "expected `->`"),
        ("lock l: a(L) .. 0 = b(L);", 1, "released when the call starts"),
        ("lock l: a(L) .. b(L) as big;", 1, "already say which"),
        ("drop a(P, O);", 1, "exactly one variable"),
        ("serial s: reads a;", 1, "expected `writes`"),
        ("guarded g: a(C) by D.lock;", 1, "no call of this clause has"),
        ("guarded g: a(C) | b() by C;", 1, "`C` is missing"),
        ("invariant i: a(C) by big holds C.n > 0;", 1, "inside its object"),
        ("invariant i: a(C, D) by C holds C.n > D.n;", 1, "one object"),
        ("invariant i: a(C) by C holds C.n;", 1, "a comparison"),
        ("invariant i: a(C) by C holds 1 < 2;", 1, "reads no field"),
        ("invariant i: a(C) by C holds str(C) == 0;", 1, "only integers"),
        ("contract c: a <- b {\n advise \"x\"; }", 2, "did you mean `advice`"),
        ("contract c: a <- b { unless X; }", 1, "a block can hold: advice"),
        ("contract c: a <- b { advice \"x\";\ncontract d: a <- b;", 2, "opened on line 1"),
        ("contract c: a <- b { advice \"x\"; advice \"y\"; }", 1, "twice"),
        ("contract c: a <- b { advice lock; }", 1, "in quotes"),
        ("contract c: a <- b { advice \" \"; }", 1, "is empty"),
        ("fn a(ptr) { advice \"x\"; }", 1, "only a clause has a block"),
        ("suppress c;", 1, "expected `because`"),
        ("suppress c in log_* because \"x\";", 1, "in \"GLOB\""),
        ("suppress c because \"\";", 1, "the reason is empty"),
        (&deep_condition, 1, "nesting depth of 32"),
        (&deep, 1, "nesting depth of 32"),
        (&long, 1, "256 calls"),
        (&states, 1, "1024 automaton states"),
    ] {
        let shown = Contracts::from_text(text).unwrap_err().to_string();
        for wanted in [&format!("contract:{line}:"), "^", "hint", words] {
            assert!(shown.contains(wanted), "no {wanted:?} in:\n{shown}");
        }
    }
}

#[test]
fn every_kind_of_clause_takes_a_block_that_is_no_part_of_its_text() {
    for clause in [
        "contract c: a(\"#1\") b",
        "contract c: a <- b+",
        "serial c: writes a",
        "guarded c: a(C) by C + 8",
        "invariant c: a(C) by C holds C.n > 0",
        "sync c: a -> b",
        "lock c: a .. b",
        "drop a(X)",
        "task a(X)",
    ] {
        for block in ["{ advice \"Use #2.\"; }", "{\n advice \"Use\" # why\n \"#2.\" };"] {
            let compiled = Contracts::from_text(&format!("{clause} {block}")).unwrap();
            assert_eq!(compiled.clauses[0].advice.as_deref(), Some("Use #2."));
            assert_eq!(compiled.clauses[0].place.text(), clause);
        }
    }
}

#[test]
fn the_words_of_blocks_and_suppressions_are_still_names() {
    let text = "contract in: advice\nsuppress in because <- suppress;\n\
                suppress in in because because \"why\";";
    let contracts = Contracts::from_text(text).unwrap();
    assert_eq!(contracts.clauses[0].calls().len(), 5);
    let Suppression { clause, glob, because, .. } = &contracts.suppressions[0];
    assert_eq!((&**clause, glob.as_deref(), &**because), ("in", Some("because"), "why"));
}

#[test]
fn a_printed_suppression_compiles_and_fits_its_function() {
    for (clause, function) in [("c", "shop::List::find"), ("my clause", "operator\"\"_km")] {
        let line = Suppression::line_for(clause, Some(function));
        let contracts = Contracts::from_text(&format!("contract \"{clause}\": a; {line}")).unwrap();
        let line = contracts.suppressions_of(&contracts.clauses[0]).next().unwrap();
        assert!(line.fits_function(&format!("{function}(int)")) && !line.fits_function("find"));
    }
}

#[test]
fn conditions_compare_as_numbers_do() {
    for (condition, fields, expected) in [
        ("0 <= C.a <= C.b", [3, 2], false),
        ("C.a + 1 - C.b == -2", [-1, 2], true),
        ("C.a < C.b", [-1, u64::MAX.into()], true),
        ("C.a == 1 || C.a == 2 && C.b != null", [1, 0], true),
        ("(C.a == 1 || C.a == 2) && C.b != null", [1, 0], false),
        ("!(C.a > C.b) && C.a >= 2", [2, 2], true),
    ] {
        let text = format!("invariant i: f(C) by C holds {condition};");
        let rule = Contracts::from_text(&text).unwrap().clauses.remove(0).rule;
        let Rule::Invariant { invariant, .. } = rule else { panic!("not an invariant: {text}") };
        assert_eq!(invariant.condition.holds(&fields), expected, "{condition}");
    }
}

#[test]
fn mangled_text_never_panics() {
    let text = "fn a(*(u8 + 1), str) -> i32; # é\ncontract c: -1 = a(X, \"k\") (b | c::d)* e+ ⇐ \"f<int>\"(null);";
    assert_mangling_never_panics(text);
    assert_mangling_never_panics(
        "drop f(X); sync s: a(Q) -> Q = b(); lock l: shared a() .. b() as m;",
    );
    assert_mangling_never_panics(
        "drop f(X) { advice \"a\" \"b\"; } suppress c in g because \"x\";",
    );
    assert_mangling_never_panics(
        "const K = 1 << 2 | 07; drop \"f*\"(X, Y) { where !(X & K < -Y) || Y matches \"?\"; except fa; }",
    );
    assert_mangling_never_panics("serial s: writes a reads b; guarded g: a(C) by shared *(C + 8);");
    assert_mangling_never_panics(
        "invariant i: a(C) by C.m holds !(0 <= C.n - u8(C + 1)) || C.p != null;",
    );
}

fn assert_mangling_never_panics(text: &str) {
    assert!(Contracts::from_text(text).is_ok());
    let characters: Vec<char> = text.chars().collect();
    let mut random = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for _ in 0..20_000 {
        let mut mangled = characters.clone();
        for _ in 0..3 {
            mangled[random.usize(..characters.len())] =
                characters[random.usize(..characters.len())];
        }
        mangled.truncate(random.usize(..characters.len() * 2));
        let result = Contracts::from_text(&String::from_iter(mangled));
        refused += usize::from(result.is_err_and(|error| !error.to_string().is_empty()));
    }
    assert!(refused > 10_000);
}

#[test]
fn names_match_overloads_instantiations_and_both_rust_manglings() {
    for (pattern, symbol, expected) in [
        ("shop::List::find", "_ZNK4shop4List4findEi", true),
        ("shop::List::find(int)", "_ZNK4shop4List4findEi", true),
        ("shop::List::find(long)", "_ZNK4shop4List4findEi", false),
        ("shop::List::find(char const*)", "_ZN4shop4List4findEPKc", true),
        ("List::find", "_ZNK4shop4List4findEi", false),
        ("_ZNK4shop4List4findEi", "_ZNK4shop4List4findEi", true),
        ("Box::get", "_ZN3BoxIiE3getEv", true),
        ("Box<int>::get", "_ZN3BoxIiE3getEv", true),
        ("Box<long>::get", "_ZN3BoxIiE3getEv", false),
        ("Box::operator[]", "_ZN3BoxIiEixEm", true),
        ("Box::operator()", "_ZN3BoxIiEclEm", true),
        ("Box::operator<<", "_ZN3BoxIiElsEm", true),
        ("Box::name", "_ZN3Box4nameB5cxx11Ev", true),
        ("hidden", "_ZN12_GLOBAL__N_16hiddenEv", true),
        ("map_*", "map_get", true),
        ("map_*", "hash_map_get", false),
        ("shop::List::find", "_ZN4shop4List4find17h0123456789abcdefE", true),
        ("shop::List::find", "_ZN4shop13List$LT$T$GT$4find17h0123456789abcdefE", true),
        ("shop::List::find", "_RNvMCs1234_4shopNtB2_4List4find", true),
    ] {
        let name = NamePattern::new(pattern);
        let matched = name.may_match_symbol(symbol) && name.matches(&demangle(symbol));
        assert_eq!(matched, expected, "{pattern} against {}", demangle(symbol));
    }
}
