//! `contractmon check`.

use std::{
    ffi::OsString,
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow};
use contractmon_check as check;
use contractmon_check::{
    Classes, Options, Scope,
    report::{self, Summary, baseline::Baseline, sarif, text},
};
use contractmon_core::{contract::Contracts, report::Verdict};
use contractmon_elf::{Binary, DebugSearch};

use super::{
    CLEAN, FINDINGS,
    flags::{self, ContractFlags},
    output::OutputFile,
};
use crate::load;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    /// One object a line: each finding, then a summary
    Json,
    /// SARIF 2.1.0, for code-scanning services
    Sarif,
}

const AFTER_HELP: &str = "\
Example:
  contractmon check -c shop.contract --format sarif -o shop.sarif ./shop
  contractmon check -c java --classpath 'lib/*' shop.jar

Exit status: 0 no findings, 1 findings, 2 error or --strict not met.";

/// Check a binary or Java classes on all of its paths, without running it
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    #[command(flatten)]
    contracts: ContractFlags,
    /// How far a sequence is followed [default: program, or unit where there is no main]
    #[arg(long, value_enum)]
    scope: Option<Scope>,
    /// A function that threads run, though the file does not start them; may be repeated
    #[arg(long = "entry", value_name = "FUNCTION")]
    entries: Vec<String>,
    /// An earlier report in JSON; its findings are left out and do not fail the check
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Fail with status 2 if a clause of your own files is inconclusive or not_run
    #[arg(long)]
    strict: bool,
    /// Also show the findings that are probably harmless or false
    #[arg(long)]
    all: bool,
    /// The form of the report
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    #[command(flatten)]
    files: FileFlags,
}

/// The file that `check` and `infer` read, and the one that they write.
#[derive(clap::Args)]
pub(super) struct FileFlags {
    /// Write to this file
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Look here too for separate debug files; may be repeated
    #[arg(long = "debug-dir", value_name = "DIRECTORY")]
    debug_directories: Vec<PathBuf>,
    #[command(flatten)]
    classpath: ClassPathFlag,
    /// An x86-64 program or shared library; or any number of jars, wars, class files and folders of them
    #[arg(value_name = "PROGRAM", required = true)]
    inputs: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub(super) struct ClassPathFlag {
    /// The jars and folders of a Java program's libraries, joined by `:`; may be repeated
    #[arg(long, alias = "class-path", value_name = "PATHS")]
    classpath: Vec<OsString>,
}

impl ClassPathFlag {
    /// As for `java`, an entry that ends in `*` stands for the jars of its folder.
    fn paths(&self) -> anyhow::Result<Vec<PathBuf>> {
        let mut paths = Vec::new();
        for entry in self.classpath.iter().flat_map(std::env::split_paths) {
            match entry.parent().filter(|_| entry.ends_with("*")) {
                Some(folder) => {
                    let listed =
                        std::fs::read_dir(Path::new(".").join(folder)).with_context(|| {
                            format!("cannot read {} of --classpath", folder.display())
                        })?;
                    let mut jars: Vec<_> =
                        listed.flatten().map(|own| folder.join(own.file_name())).collect();
                    jars.retain(|jar| {
                        jar.extension().is_some_and(|own| own == "jar") && jar.is_file()
                    });
                    jars.sort();
                    paths.append(&mut jars);
                }
                None => paths.extend((!entry.as_os_str().is_empty()).then_some(entry)),
            }
        }
        Ok(paths)
    }

    /// The classes of `inputs`, or `None` if that is one file which is not Java's.
    pub(super) fn classes(&self, inputs: &[PathBuf]) -> anyhow::Result<Option<Classes>> {
        if let [only] = inputs
            && !check::is_java(only)
        {
            let is_misplaced = !self.classpath.is_empty() && only.exists();
            anyhow::ensure!(
                !is_misplaced,
                "--classpath is for Java, and {} is not a class file, a jar, a war or a folder",
                only.display()
            );
            return Ok(None);
        }
        Ok(Some(Classes::load(inputs, &self.paths()?)?))
    }
}

impl FileFlags {
    /// `None` if the input is native code.
    pub(super) fn classes(&self) -> anyhow::Result<Option<Classes>> {
        self.classpath.classes(&self.inputs)
    }

