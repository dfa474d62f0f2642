use crate::contract::Contracts;

#[track_caller]
fn assert_hints(cases: &[(&str, &str)]) {
    let mut wrong = Vec::new();
    for (text, wanted) in cases {
        match Contracts::from_text(text) {
            Err(error) if error.place.is_some() && error.hint.contains(wanted) => {}
            Err(error) => wrong.push(format!("no {wanted:?} in the hint of:\n{error}")),
            Ok(_) => wrong.push(format!("this compiles: {text}")),
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

#[test]
fn arguments_in_the_manner_of_c() {
    assert_hints(&[
        ("contract c: f(&M) g(&M) <- h(&M);", "write `M` for `&M`"),
        ("serial s: writes f(K, &M);", "write `M` for `&M`"),
        ("contract c: f(*M) <- h(M);", "`*ptr`"),
        ("contract c: f(M, 'a') <- h(M);", "write `97` for 'a'"),
        ("contract c: f(M, '\\n') <- h(M);", "`10`"),
        ("contract c: f(M, '#') <- h(M);", "`35`"),
        ("contract c: '\\0' = f(M) <- h(M);", "`0`"),
        ("contract c: f(M, 'key') <- h(M);", "`\"key\"`"),
        ("contract c: f(M, \"a\\\"b\") <- h(M);", "no escapes"),
        ("contract c: f((void *)M) <- h(M);", "no casts"),
        ("contract c: f(M->key) <- h(M);", "`fn"),
        ("contract c: f(M.key) <- h(M);", "`fn"),
        ("contract c: f(M[0]) <- h(M);", "not their parts"),
        ("contract c: f(M, ...) <- h(M);", "left off the end"),
        ("contract c: f(M, *) <- h(M);", "`_` matches any"),
        ("contract c: f(M, 1.5) <- h(M);", "floating-point"),
        ("contract c: f(M, 10UL) <- h(M);", "write `10`"),
        ("contract c: f(M, 0b101) <- h(M);", "write `5`"),
        ("contract c: f(M, O_CREAT | O_EXCL) <- h(M);", "where Flags &"),
        ("contract c: f(M, N + 1) <- h(M);", "one variable or one value"),
        ("contract c: f(M, sizeof(int)) <- h(M);", "write the number"),
        ("contract c: f(M, nullptr) <- h(M);", "`null`"),
        ("contract c: f(void) <- h();", "`f()`"),
        ("contract c: f(map) <- h(map);", "write `Map`"),
        ("contract c: rc = f(M) <- h(M);", "write `Rc`"),
        ("contract c: f(struct map *m) <- h(M);", "have no types"),
        ("contract c: f(Map *m) <- h(M);", "have no types"),
        ("contract c: set(M, get(M)) <- h(M);", "do not nest"),
        ("contract c: Status::Found = f(M) <- h(M);", "const FOUND ="),
        ("contract c: f(M, Mode::FAST) <- h(M);", "const FAST ="),
    ]);
}

#[test]
fn what_stands_between_calls() {
    assert_hints(&[
        ("contract c: f(M) g(M) < - h(M);", "no space in it"),
        ("contract c: f g < - h;", "no space in it"),
        ("sync s: f(Q) - > g(Q);", "no space in it"),
        ("contract c: f(M) g(M) <– h(M);", "not a hyphen"),
        ("contract c: f(M) g(M) <-- h(M);", "the arrow is `<-`"),
        ("contract c: f(M) g(M) => h(M);", "the arrow is `<-`"),
        ("contract c: f(M), g(M) <- h(M);", "only a space"),
        ("contract c: f(M) && g(M) <- h(M);", "only a space"),
        ("contract c: f(M); g(M) <- h(M);", "ended the item"),
        ("contract c: f(M) g(M);\n <- h(M);", "ended the item"),
        ("contract c: f(M) ... g(M) <- h(M);", "leave this out"),
        ("contract c: f(M) <- g(M) || h(M);", "one bar"),
        ("serial s: writes f(M), g(M);", "joined by `|`"),
        ("serial s: writes f(M) or g(M);", "joined by `|`"),
        ("contract c: f(M) == 1 g(M) <- h(M);", "`1 = f(M)`"),
        ("contract c: f(M) = 1 g(M) <- h(M);", "`1 = f(M)`"),
        ("contract c: f(M) != 0 g(M) <- h(M);", "where R != 0"),
        ("contract c: !f(M) g(M) <- h(M);", "`0 = f(M)`"),
        ("contract c: M.has(K) M.get(K);", "`Class::method(Object, K)`"),
        ("contract c: m->has(K) m->get(K);", "`Class::method(Object, K)`"),
        ("contract c: f () g () <- h ();", "touches its name"),
        ("contract c: f (_, K) <- h;", "touches its name"),
        ("serial s: writes f (M);", "touches its name"),
        ("drop f (M);", "touches its name"),
        ("contract c: f(M) \\\n g(M);", "needs no `\\`"),
        ("serial s: writes f(M) where M != null;", "in a block"),
        ("guarded g: f(C) by &C.lock;", "needs no `&`"),
        ("guarded g: f(C) by C->lock;", "`C.lock`"),
        ("invariant i: f(C) by C holds C.a > 0 and C.b > 0;", "`&&`"),
        ("invariant i: f(C) by C holds C.a = 0;", "`==`"),
        ("contract c: f\u{ad}g <- h;", "a soft hyphen (U+00AD)"),
    ]);
}

#[test]
fn constants_where_no_variable_can_stand() {
    assert_hints(&[
        ("contract c: -EAGAIN = f(M) g(M);", "`const EAGAIN = 11;`"),
        ("contract c: -MY_ERROR = f(M) g(M);", "`const MY_ERROR = VALUE;`"),
        ("contract c: f(M, kFast) g(M);", "`const kFast = VALUE;`"),
        ("contract c: f(F) g { where F & O_CREAT; }", "`const O_CREAT = 64;`"),
        ("#define BIG 0x10\ncontract c: f(F) g { where F < BIG; }", "`const BIG = 16;`"),
        ("invariant i: f(C) by C holds C.n < MAX_SIZE;", "`const MAX_SIZE = VALUE;`"),
        ("#include \"sqlite3\"\n", "write `include \"sqlite3\";`"),
    ]);
}

#[test]
fn other_languages_forms() {
    assert_hints(&[
        ("contract c: f(M){2} <- h(M);", "no counts"),
        ("contract c: f(M) [g(M)] k(M);", "`f(M)?`"),
        ("contract c: f(M) .* g(M);", "leave this out"),
        ("contract c: f(M) _ g(M);", "leave this out"),
        ("contract c: f(M) -> g(M) <- h(M);", "only a space"),
        ("contract c: f(M) <- g(M) <- h(M);", "one arrow"),
        ("contract c: ::f(M) g(M);", "no `::`"),
        ("contract 1st: f g;", "starts with a digit"),
        ("lock l: f(L) ... g(L);", "two dots"),
        ("lock l: f(L), g(L);", "two dots"),
        ("contract c: f(K) { where strcmp(K, \"a\") == 0; }", "strings compare with `==`"),
        ("contract c: f(M) { where M->n > 0; }", "`_.count`"),
        ("invariant i: f(C) by C holds C->n > 0;", "`C.count`"),
        ("invariant i: f(C) by C holds C.n * 2 > 0;", "not multiplied"),
        ("fn f(ptr): i32;", "follows an arrow"),
        ("fn f(&str);", "`slice`"),
        ("fn f(*char);", "`fn f(*i8);`"),
        ("library \"a\" \"b\";", "repeat the line"),
    ]);
}

#[test]
fn globs_without_quotes() {
    assert_hints(&[
        ("contract c: f g <- map_*;", "`\"map_*\"`"),
        ("contract c: f(M) g(M) <- map_*(M, K);", "`\"map_*\"`"),
        ("contract c: f g <- *_erase;", "`\"*_erase\"`"),
        ("contract c: f g <- Map::*;", "`\"Map::*\"`"),
        ("serial s: writes map_*(M);", "`\"map_*\"`"),
        ("serial s: writes map_???;", "`\"map_???\"`"),
        ("fn map_*(ptr);", "`\"map_*\"`"),
        ("library libmap.so*;", "`library \"libmap.so*\";`"),
    ]);
}

#[test]
fn items_in_the_manner_of_c() {
    assert_hints(&[
        ("// it's a map\ncontract c: f g;", "not with `//`"),
        ("contract c: f g; // why", "not with `//`"),
        ("/* why */ contract c: f g;", "no `/* */`"),
        ("int map_has(struct map *m, const char *key);", "`fn map_has(ptr, str) -> i32;`"),
        ("void reset(void);", "C prototype; write `fn reset();`"),
        ("const char *name(size_t i, unsigned long n);", "`fn name(usize, u64) -> str;`"),
        ("extern void *get(map_t *, char key[], ...);", "`fn get(ptr, str) -> ptr;`"),
        ("void each(int (*f)(int, int), double x);", "`fn each(ptr, f64);`"),
        ("bool Map::has(const std::string &k) const;", "`fn Map::has(ptr, std::string) -> bool;`"),
        ("fn int has(map_t *m, uint32_t k);", "`fn has(ptr, u32) -> i32;`"),
        ("fn has(void *, const char *) -> int;", "`fn has(ptr, str) -> i32;`"),
        ("fn has(ptr m, str key) -> bool;", "`fn has(ptr, str) -> bool;`"),
        ("fn has(m: ptr);", "`fn has(ptr);`"),
        ("static const int FOUND = 3;", "`const FOUND = 3;`"),
        ("enum outcome { FOUND, MISSING };", "`const FOUND = 0;`"),
        ("include <sqlite3>;", "double quotes"),
        ("import sqlite3;", "`include"),
        ("contract c: f g;;", "one `;` too many"),
        ("contract c { f g <- h; }", "followed by a colon"),
        ("contract f(M) g(M) <- h(M);", "needs a name"),
        ("lookup: f(M) g(M) <- h(M);", "`contract lookup: ...;`"),
        ("[[watch]]\nname = \"shop\"", "serve --check"),
    ]);
}

#[test]
fn any_mixture_of_habits_is_answered_without_a_panic() {
    const PIECES: &str = "contract c:~serial s: writes~fn~const~where~by~holds~int~f~map_~M~FOUND~then~(~)~(~)~ ~ ~\n~;~\
        {~}~,~*~?~&~<~-~<-~=~::~\"~“~”~'~\\~#~#define~#include~08~é~\u{41c}~\u{200b}~\u{a0}~\u{202e}";
    let pieces: Vec<&str> = PIECES.split('~').collect();
    let mut random = fastrand::Rng::with_seed(1);
    let (mut refused, mut warned) = (0, 0);
    for round in 0..10_000 {
        let middle: String =
            (0..random.usize(1..7)).map(|_| pieces[random.usize(..pieces.len())]).collect();
        let [before, after] =
            [["", ";"], ["contract c: g(M) ", " h;"], ["drop f(", "X);"], ["fn f(", ");"]]
                [round % 4];
        match Contracts::from_text(&format!("{before}{middle}{after}")) {
            Ok(contracts) => warned += contracts.misreadings.all(&[]).len(),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 1000 && warned > 100, "{refused} refused, {warned} warned");
}
