//! The names of Java methods, and which clauses are about Java.

use super::{ALIAS_SEPARATOR, Clause, Contracts, Function, Place};

/// A parameter in a signature that stands for any type.
pub const ANY_PARAMETER: &str = "_";
/// A parameter in a signature that stands for any object that holds state which changes.
pub const MUTABLE_PARAMETER: &str = "mutable";
/// An alias that marks, in a trace, a call that the JDK's own code made. Only the clauses that
/// describe synchronisation count such a call.
pub const MADE_BY_THE_JDK: &str = "(by the JDK)";
/// An alias that marks a call of a static method, which is no call on the object that bare names share.
pub const STATIC: &str = "(static)";

/// What compilers put after a dot in the names of their copies of a native function.
const NATIVE_SUFFIXES: [&str; 8] =
    ["cfi", "cold", "constprop", "isra", "llvm", "localalias", "lto_priv", "part"];

/// A dotted name, taken apart. Nested classes are spelt with dots, whether or not it had a `$`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JavaName {
    /// The class or interface, which may be a glob.
    pub class: String,
    /// The method, which may be a glob.
    pub method: String,
    /// `None` for every overload. Each is a type as Java source spells it, with or without its
    /// package, or [`ANY_PARAMETER`], or [`MUTABLE_PARAMETER`].
    pub parameters: Option<Vec<String>>,
}

impl JavaName {
    /// `None` if `spelling` is not the name of a Java method.
    pub fn parse(spelling: &str) -> Option<Self> {
        let (path, signature) = match spelling.split_once('(') {
            Some((path, signature)) => (path.trim(), Some(signature.split_once(')')?)),
            None => (spelling.trim(), None),
        };
        let (class, method) = path.rsplit_once('.')?;
        let is_part = |own: char| own.is_alphanumeric() || "_$*?".contains(own);
        let is_segment = |segment: &str| {
            segment.starts_with(|first: char| !first.is_ascii_digit())
                && segment.chars().all(is_part)
        };
        // `parse.isra.*` and `parse.*` are a native function's copies.
        let second = path.split('.').nth(1)?;
        let is_class = class.contains(|own: char| own.is_uppercase() || own == '*');
        if NATIVE_SUFFIXES.contains(&second) || !is_class || !path.split('.').all(is_segment) {
            return None;
        }
        let parameters = signature.map(|(list, result)| match result.trim().is_empty() {
            true => source_types(list),
            false => descriptor_types(list),
        });
        Some(Self { class: class.replace('$', "."), method: method.to_owned(), parameters })
    }

    /// Whether the class is one of the JDK's.
    pub fn is_of_the_jdk(&self) -> bool {
        self.class.starts_with("java.")
    }
}

/// From `int, java.util.List<String>`. Type arguments are erased, as they are in class files.
fn source_types(list: &str) -> Vec<String> {
    let mut depth = 0;
    let is_kept = |&character: &char| {
        let was_outside = depth == 0;
        depth += i32::from(character == '<') - i32::from(character == '>');
        was_outside && depth == 0 && !character.is_whitespace()
    };
    let erased: String = list.chars().filter(is_kept).collect();
    let types = erased.split(',').filter(|name| !name.is_empty());
    types.map(|name| name.replace("...", "[]").replace('$', ".")).collect()
}

/// From `ILjava/util/List;`, as `javap -s` prints it.
fn descriptor_types(mut list: &str) -> Vec<String> {
    let mut types = Vec::new();
    while !list.is_empty() {
        let element = list.trim_start_matches('[');
        let dimensions = "[]".repeat(list.len() - element.len());
        let mut characters = element.chars();
        let letter = characters.next();
        list = characters.as_str();
        let name = match letter {
            Some('Z') => "boolean",
            Some('B') => "byte",
            Some('C') => "char",
            Some('S') => "short",
            Some('I') => "int",
            Some('J') => "long",
            Some('F') => "float",
            Some('D') => "double",
            _ => {
                let (class, rest) = list.split_once(';').unwrap_or((list, ""));
                list = rest;
                class
            }
        };
        types.push(name.replace(['/', '$'], ".") + &dimensions);
    }
    types
}

/// How reports name a callee of a trace. A Java call answers to a name for each of its receiver's
/// types, and the first is enough to know it by.
pub(crate) fn shown_name(callee: &str) -> &str {
    let first = callee.split(ALIAS_SEPARATOR).next().unwrap_or(callee);
    match JavaName::parse(first) {
        Some(_) => first.split('(').next().unwrap_or(first),
        None => callee,
    }
}

