//! Compiles the programs that tests watch, once for each source and set of flags.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    path::{Path, PathBuf},
    process::Command,
};

use super::{Outcome, fixture};

#[derive(Clone, Debug, Hash)]
pub(crate) struct Program {
    source: PathBuf,
    compiler: String,
    flags: Vec<String>,
    name: String,
}

impl Program {
    /// A C, C++, Rust or Go source, relative to `tests/`. It is optimised and has debug information.
    pub(crate) fn new(source: &str) -> Self {
        let source = fixture(source);
        let (compiler, flags) = match source.extension().unwrap().to_str().unwrap() {
            "c" => ("gcc", "-g -O2 -pthread -Wall -Wextra -Werror"),
            "cpp" => ("g++", "-std=c++17 -g -O2 -pthread -Wall -Wextra -Werror"),
            "rs" => ("rustc", "--edition=2024 -g -Copt-level=2 -Dwarnings"),
            _ => ("go", ""),
        };
        let name = source.file_stem().unwrap().to_str().unwrap().to_owned();
        Self { source, compiler: compiler.to_owned(), flags: Vec::new(), name }.flags(flags)
    }

    pub(crate) fn compiler(self, compiler: &str) -> Self {
        Self { compiler: compiler.to_owned(), ..self }
    }

    /// Adds flags, separated by spaces.
    pub(crate) fn flags(mut self, flags: &str) -> Self {
        self.flags.extend(flags.split_whitespace().map(str::to_owned));
        self
    }

    /// The file name of the result.
    pub(crate) fn named(self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self }
    }

    pub(crate) fn is_rust(&self) -> bool {
        self.compiler == "rustc"
    }

    /// The line of the source that has `words`.
    pub(crate) fn line_with(&self, words: &str) -> usize {
        let text = std::fs::read_to_string(&self.source).unwrap();
        1 + text
            .lines()
            .position(|line| line.contains(words))
            .unwrap_or_else(|| panic!("no {words:?} in {self:?}"))
    }

    pub(crate) fn build(&self) -> PathBuf {
        let directory = Path::new(env!("CARGO_TARGET_TMPDIR"))
            .join(format!("programs/{:016x}", self.fingerprint()));
        let built = directory.join(&self.name);
        if built.exists() {
            return built;
        }
        std::fs::create_dir_all(&directory).unwrap();
        // Tests run side by side, and must not see half a file.
        let partial = tempfile::tempdir_in(&directory).unwrap();
        let output = partial.path().join(&self.name);
        let mut command = Command::new(&self.compiler);
        command
            .args((self.compiler == "go").then_some("build"))
            .arg("-o")
            .arg(&output)
            .arg(&self.source);
        let outcome = Outcome::of(command.args(&self.flags));
        assert_eq!(outcome.status, 0, "{command:?} failed:\n{}", outcome.stderr);
        // A link, unlike a rename, leaves alone a copy that another test is already running.
        assert!(std::fs::hard_link(output, &built).is_ok() || built.exists());
        built
    }

    /// Covers the headers beside the source too.
    fn fingerprint(&self) -> u64 {
        let beside = std::fs::read_dir(self.source.parent().unwrap())
            .unwrap()
            .map(|entry| entry.unwrap().path());
        let mut inputs: Vec<PathBuf> =
            beside.filter(|path| path.extension().is_some_and(|ending| ending == "h")).collect();
        inputs.sort();
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        inputs
            .iter()
            .chain([&self.source])
            .for_each(|path| std::fs::read(path).unwrap().hash(&mut hasher));
        hasher.finish()
    }
}
