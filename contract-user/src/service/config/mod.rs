//! The daemon's configuration: a file and its drop-ins, checked, with every contract compiled.

mod file;
mod paths;
mod preflight;

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    io,
    net::{Ipv4Addr, SocketAddr},
    ops::RangeInclusive,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Context;
use bytesize::ByteSize;
use contractmon_core::{
    budget::Budget,
    contract::Contracts,
    detect::{Evidence, Options},
    source::WatchSpec,
    text,
};
use toml::Spanned;

use self::file::{File, RecorderTable, WatchTable};
use super::select::Selector;
use crate::load;

const DEFAULT_PORT: u16 = 9878;
const DEFAULT_QUOTA: ByteSize = ByteSize::mib(256);
const DEFAULT_EVENTS: usize = 50_000;
const MAX_NAME_BYTES: usize = 64;

pub struct Config {
    pub(super) listen: SocketAddr,
    pub(super) recorder: Option<RecorderConfig>,
    pub(super) watches: Vec<WatchConfig>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct RecorderConfig {
    pub(super) directory: PathBuf,
    pub(super) quota: ByteSize,
    /// How many each watch remembers.
    pub(super) events: usize,
}

pub(super) struct WatchConfig {
    pub(super) name: String,
    pub(super) contract_names: Vec<String>,
    pub(super) contracts: Arc<Contracts>,
    pub(super) probing: ProbingConfig,
    pub(super) shows_strings: bool,
    pub(super) records: bool,
}

/// What a watch cannot change without starting afresh.
#[derive(PartialEq)]
pub(super) struct ProbingConfig {
    pub(super) selector: Selector,
    pub(super) budget: Budget,
    pub(super) evidence: Option<Evidence>,
    pub(super) debug_directories: Vec<PathBuf>,
    /// Whether the descendants of selected processes are watched too.
    pub(super) follows: bool,
    state_bytes: usize,
    contracts_digest: u64,
}

impl ProbingConfig {
    pub(super) fn options(&self) -> Options {
        let predict = self.evidence != Some(Evidence::Observed);
        Options { predict, state_bytes: self.state_bytes, ..Options::default() }
    }
}

/// `contractmon.toml` has its drop-ins in `contractmon.d`.
pub fn drop_in_directory(path: &Path) -> PathBuf {
    path.with_extension("d")
}

impl Config {
    /// Logs what is likely to be a mistake. A watch that cannot work is only one of those, so that
    /// it does not keep the others from starting.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let config = Self::read(path)?;
        config.warn(|watch| watch.outlook(&[])).iter().for_each(|refusal| log::warn!("{refusal}"));
        Ok(config)
    }

    fn read(path: &Path) -> anyhow::Result<Self> {
        let listen = (Ipv4Addr::LOCALHOST, DEFAULT_PORT).into();
        let mut config = Self { listen, recorder: None, watches: Vec::new() };
        let mut places = HashMap::new();
        for path in [vec![path.to_owned()], drop_ins(&drop_in_directory(path))?].concat() {
            let file = File::read(&path)?;
            let tables = file.tables()?;
            config.listen =
                file.parse_or(tables.listen.as_ref(), config.listen, |text| file::address(text))?;
            if let Some(table) = &tables.recorder {
                config.recorder = Some(recorder(&file, table)?);
            }
            for table in &tables.watch {
                let name = &table.get_ref().name;
                if let Some(first) = places.insert(name.get_ref().clone(), file.place(name.span()))
                {
                    let message = format!("two watches are named `{}`", name.get_ref());
                    return Err(file.error(name.span(), message, format!("see also {first}")));
                }
                let watch = watch(&file, table)?;
                let selector = &watch.probing.selector;
                if let Some(other) = config.watches.iter().find(|w| w.probing.selector == *selector)
                {
                    let message = format!("the watch `{}` selects {selector} too", other.name);
                    let hint = "a process can be in only one watch; give that all its contracts";
                    return Err(file.error(name.span(), message, hint));
                }
                config.watches.push(watch);
            }
            paths::check(&file, &tables).iter().for_each(|warning| log::warn!("{warning}"));
        }
        Ok(config)
    }

    /// Such as `2 watches: shop, mail`.
    pub fn describe(&self) -> String {
        let names: Vec<&str> = self.watches.iter().map(|watch| watch.name.as_str()).collect();
        match names[..] {
            [] => "no watch is configured".to_owned(),
            [name] => format!("1 watch: {name}"),
            _ => format!("{} watches: {}", names.len(), names.join(", ")),
        }
    }
}

/// In the order of their names. What editors and package managers leave behind is passed over.
fn drop_ins(directory: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let listing = directory
        .read_dir()
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>());
    let mut paths = match listing {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        other => other.with_context(|| format!("cannot read {}", directory.display()))?,
    };
    paths.retain(|path| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if name.ends_with(".conf") {
            log::warn!("{} is ignored: a drop-in's name ends in .toml", path.display());
        }
        name.ends_with(".toml") && !name.starts_with('.')
    });
    paths.sort();
    Ok(paths)
}

fn within(range: RangeInclusive<usize>) -> impl Fn(&usize) -> Result<usize, String> {
    move |&number| match range.contains(&number) {
        true => Ok(number),
        false => Err(format!("give a number from {} to {}", range.start(), range.end())),
    }
}

