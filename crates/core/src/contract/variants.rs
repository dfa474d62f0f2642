//! The symbols that the C library's headers call in place of the function that a source names.
//!
//! `_FILE_OFFSET_BITS=64` turns `lseek` into `lseek64`, `_FORTIFY_SOURCE` turns `read` into
//! `__read_chk`, and the language standard turns `sscanf` into `__isoc99_sscanf`. A standard name
//! and its variants are a *family*, and a contract that names one member means them all.

use std::{collections::BTreeMap, sync::LazyLock};

use super::{Contracts, FunctionId, MAX_ARGUMENTS, Term};

/// Each has a large-file twin, with `64` at the end of its name and the same arguments.
const LARGE_FILE: &str = "aio_cancel aio_error aio_fsync aio_read aio_return aio_suspend aio_write \
    alphasort creat fallocate fcntl fgetpos fopen freopen fseeko fsetpos fstat fstatat fstatfs \
    fstatvfs ftello ftruncate ftw getdirentries getrlimit glob globfree lio_listio lockf lseek \
    lstat mkostemp mkostemps mkstemp mkstemps mmap nftw open openat posix_fadvise posix_fallocate \
    pread preadv prlimit pwrite pwritev readdir scandir scandirat sendfile setrlimit stat statfs \
    statvfs tmpfile truncate versionsort";

/// Functions that have a `__NAME_chk`, by the number of leading arguments that it leaves in place.
const FORTIFIED: [&str; 5] = [
    "printf vprintf wprintf vwprintf",
    "asprintf dprintf fgets fgets_unlocked fgetws fgetws_unlocked fprintf fread fread_unlocked \
     fwprintf gets getwd obstack_printf obstack_vprintf sprintf syslog vasprintf vdprintf vfprintf \
     vfwprintf vsprintf vsyslog",
    "explicit_bzero getcwd getdomainname getgroups gethostname getlogin_r longjmp realpath snprintf \
     stpcpy strcat strcpy swprintf vsnprintf vswprintf wcpcpy wcscat wcscpy wctomb",
    "confstr mbstowcs memcpy memmove mempcpy memset poll ptsname_r read readlink recv recvfrom \
     stpncpy strlcat strlcpy strncat strncpy ttyname_r wcpncpy wcrtomb wcsncat wcsncpy wcstombs \
     wmemcpy wmemmove wmempcpy wmemset",
    "inet_ntop mbsnrtowcs mbsrtowcs ppoll pread readlinkat wcsnrtombs wcsrtombs",
];

/// Each has an `__isoc99_NAME` and an `__isoc23_NAME`.
const SCANNERS: &str = "fscanf fwscanf scanf sscanf swscanf vfscanf vfwscanf vscanf vsscanf \
    vswscanf vwscanf wscanf";

/// Each has an `__isoc23_NAME`.
const CONVERTERS: &str = "strtoimax strtol strtol_l strtoll strtoll_l strtoul strtoul_l strtoull \
    strtoull_l strtoumax wcstoimax wcstol wcstol_l wcstoll wcstoll_l wcstoul wcstoul_l wcstoull \
    wcstoull_l wcstoumax";

/// Those that follow no rule: the standard name, the variant, and the arguments that agree.
/// The `_2` variants have no mode, but serve only calls that create nothing, whose mode is unused.
const IRREGULAR: [(&str, &str, usize); 14] = [
    ("basename", "__xpg_basename", MAX_ARGUMENTS),
    ("fts_children", "fts64_children", MAX_ARGUMENTS),
    ("fts_close", "fts64_close", MAX_ARGUMENTS),
    ("fts_open", "fts64_open", MAX_ARGUMENTS),
    ("fts_read", "fts64_read", MAX_ARGUMENTS),
    ("fts_set", "fts64_set", MAX_ARGUMENTS),
    ("mq_open", "__mq_open_2", MAX_ARGUMENTS),
    ("open", "__open_2", MAX_ARGUMENTS),
    ("open", "__open64_2", MAX_ARGUMENTS),
    ("openat", "__openat_2", MAX_ARGUMENTS),
    ("openat", "__openat64_2", MAX_ARGUMENTS),
    ("pread", "__pread64_chk", 4),
    ("preadv2", "preadv64v2", MAX_ARGUMENTS),
    ("pwritev2", "pwritev64v2", MAX_ARGUMENTS),
];

struct Member {
    symbol: String,
    /// How many leading arguments it shares with the standard function.
    agreeing: usize,
}

