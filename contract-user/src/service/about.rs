//! What the daemon says of itself: its host, its version, and a reload that it refused.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::SystemTime,
};

use serde::Serialize;

/// Clones share their state.
#[derive(Clone, Default)]
pub(super) struct About(Arc<Mutex<Option<RefusedReload>>>);

#[derive(Clone, Serialize)]
struct RefusedReload {
    at: String,
    error: String,
}

impl About {
    /// Shows `error` until a reload succeeds.
    pub(super) fn refuse_reload(&self, error: &anyhow::Error) {
        let at = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        self.set(Some(RefusedReload { at, error: format!("{error:#}") }));
    }

    pub(super) fn accept_reload(&self) {
        self.set(None);
    }

    fn set(&self, refused: Option<RefusedReload>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = refused;
    }

    /// The body of `/api/daemon`. The host's name is read each time, since it can change.
    pub(super) fn json(&self) -> String {
        let refused = self.0.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let about = serde_json::json!({
            "host": rustix::system::uname().nodename().to_string_lossy(),
            "version": env!("CARGO_PKG_VERSION"),
            "refused_reload": refused,
        });
        about.to_string()
    }
}
