//! Finds the libraries that a program would load, without running it or its loader.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use crate::{
    Binary, BinaryError, DebugSearch, Module,
    arch::{Architecture, Native},
};

/// A damaged file may ask for any number.
const MAX_MODULES: usize = 1024;

/// The program first. With it come the names of the libraries that were not found.
pub fn with_libraries(
    program: &Path,
    search: &DebugSearch,
) -> Result<(Vec<Module>, Vec<String>), BinaryError> {
    let program = Binary::open(program, search)?;
    let (libraries, missing) = libraries_of(&program, search);
    let binaries = [Arc::new(program)].into_iter().chain(libraries);
    Ok((binaries.map(|binary| Module { binary, bias: 0 }).collect(), missing))
}

/// The libraries in the loader's order, and the names of those that were not found.
pub fn libraries_of(program: &Binary, search: &DebugSearch) -> (Vec<Arc<Binary>>, Vec<String>) {
    let (mut found, mut asked, mut missing) = (Vec::new(), Vec::new(), Vec::new());
    let mut library: Option<Arc<Binary>> = None;
    for next in 0.. {
        let user = library.as_deref().unwrap_or(program);
        for name in &user.needed {
            if asked.contains(name) || asked.len() == MAX_MODULES {
                continue;
            }
            asked.push(name.clone());
            let open = |directory: &PathBuf| Binary::open(&directory.join(name), search).ok();
            match directories(user).iter().find_map(open) {
                Some(library) => found.push(Arc::new(library)),
                None => missing.push(name.clone()),
            }
        }
        library = found.get(next).cloned();
        if library.is_none() {
            break;
        }
    }
    (found, missing)
}

fn directories(user: &Binary) -> Vec<PathBuf> {
    let real = Path::new(&user.path).canonicalize().unwrap_or_default();
    let origin = real.parent().unwrap_or(&real).to_string_lossy();
    let from_environment = std::env::var("LD_LIBRARY_PATH").unwrap_or_default();
    let lists = [&from_environment].into_iter().chain(&user.run_paths);
    let listed = lists.flat_map(|list| list.split(':')).filter(|directory| !directory.is_empty());
    let expanded =
        listed.map(|directory| directory.replace("${ORIGIN}", &origin).replace("$ORIGIN", &origin));
    expanded
        .map(PathBuf::from)
        .chain(Native::PLATFORM.library_directories.iter().map(PathBuf::from))
        .collect()
}
