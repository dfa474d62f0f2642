//! The cache that all debuginfod clients share. Nothing here contacts a server.

use std::{env, path::PathBuf};

use super::BuildId;

/// Whether `DEBUGINFOD_URLS` names a server. Unless it does, the cache is not read either.
pub fn is_enabled() -> bool {
    env::var_os("DEBUGINFOD_URLS").is_some_and(|urls| !urls.to_string_lossy().trim().is_empty())
}

/// The cache's directory, chosen as elfutils chooses it. `None` if debuginfod is not enabled, or
/// the environment names no place for it.
pub fn cache_directory() -> Option<PathBuf> {
    let path = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let in_home = |name| Some(path("HOME")?.join(name));
    path("DEBUGINFOD_CACHE_PATH")
        .or_else(|| in_home(".debuginfod_client_cache").filter(|old| old.is_dir()))
        .or_else(|| Some(path("XDG_CACHE_HOME")?.join("debuginfod_client")))
        .or_else(|| in_home(".cache/debuginfod_client"))
        .filter(|_| is_enabled())
}

/// Where the cache keeps a build's debug file. An empty file there says that no server had one.
pub fn cached_path(id: &BuildId) -> Option<PathBuf> {
    Some(cache_directory()?.join(id.as_str()).join("debuginfo"))
}