/// One `class NAME { ... }`, which `prove` reads.
#[derive(Clone, Debug)]
pub struct ClassBlock {
    /// As it was spelt.
    pub name: String,
    /// Where the name is.
    pub place: Place,
    /// What stands between the braces.
    pub body: Place,
    /// Its `invariant` lines that a live run cannot check. Each of the others is a clause too.
    pub unwatched_invariants: Vec<Place>,
}

impl Function {
    /// `None` if it is a native function.
    pub fn java_name(&self) -> Option<JavaName> {
        JavaName::parse(self.name.as_str())
    }
}

impl Clause {
    /// Whether its calls are Java methods. No clause has calls of both kinds.
    pub fn is_java(&self) -> bool {
        self.is_java
    }

    /// The variable that its bare names share, if it has any.
    pub fn same_object(&self) -> Option<usize> {
        self.variables.iter().position(|name| name == super::clause::SAME_OBJECT)
    }

    /// Whether it has `together`: one function makes a target's first call, and then, no higher up
    /// in its source, the last.
    pub fn is_together(&self) -> bool {
        self.is_together
    }
}

impl Contracts {
    /// A copy with only the clauses about Java.
    pub fn java_only(&self) -> Self {
        self.with_only(Clause::is_java)
    }

    /// A copy with only the clauses about native code.
    pub fn native_only(&self) -> Self {
        self.with_only(|clause| !clause.is_java())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::contract::Rule;

    #[test]
    fn a_dotted_name_is_a_class_a_method_and_perhaps_a_signature() {
        for (spelling, class, method, parameters) in [
            ("java.util.Map.get", "java.util.Map", "get", None),
            ("Account.*", "Account", "*", None),
            ("shop.Cart$Line.add()", "shop.Cart.Line", "add", Some("")),
            ("a.B.c(int, Map<K, V>, String...)", "a.B", "c", Some("int Map String[]")),
            ("a.B.c(I[[JLa/B$C;)V", "a.B", "c", Some("int long[][] a.B.C")),
        ] {
            let name = JavaName::parse(spelling).unwrap();
            let list = name.parameters.map(|list| list.join(" "));
            assert_eq!((&*name.class, &*name.method, list.as_deref()), (class, method, parameters));
        }
    }

    #[test]
    fn the_names_of_native_functions_stay_native() {
        for name in ["get", "get.part.0", "Get.cold", "get.*", "get.isra.*", "a::b(c.d)", "f(...)"]
        {
            assert_eq!(JavaName::parse(name), None, "{name}");
        }
    }

    #[test]
    fn a_clause_is_about_one_kind_of_code() {
        let text = "contract a: null = java.util.Map.get(M) a.B.put(M) <- a.B.put(M) { together; }
                    contract b: get(M) put(M);";
        let contracts = Contracts::from_text(text).unwrap();
        let [java, native] = &contracts.clauses[..] else { panic!("there are two clauses") };
        assert!(java.is_java() && java.is_together() && !native.is_java());
        assert_eq!(native.rule.lists()[1].len(), 2, "the implied spoiler is native too");
        let error = Contracts::from_text("contract a: a.B.get(M) put(M) <- put(M);").unwrap_err();
        assert!(error.message.contains("both Java methods and native"), "{error}");
    }

    #[test]
    fn a_class_block_keeps_its_text_and_gives_its_simple_invariants_as_clauses() {
        let text = "class demo.Buffer {
            protects count;  # a brace in a comment: }
            method put(int) { invariant items[0] % 2 == 0; }
            invariant 0 <= count && this.count <= items.length;
            invariant count * 2 < size();
        }
        contract a: b(M) c(M);";
        let contracts = Contracts::from_text(text).unwrap();
        let [block] = &contracts.classes[..] else { panic!("there is one block") };
        assert_eq!(block.name, "demo.Buffer");
        assert!(block.body.text().starts_with("protects count; method"));
        assert_eq!(block.unwatched_invariants[0].text(), "count * 2 < size()");
        let Rule::Invariant { invariant, .. } = &contracts.clauses[0].rule else { panic!() };
        assert!(invariant.condition.holds(&[3, 3]) && !invariant.condition.holds(&[4, 3]));
        assert_eq!(contracts.clauses.len(), 2);
    }
}
