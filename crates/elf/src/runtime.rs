//! What a process's code says about its runtime: whether it can be watched, and how.

use crate::{
    Binary, Module,
    arch::{Architecture, Native},
};

/// Whoever uses one of these can leave a function without returning from it, or can read the stack.
const UNWINDERS: &[(&str, &str)] = &[
    ("_Unwind_RaiseException", "exceptions or panics"),
    ("_Unwind_Resume", "exceptions or panics"),
    ("_Unwind_ForcedUnwind", "exceptions or panics"),
    ("__cxa_throw", "exceptions or panics"),
    ("pthread_cancel", "thread cancellation"),
    ("pthread_exit", "pthread_exit"),
    ("thrd_exit", "thrd_exit"),
    ("longjmp", "longjmp"),
    ("_longjmp", "longjmp"),
    ("siglongjmp", "longjmp"),
    ("__longjmp_chk", "longjmp"),
    ("swapcontext", "stack switching"),
    ("setcontext", "stack switching"),
    ("sigaltstack", "alternate signal stacks"),
    ("backtrace", "backtraces"),
    ("_Unwind_Backtrace", "backtraces"),
    ("unw_backtrace", "backtraces"),
    (Native::PLATFORM.libunwind_step, "backtraces"),
    ("vfork", "vfork"),
    ("dlopen", "code loaded later"),
    ("dlmopen", "code loaded later"),
    ("dlsym", "functions looked up at run time"),
];

/// Probes outlast an `exec` for a moment, and the new program may be anything.
const EXECS: &[&str] =
    &["execve", "execv", "execvp", "execvpe", "execl", "execlp", "execle", "fexecve", "execveat"];
const SPAWNS: &[&str] = &["fork", "vfork", "posix_spawn", "posix_spawnp", "system", "popen"];

/// Runtimes that compile a whole language, locks and all, by the start of their file's name.
const JIT_LIBRARIES: &[(&str, &str)] = &[
    ("libjvm.so", "a Java virtual machine"),
    ("libcoreclr.so", ".NET"),
    ("libmonosgen", "Mono"),
    ("libluajit", "LuaJIT"),
    ("libnode.so", "Node.js"),
    ("libv8", "V8"),
    ("libpypy", "PyPy"),
];

/// The same, by the start of a function's name, for those that are linked into a program.
const JIT_SYMBOLS: &[(&str, &str)] =
    &[("_ZN2v87Isolate", "V8"), ("luaJIT_version", "LuaJIT"), ("mono_jit_init", "Mono")];

/// Libraries that generate code for a regular expression, a SIMD kernel or a call stub.
const LEAF_COMPILERS: &[&str] =
    &["libpcre", "liborc-", "libffi", "libswscale", "libGLdispatch", "libsljit"];
/// The same, by the start of a function's name, for those that are linked in.
const LEAF_COMPILER_SYMBOLS: &[&str] =
    &["pcre2_jit_compile", "pcre_jit_exec", "orc_program_compile", "ffi_prep_closure"];

/// Libraries that can generate any code at all, though they are often loaded and left unused.
const GENERAL_COMPILERS: &[&str] = &[
    "libLLVM",
    "libgccjit",
    "libtcc",
    "libwasm",
    "libmozjs",
    "libjavascriptcore",
    "libguile",
    "libruby",
    "libjulia",
    "opcache",
];

/// Whether it is glibc or musl, or the loader of one of them.
pub fn is_c_library(binary: &Binary) -> bool {
    let name = binary.file_name();
    ["libc.so", "libc-2.", "libpthread", "ld-linux", "ld-musl", "ld-2."]
        .iter()
        .any(|prefix| name.starts_with(prefix))
}

fn imports_any(binary: &Binary, names: &[&str]) -> bool {
    names.iter().any(|name| binary.imports.contains(*name))
}

/// Whether it can load a library while it runs.
pub fn loads_code(binary: &Binary) -> bool {
    imports_any(binary, &["dlopen", "dlmopen"])
}

/// Whether it may be a shell or a launcher. A static program does not say.
pub fn starts_programs(binary: &Binary) -> bool {
    let defines_exec = || binary.functions().any(|symbol| &*symbol.name == "execve");
    imports_any(binary, EXECS)
        || imports_any(binary, SPAWNS)
        || !binary.has_interpreter && (binary.symbols.is_empty() || defines_exec())
}

/// Whether the loader has yet to map a library that one of the modules needs.
pub fn is_loading(modules: &[Module]) -> bool {
    let is_mapped = |needed: &String| {
        let name = needed.rsplit('/').next().unwrap_or(needed);
        modules.iter().any(|module| module.binary.is_called(|own| own == name))
    };
    !modules.iter().flat_map(|module| &module.binary.needed).all(is_mapped)
}

