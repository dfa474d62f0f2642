//! Finds the libraries that a program would load, without running it or its loader.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use crate::binary::{Binary, BinaryError, DebugSearch, Module};

/// A damaged file may ask for any number.
const MAX_MODULES: usize = 1024;

const SYSTEM_DIRECTORIES: [&str; 8] = [
    "/usr/local/lib",
    "/lib/x86_64-linux-gnu",
    "/usr/lib/x86_64-linux-gnu",
    "/lib64",
    "/usr/lib64",
    "/lib",
    "/usr/lib",
    "/usr/lib/x86_64-linux-musl",
];

/// The program first. With it come the names of the libraries that were not found.
pub fn with_libraries(
    program: &Path,
    search: &DebugSearch,
) -> Result<(Vec<Module>, Vec<String>), BinaryError> {
    let module = |binary| Module { binary: Arc::new(binary), bias: 0 };
    let mut modules = vec![module(Binary::open(program, search)?)];
    let (mut asked, mut missing) = (Vec::new(), Vec::new());
    let mut next = 0;
    while let Some(user) = modules.get(next).map(|module| module.binary.clone()) {
        for name in &user.needed {
            if asked.contains(name) || asked.len() == MAX_MODULES {
                continue;
            }
            asked.push(name.clone());
            let open = |directory: &PathBuf| Binary::open(&directory.join(name), search).ok();
            match directories(&user).iter().find_map(open) {
                Some(library) => modules.push(module(library)),
                None => missing.push(name.clone()),
            }
        }
        next += 1;
    }
    Ok((modules, missing))
}

fn directories(user: &Binary) -> Vec<PathBuf> {
    let real = Path::new(&user.path).canonicalize().unwrap_or_default();
    let origin = real.parent().unwrap_or(&real).to_string_lossy();
    let from_environment = std::env::var("LD_LIBRARY_PATH").unwrap_or_default();
    let lists = [&from_environment].into_iter().chain(&user.run_paths);
    let listed = lists.flat_map(|list| list.split(':')).filter(|directory| !directory.is_empty());
    let expanded =
        listed.map(|directory| directory.replace("${ORIGIN}", &origin).replace("$ORIGIN", &origin));
    expanded.map(PathBuf::from).chain(SYSTEM_DIRECTORIES.map(PathBuf::from)).collect()
}