static FAMILIES: LazyLock<Vec<Vec<Member>>> = LazyLock::new(|| {
    let mut families: BTreeMap<&str, Vec<Member>> = BTreeMap::new();
    let mut add = |standard: &'static str, symbol: String, agreeing| {
        let first = || vec![Member { symbol: standard.to_owned(), agreeing: MAX_ARGUMENTS }];
        families.entry(standard).or_insert_with(first).push(Member { symbol, agreeing });
    };
    for name in LARGE_FILE.split_whitespace() {
        add(name, format!("{name}64"), MAX_ARGUMENTS);
    }
    add("readdir_r", "readdir64_r".to_owned(), MAX_ARGUMENTS);
    for (agreeing, names) in FORTIFIED.iter().enumerate() {
        names.split_whitespace().for_each(|name| add(name, format!("__{name}_chk"), agreeing));
    }
    for name in SCANNERS.split_whitespace() {
        add(name, format!("__isoc99_{name}"), MAX_ARGUMENTS);
    }
    for name in SCANNERS.split_whitespace().chain(CONVERTERS.split_whitespace()) {
        add(name, format!("__isoc23_{name}"), MAX_ARGUMENTS);
    }
    for (name, variant, agreeing) in IRREGULAR {
        add(name, variant.to_owned(), agreeing);
    }
    families.into_values().collect()
});

/// A symbol of the C library that a program may call in place of one that the contracts name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Variant {
    /// What the program calls.
    pub symbol: &'static str,
    /// What the contracts call it.
    pub named: &'static str,
    /// The name that stands for `named`.
    pub function: FunctionId,
    /// It has every argument that the contracts read, in the same place, so its calls count.
    pub agrees: bool,
}

impl Variant {
    /// What to tell the user about one that does not agree.
    pub fn complaint(&self, caller: &str) -> String {
        let Self { symbol, named, .. } = self;
        format!(
            "{caller} calls `{symbol}` in place of `{named}`, with other arguments; name it too, or build without _FORTIFY_SOURCE"
        )
    }
}

impl Contracts {
    /// The variants of every function of the C library that a clause names. One that disagrees is
    /// left out if the contracts name it themselves.
    pub fn variants(&self) -> Vec<Variant> {
        let mut arguments_read = vec![None; self.functions.len()];
        for call in self.calls() {
            let last = call.arguments.iter().rposition(|term| *term != Term::Any);
            let read = &mut arguments_read[call.function];
            *read = Some(last.map_or(0, |last| last + 1)).max(*read);
        }
        let naming = |member: &Member| -> Vec<FunctionId> {
            let is_match = |&id: &FunctionId| {
                let name = &self.functions[id].name;
                arguments_read[id].is_some()
                    && name.may_match_symbol(&member.symbol)
                    && name.matches(&member.symbol)
            };
            (0..self.functions.len()).filter(is_match).collect()
        };
        let mut variants = Vec::new();
        for family in FAMILIES.iter() {
            for named in family {
                let functions = naming(named);
                let Some(read) = functions.iter().filter_map(|&id| arguments_read[id]).max() else {
                    continue;
                };
                for other in family.iter().filter(|other| other.symbol != named.symbol) {
                    let agrees = read <= named.agreeing.min(other.agreeing);
                    let is_standard = other.symbol == family[0].symbol;
                    if agrees || !is_standard && naming(other).is_empty() {
                        let is_kept =
                            |id: &&FunctionId| !self.functions[**id].name.leaves_out(&other.symbol);
                        variants.extend(functions.iter().filter(is_kept).map(|&function| {
                            Variant {
                                symbol: &other.symbol,
                                named: &named.symbol,
                                function,
                                agrees,
                            }
                        }));
                    }
                }
            }
        }
        variants
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each variant's symbol, with a `!` before one that disagrees.
    fn variants_of(calls: &str) -> Vec<String> {
        let contracts = Contracts::from_text(&format!("serial s: writes {calls};")).unwrap();
        let shown = |variant: &Variant| {
            format!("{}{}", if variant.agrees { "" } else { "!" }, variant.symbol)
        };
        contracts.variants().iter().map(shown).collect()
    }

    #[test]
    fn any_member_of_a_family_stands_for_the_rest() {
        assert_eq!(variants_of("lseek(F)"), ["lseek64"]);
        assert_eq!(variants_of("lseek64(F)"), ["lseek"]);
        assert_eq!(variants_of("__read_chk(F)"), ["read"]);
        assert_eq!(variants_of("open(P)"), ["open64", "__open_2", "__open64_2"]);
        assert_eq!(variants_of("fscanf(F)"), ["__isoc99_fscanf", "__isoc23_fscanf"]);
        assert!(variants_of("sqlite3_changes(D) | strtof(D)").is_empty());
    }

    #[test]
    fn a_variant_counts_only_if_the_arguments_that_are_read_agree() {
        assert_eq!(variants_of("fread(Buffer)"), ["__fread_chk"]);
        assert_eq!(variants_of("fread(_, _, _, F)"), ["!__fread_chk"]);
        assert!(variants_of("fread(_, _, _, F) | __fread_chk(_, _, _, _, F)").is_empty());
    }
}