/// Why no probe may go into this process, if that is so.
pub fn refusal(modules: &[Module]) -> Option<String> {
    const GO_SECTIONS: [&str; 3] = [".go.buildinfo", ".gopclntab", ".note.go.buildid"];
    let mut binaries = modules.iter().map(|module| &module.binary);
    let go = binaries
        .find(|binary| GO_SECTIONS.iter().any(|name| binary.sections.contains_key(*name)))?;
    Some(format!(
        "{} is Go code, which cannot be watched: goroutines move between threads and their stacks move in \
         memory, so calls cannot be paired and a return probe would crash the program",
        go.path
    ))
}

/// The name of the process's JIT runtime, if it has one. Its native functions can be watched, but
/// its locks are invisible, and it walks its own stacks.
pub fn jit_runtime(modules: &[Module]) -> Option<&'static str> {
    let named = |table: &[(&str, &'static str)], name: &str| {
        table.iter().find(|(prefix, _)| name.starts_with(prefix)).map(|(_, runtime)| *runtime)
    };
    modules.iter().map(|module| &module.binary).find_map(|binary| {
        named(JIT_LIBRARIES, binary.file_name())
            .or_else(|| binary.functions().find_map(|symbol| named(JIT_SYMBOLS, &symbol.name)))
    })
}

/// Whether the code that the process has generated can be put down to compilers whose output never
/// synchronises. Memory does not say who filled it, so this goes by which compilers are loaded.
pub fn generates_only_leaf_code(modules: &[Module]) -> bool {
    let is_among = |prefixes: &[&str], name: &str| prefixes.iter().any(|own| name.starts_with(own));
    let binaries = || modules.iter().map(|module| &module.binary);
    let is_leaf_compiler = |binary: &Binary| {
        is_among(LEAF_COMPILERS, binary.file_name())
            || binary.functions().any(|symbol| is_among(LEAF_COMPILER_SYMBOLS, &symbol.name))
    };
    binaries().any(|binary| is_leaf_compiler(binary))
        && !binaries().any(|binary| is_among(GENERAL_COMPILERS, binary.file_name()))
}

/// Rust's own locks are inlined, so probes cannot see them.
pub fn is_rust(binary: &Binary) -> bool {
    const MARK: &[u8] = b"library/core/src/";
    *binary.is_rust.get_or_init(|| memchr::memmem::find(&read_only_data(binary), MARK).is_some())
}

/// The section that holds the file's string literals.
pub fn read_only_data(binary: &Binary) -> Vec<u8> {
    let section = binary.sections.get(".rodata").cloned().unwrap_or_default();
    binary.read(section.start, section.end - section.start)
}

/// What might unwind through a function of this process; `None` only if nothing can.
pub fn unwinding_hazard(modules: &[Module]) -> Option<String> {
    let others =
        || modules.iter().map(|module| &module.binary).filter(|binary| !is_c_library(binary));
    if modules.first().is_none_or(|program| !program.binary.has_interpreter) {
        return Some("it is linked statically, so what it calls cannot be told from what its C library contains".to_owned());
    }
    if let Some(runtime) = jit_runtime(modules) {
        return Some(format!("{runtime} walks its stacks"));
    }
    let imported = others().find_map(|binary| {
        let defines_unwinder =
            binary.functions().any(|symbol| &*symbol.name == "_Unwind_RaiseException");
        let used = UNWINDERS
            .iter()
            .find(|(name, _)| binary.imports.contains(*name))
            .map(|(_, what)| *what);
        let used = used.or(imports_any(binary, EXECS).then_some("exec"));
        let what = used.or(defines_unwinder.then_some("exceptions or panics"))?;
        Some(format!("{} uses {what}", binary.file_name()))
    });
    imported.or_else(|| {
        let binary = others()
            .find(|binary| *binary.handles_stacks.get_or_init(|| handles_stacks(binary)))?;
        Some(format!("{} may switch or walk stacks", binary.file_name()))
    })
}

/// Looks for home-made fibers and backtraces. Variable-length arrays look the same, which only
/// costs speed.
fn handles_stacks(binary: &Binary) -> bool {
    const TOO_LARGE_TO_CLEAR: u64 = 16 << 20;
    binary.segments.iter().filter(|segment| segment.is_executable).any(|segment| {
        if segment.file_size > TOO_LARGE_TO_CLEAR {
            return true;
        }
        Native::may_handle_stacks(&binary.read(segment.address, segment.file_size))
    })
}
