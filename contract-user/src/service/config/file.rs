//! One configuration file as it is written, and errors that point into it.

use std::{
    io::Read,
    net::{SocketAddr, ToSocketAddrs},
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, ensure};
use contractmon_core::{
    contract::{MAX_FILE_BYTES, Place, Source},
    detect::Evidence,
    text,
};
use serde::{Deserialize, de::DeserializeOwned};
use toml::Spanned;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Tables {
    pub(super) listen: Option<Spanned<String>>,
    pub(super) recorder: Option<RecorderTable>,
    #[serde(default)]
    pub(super) watch: Vec<Spanned<WatchTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table that starts with [recorder]")]
pub(super) struct RecorderTable {
    pub(super) directory: Spanned<PathBuf>,
    pub(super) quota: Option<Spanned<String>>,
    pub(super) events: Option<Spanned<usize>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table that starts with [[watch]]")]
pub(super) struct WatchTable {
    pub(super) name: Spanned<String>,
    pub(super) exe: Option<Spanned<PathBuf>>,
    pub(super) unit: Option<Spanned<String>>,
    pub(super) cgroup: Option<Spanned<String>>,
    pub(super) container: Option<Spanned<String>>,
    pub(super) comm: Option<Spanned<String>>,
    pub(super) pidfile: Option<Spanned<PathBuf>>,
    pub(super) pid: Option<Spanned<u32>>,
    pub(super) contracts: Spanned<Vec<String>>,
    pub(super) budget: Option<Spanned<String>>,
    pub(super) evidence: Option<Evidence>,
    #[serde(default)]
    pub(super) debug_dirs: Vec<Spanned<PathBuf>>,
    pub(super) state_mib: Option<Spanned<usize>>,
    #[serde(default)]
    pub(super) show_strings: bool,
    pub(super) record: Option<bool>,
    pub(super) follow: Option<bool>,
}

pub(super) struct File {
    source: Arc<Source>,
    /// Where its relative paths start.
    pub(super) directory: PathBuf,
}

impl File {
    pub(super) fn read(path: &Path) -> anyhow::Result<Self> {
        let shown = path.display().to_string();
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read {shown}"))?;
        ensure!(
            bytes.len() <= MAX_FILE_BYTES,
            "{shown} is over the limit of {} KiB for a configuration file",
            MAX_FILE_BYTES / 1024
        );
        let text =
            text::decode_with_comments(&bytes, &['"', '\'']).with_context(|| shown.clone())?;
        Ok(Self {
            source: Arc::new(Source { identity: shown.clone(), path: shown, text, is_pack: false }),
            directory: std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default(),
        })
    }

    pub(super) fn tables(&self) -> anyhow::Result<Tables> {
        toml::from_str(&self.source.text).map_err(|error| {
            let (message, hint) = explain(error.message());
            self.error(error.span().unwrap_or_default(), message, hint)
        })
    }

    pub(super) fn place(&self, span: Range<usize>) -> Place {
        let text = &self.source.text;
        let span = text.floor_char_boundary(span.start)..text.ceil_char_boundary(span.end);
        Place { source: self.source.clone(), span }
    }

    pub(super) fn error(
        &self,
        span: Range<usize>,
        message: impl Into<String>,
        hint: impl Into<String>,
    ) -> anyhow::Error {
        self.place(span).error(message, hint).into()
    }

    /// Turns a value into what it stands for, or points at it with the reason why not.
    pub(super) fn parse<T, U>(
        &self,
        value: &Spanned<T>,
        parse: impl FnOnce(&T) -> Result<U, String>,
    ) -> anyhow::Result<U> {
        parse(value.get_ref()).map_err(|reason| self.refusal(value.span(), reason))
    }

    /// The error for the value at `span`, whose cause may be that it was written for a shell.
    pub(super) fn refusal(&self, span: Range<usize>, reason: String) -> anyhow::Error {
        let value = self.source.text[self.place(span.clone()).span].trim_matches(['"', '\'']);
        self.error(span, reason, super::paths::unexpanded(value).unwrap_or_default())
    }

    pub(super) fn parse_or<T, U>(
        &self,
        value: Option<&Spanned<T>>,
        default: U,
        parse: impl FnOnce(&T) -> Result<U, String>,
    ) -> anyhow::Result<U> {
        value.map_or(Ok(default), |value| self.parse(value, parse))
    }
}

/// Serde's message in the words of a configuration file, and a hint.
fn explain(message: &str) -> (String, String) {
    if message.starts_with("invalid type: map, expected a sequence") {
        let hint = "each watch starts with [[watch]], and other lists go in brackets";
        return ("expected a list, not a table".to_owned(), hint.to_owned());
    }
    let kind = match message.split(' ').take(2).collect::<Vec<_>>()[..] {
        ["unknown", "field"] => "key",
        ["unknown", "variant"] => "value",
        _ => {
            let message = message.replace("missing field", "missing key");
            return (message.replace("a sequence", "a list in brackets"), String::new());
        }
    };
    let (unknown, expected) = message.rsplit_once("`, expected").unwrap_or((message, ""));
    let unknown = unknown.split_once('`').map_or("", |(_, name)| name);
    let known: Vec<&str> = expected.split('`').skip(1).step_by(2).collect();
    let hint = (kind == "key").then(|| misplaced(unknown)).flatten();
    let hint = (hint.or_else(|| text::suggestion(unknown, &known)))
        .unwrap_or_else(|| format!("the {kind}s here are: {}", known.join(", ")));
    (format!("unknown {kind} `{unknown}`"), hint)
}

/// The hint for a key that is known, but not in the table that it stands in.
fn misplaced(key: &str) -> Option<String> {
    let own = key.to_owned();
    let cure = if keys_of::<Tables>().contains(&own) {
        "to the top of the file, above the first [[watch]] or [recorder]"
    } else if keys_of::<WatchTable>().contains(&own) {
        "under a [[watch]] line"
    } else {
        keys_of::<RecorderTable>().contains(&own).then_some("under a [recorder] line")?
    };
    Some(format!("a key belongs to the last table that starts above it; move `{key}` {cure}"))
}

/// Serde lists a table's keys only in its error for an unknown one, so this asks for that error.
fn keys_of<T: DeserializeOwned>() -> Vec<String> {
    let error = toml::from_str::<T>("'?' = 0").err();
    let message = error.as_ref().map_or("", |error| error.message());
    message.split('`').skip(3).step_by(2).map(str::to_owned).collect()
}

pub(super) fn address(text: &str) -> Result<SocketAddr, String> {
    let addresses = text.to_socket_addrs().into_iter().flatten();
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| {
        format!("`{text}` is not an address with a port, such as `127.0.0.1:9878` or `[::]:9878`")
    })
}
