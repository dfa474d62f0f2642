//! Names the code at an address, as frames of a stack, and tells the user's code from the system's.

use contractmon_core::{contract::demangle, trace::Frame};
use object::{Object, ReadCache};

use crate::{Binary, elf, runtime};

const SYSTEM_LIBRARY_FOLDERS: &[&str] =
    &["/lib/", "/lib64/", "/usr/lib/", "/usr/lib64/", "/usr/local/lib/rustlib/"];
const SYSTEM_SOURCE_FOLDERS: &[&str] = &[
    "/usr/include/",
    "/usr/local/include/",
    "/usr/lib/gcc/",
    "/usr/lib/llvm-",
    "/usr/lib/clang/",
    "/usr/src/rustc-",
    "/rustc/",
    "/rust/deps/",
];
/// A toolchain or cargo's home may be anywhere.
const SYSTEM_SOURCE_PARTS: &[&str] =
    &["/include/c++/", "/lib/rustlib/src/", "cargo/registry/", "/registry/src/"];
/// For code that has a name and no file.
const SYSTEM_NAMESPACES: &[&str] = &["std::", "__gnu_cxx::"];
const RUST_NAMESPACES: &[&str] = &["core::", "alloc::"];
/// The C runtime's start-up code, which is linked into the program itself.
const START_UP: &[&str] = &[
    "_start",
    "_start_c",
    "__libc_start_main",
    "__libc_start_main_impl",
    "__libc_start_call_main",
    "__libc_csu_init",
    "libc_start_main_stage2",
    "start_thread",
    "clone",
    "clone3",
    "__clone",
    "__clone3",
    "__restore_rt",
    "execute_native_thread_routine",
    "__rust_try",
];

impl Binary {
    /// Its build id in hexadecimal, by which its debug file can be found.
    pub fn build_id(&self) -> Option<String> {
        /// A note's three numbers, and the name "GNU".
        const HEADER_BYTES: usize = 16;
        let id = match self.sections.get(".note.gnu.build-id") {
            Some(section) => {
                let note = self.read(section.start, (section.end - section.start).min(256));
                let length = u32::from_le_bytes(*note.get(4..)?.first_chunk()?) as usize;
                note.get(HEADER_BYTES..)?.get(..length).map(<[u8]>::to_vec)
            }
            None => None,
        };
        // The note may be in a section of another name.
        let id = id.or_else(|| {
            let cache = ReadCache::new(&self.file);
            Some(elf::open(&cache).ok()?.build_id().ok()??.to_vec())
        })?;
        (!id.is_empty()).then(|| id.iter().map(|byte| format!("{byte:02x}")).collect())
    }

    /// The functions that are running at the instruction around `offset`: those that were inlined,
    /// innermost first, and last the one that holds the code. There is always that one.
    pub fn frames_at(&self, offset: u64) -> Vec<Frame> {
        // No fix goes in the C library, and its debug information is large.
        let dwarf = (!runtime::is_c_library(self)).then(|| self.dwarf().ok().flatten()).flatten();
        let mut places = dwarf.map(|dwarf| dwarf.places(offset)).unwrap_or_default();
        if places.is_empty() {
            places.push(Default::default());
        }
        let (outermost, build_id) = (places.len() - 1, self.build_id());
        let frames = places.into_iter().enumerate().map(|(index, place)| {
            let is_inlined = index < outermost;
            let symbol = self.symbol_containing(offset).filter(|_| !is_inlined);
            let mut frame = Frame {
                function: place.function.or_else(|| Some(demangle(&symbol?.name))),
                file: place.file,
                line: place.line.filter(|&line| line != 0),
                module: self.path.clone(),
                build_id: build_id.clone(),
                offset,
                is_inlined,
                is_system: false,
            };
            frame.is_system = self.is_system_library() || self.is_system_code(&frame);
            frame
        });
        frames.collect()
    }

    /// A program is the user's own wherever it is installed.
    pub fn is_system_library(&self) -> bool {
        let is_library = self.soname.is_some() || self.file_name().contains(".so");
        runtime::is_c_library(self)
            || is_library && starts_with_any(&self.path, SYSTEM_LIBRARY_FOLDERS)
    }

    fn is_system_code(&self, frame: &Frame) -> bool {
        match (&frame.file, &frame.function) {
            (Some(file), _) => is_system_source(file),
            (None, Some(function)) => {
                let path = function.trim_start_matches('<');
                START_UP.contains(&function.as_str())
                    || starts_with_any(path, SYSTEM_NAMESPACES)
                    || starts_with_any(path, RUST_NAMESPACES) && runtime::is_rust(self)
            }
            // `_start`, in a stripped program.
            (None, None) => {
                self.function_range(frame.offset).is_some_and(|range| range.start == self.entry)
            }
        }
    }
}

fn starts_with_any(text: &str, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| text.starts_with(prefix))
}

/// Whether a source file is a system header, or part of a standard library or of a fetched crate.
fn is_system_source(file: &str) -> bool {
    // Clang names headers by way of its own folder, as in `/usr/bin/../include`.
    let mut parts = Vec::new();
    for part in file.split('/') {
        match part {
            ".." if parts.len() > 1 => drop(parts.pop()),
            "." => {}
            _ => parts.push(part),
        }
    }
    let file = parts.join("/");
    starts_with_any(&file, SYSTEM_SOURCE_FOLDERS)
        || SYSTEM_SOURCE_PARTS.iter().any(|part| file.contains(part))
}

#[cfg(test)]
mod tests {
    use super::is_system_source;

    #[test]
    fn system_sources_are_told_from_the_users() {
        for file in [
            "/usr/include/c++/12/bits/stl_tree.h",
            "/usr/bin/../lib/gcc/x86_64-linux-gnu/12/../../../../include/stdio.h",
            "/opt/gcc/include/c++/14/mutex",
            "/rustc/59807616/library/std/src/thread/mod.rs",
            "/home/a/.cargo/registry/src/index/tokio-1.0.0/src/lib.rs",
        ] {
            assert!(is_system_source(file), "{file}");
        }
        for file in ["/usr/src/shop/include/cart.h", "src/main.rs", "../include/cart.h"] {
            assert!(!is_system_source(file), "{file}");
        }
    }
}