fn recorder(file: &File, table: &RecorderTable) -> anyhow::Result<RecorderConfig> {
    let directory = file.parse(&table.directory, |path| match file.directory.join(path) {
        _ if path.as_os_str().is_empty() => Err("the path is empty".to_owned()),
        path if path.is_file() => Err(format!("{} is not a directory", path.display())),
        path => Ok(path),
    })?;
    let quota = file.parse_or(table.quota.as_ref(), DEFAULT_QUOTA, |text| {
        let size = text.parse().ok().filter(|size| *size >= ByteSize::kb(1));
        size.ok_or_else(|| format!("`{text}` is not a size of 1 kB or more, such as `256 MiB`"))
    })?;
    let events = file.parse_or(table.events.as_ref(), DEFAULT_EVENTS, within(16..=1_000_000))?;
    Ok(RecorderConfig { directory, quota, events })
}

fn watch(file: &File, spanned: &Spanned<WatchTable>) -> anyhow::Result<WatchConfig> {
    let table = spanned.get_ref();
    let name = file.parse(&table.name, |name| {
        let is_short = name.len() <= MAX_NAME_BYTES && !name.trim().is_empty();
        match is_short && !name.contains(text::is_unprintable) {
            true => Ok(name.clone()),
            false => Err(format!("a name is 1 to {MAX_NAME_BYTES} bytes of printable text")),
        }
    })?;
    let selector = selector(file, spanned)?;
    let contracts = file.parse(&table.contracts, |names| match &names[..] {
        [] => Err("name at least one contract file or shipped pack".to_owned()),
        names => Ok(load::contracts(names, &file.directory)),
    })?;
    let contracts = contracts.map_err(|mut error| {
        let unexpanded = table.contracts.get_ref().iter().find_map(|name| paths::unexpanded(name));
        if let Some(reason) = unexpanded.filter(|_| error.place.is_none()) {
            error.message += &format!("; {reason}");
        }
        error
    });
    let contracts = contracts
        .with_context(|| format!("{}: watch `{name}`", file.place(table.contracts.span())))?;
    let debug_directories = table.debug_dirs.iter().map(|path| {
        file.parse(path, |path| match file.directory.join(path) {
            path if path.is_dir() => Ok(path),
            path => Err(format!("{} is not a directory", path.display())),
        })
    });
    let default_mib = Options::default().state_bytes >> 20;
    let state_mib = file.parse_or(table.state_mib.as_ref(), default_mib, within(1..=65_536))?;
    Ok(WatchConfig {
        name,
        contract_names: table.contracts.get_ref().clone(),
        probing: ProbingConfig {
            selector,
            budget: file.parse_or(table.budget.as_ref(), Budget::DEFAULT, |text| text.parse())?,
            evidence: table.evidence,
            debug_directories: debug_directories.collect::<anyhow::Result<_>>()?,
            follows: table.follow.unwrap_or(true),
            state_bytes: state_mib << 20,
            contracts_digest: digest(&contracts),
        },
        contracts: Arc::new(contracts),
        shows_strings: table.show_strings,
        records: table.record.unwrap_or(true),
    })
}

fn selector(file: &File, spanned: &Spanned<WatchTable>) -> anyhow::Result<Selector> {
    const CHOICES: &str = "give one of exe, unit, cgroup, container, comm, pidfile and pid";
    let table = spanned.get_ref();
    let given = [
        table.exe.as_ref().map(|path| (path.span(), Selector::exe(path.get_ref()))),
        table.unit.as_ref().map(|name| (name.span(), Selector::unit(name.get_ref()))),
        table.cgroup.as_ref().map(|path| (path.span(), Selector::cgroup(path.get_ref()))),
        table.container.as_ref().map(|id| (id.span(), Selector::container(id.get_ref()))),
        table.comm.as_ref().map(|name| (name.span(), Selector::comm(name.get_ref()))),
        (table.pidfile.as_ref())
            .map(|path| (path.span(), Ok(Selector::Pidfile(file.directory.join(path.get_ref()))))),
        table.pid.as_ref().map(|pid| (pid.span(), Selector::pid(*pid.get_ref()))),
    ];
    let mut given = given.into_iter().flatten();
    match (given.next(), given.next()) {
        (None, _) => Err(file.error(table.name.span(), "this watch selects no process", CHOICES)),
        (_, Some((span, _))) => Err(file.error(span, "this watch has two selectors", CHOICES)),
        (Some((span, selector)), None) => selector.map_err(|reason| file.refusal(span, reason)),
    }
}

/// Differs whenever an edit could change what is probed or reported.
fn digest(contracts: &Contracts) -> u64 {
    let mut hasher = DefaultHasher::new();
    format!("{contracts:?}").hash(&mut hasher);
    contracts.clauses.iter().for_each(|clause| clause.place.text().hash(&mut hasher));
    hasher.finish()
}

impl WatchConfig {
    /// What the event source needs to know of it.
    pub(super) fn spec(&self) -> WatchSpec {
        WatchSpec {
            contracts: self.contracts.clone(),
            evidence: self.probing.evidence,
            budget: self.probing.budget,
            debug_directories: self.probing.debug_directories.clone(),
            // That is for a tracer. The daemon has the monitor follow descendants instead.
            follows_children: false,
        }
    }
}