    pub(super) fn binary(&self) -> anyhow::Result<Binary> {
        flags::check_debug_directories(&self.debug_directories)?;
        let search = DebugSearch { directories: self.debug_directories.clone(), root: None };
        Ok(crate::symbols::open(&self.inputs[0], &search)?)
    }

    /// Writes to `--output` or standard output. The file is opened only now, so that a failed run
    /// leaves an earlier report as it was.
    pub(super) fn write(
        &self,
        inputs: &[&Path],
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        let libraries = self.classpath.paths()?;
        let read = self.inputs.iter().chain(&libraries).map(PathBuf::as_path);
        let inputs = Vec::from_iter(inputs.iter().copied().chain(read));
        let mut output: BufWriter<Box<dyn Write>> = match self.output.as_deref() {
            Some(path) if path != "-" => BufWriter::new(Box::new(OutputFile::open(path, &inputs)?)),
            _ => BufWriter::new(Box::new(io::stdout())),
        };
        match write(&mut output).and_then(|()| output.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            other => other.context("cannot write the output"),
        }
    }
}

pub(super) fn run(args: &Args) -> anyhow::Result<u8> {
    let mut contracts = args.contracts.compile()?;
    let baseline = args.baseline.as_deref().map(read_baseline).transpose()?;
    let options = Options { scope: args.scope, entries: args.entries.clone() };
    let (mut findings, mut summary) = if let Some(classes) = args.files.classes()? {
        contracts = with_carried(&args.contracts.contracts, &classes)?;
        super::misreadings::warn(&contracts, &[]);
        classes.check(&contracts, &options)?
    } else {
        let binary = args.files.binary()?;
        super::misreadings::warn(&contracts, &[&binary]);
        check::check(&binary, &contracts, &options)?
    };
    if !args.all {
        report::hide_unlikely(&mut findings, &mut summary);
    }
    if let Some(baseline) = baseline {
        baseline.subtract(&mut findings, &mut summary);
    }
    let mut inputs = flags::source_paths(&contracts);
    inputs.extend(args.baseline.as_deref());
    let write = match args.format {
        Format::Text => text::write,
        Format::Json => report::write_json,
        Format::Sarif => sarif::write,
    };
    args.files.write(&inputs, |output| write(output, &findings, &summary))?;
    if args.strict {
        require_answers(&contracts, &summary)?;
    }
    Ok(if findings.is_empty() { CLEAN } else { FINDINGS })
}

/// The named contracts, or else the packs that fit, and those that the classes carry in annotations.
pub(super) fn with_carried(names: &[String], classes: &Classes) -> anyhow::Result<Contracts> {
    let automatic = [load::AUTOMATIC.to_owned()];
    let (names, directory) = match names {
        // No file can be found there, so none takes the place of the packs.
        [] => (&automatic[..], "/dev/null"),
        names => (names, ""),
    };
    Ok(load::contracts_and(names, Path::new(directory), classes.contracts()?)?)
}

/// Fails if one of the user's own clauses is neither clean, violated nor switched off.
fn require_answers(contracts: &Contracts, summary: &Summary) -> anyhow::Result<()> {
    let is_own = |name: &str| {
        contracts.clauses.iter().any(|clause| clause.name == name && !clause.place.source.is_pack)
    };
    let unanswered: Vec<String> = (summary.contracts.iter())
        .filter(|clause| matches!(clause.verdict, Verdict::Inconclusive | Verdict::NotRun))
        .filter(|clause| is_own(&clause.name) && !clause.is_suppressed)
        .map(|clause| format!("{} is {}", clause.name, clause.verdict.as_str()))
        .collect();
    anyhow::ensure!(unanswered.is_empty(), "--strict: {}", unanswered.join(", "));
    Ok(())
}

fn read_baseline(path: &Path) -> anyhow::Result<Baseline> {
    Baseline::parse(&flags::read_baseline(path)?)
        .map_err(|error| anyhow!("{}: {error}", path.display()))
}
