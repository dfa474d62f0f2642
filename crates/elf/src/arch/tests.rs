//! Keeps knowledge of one processor inside its folder.

use std::{
    fs,
    path::{Path, PathBuf},
};

fn sources(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let all = paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    all.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

/// The files under `directories`, which count from the workspace, that hold one of `words`.
fn files_naming(words: &[&str], directories: &[&str]) -> Vec<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let files = directories.iter().flat_map(|directory| sources(&root.join(directory)));
    let naming = files.filter(|file| {
        let text = fs::read_to_string(file).unwrap();
        words.iter().any(|word| text.contains(word))
    });
    naming.map(|file| file.strip_prefix(&root).unwrap().to_owned()).collect()
}

fn assert_only_in_arch(words: &[&str], directories: &[&str]) {
    let mut files = files_naming(words, directories);
    assert!(files.iter().any(|file| file.starts_with("crates/elf/src/arch/x86_64")));
    files.retain(|file| !file.starts_with("crates/elf/src/arch"));
    assert!(files.is_empty(), "{words:?} belongs in arch/x86_64, but is in {files:?}");
}

#[test]
fn only_the_arch_folder_names_the_decoder() {
    assert_only_in_arch(&["iced_x86"], &["crates", "contract-user/src"]);
}

#[test]
fn only_the_arch_folder_names_registers() {
    assert_only_in_arch(&["register::R", "X86_64"], &["crates/elf", "crates/probe/src/plan"]);
}
