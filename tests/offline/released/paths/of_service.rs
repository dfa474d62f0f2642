//! The public items of `contractmon::service`.

use super::*;

paths! {
    service { config, daemon, http }
    service::config { Config, drop_in_directory }
    service::daemon { Daemon }
    service::http { serve_metrics }
}

traits! {
    service::config::Config: Send, Sync;
}

functions! {
    service::config::Config::load(&Path) -> anyhow::Result<service::config::Config>;
    service::config::Config::describe(&service::config::Config) -> String;
    service::config::drop_in_directory(&Path) -> PathBuf;
    service::daemon::Daemon::start(PathBuf, service::config::Config) ->
        anyhow::Result<service::daemon::Daemon>;
    service::daemon::Daemon::run(service::daemon::Daemon, &probe::signals::Listening) -> _;
    service::http::serve_metrics(&str, report::metrics::Metrics) ->
        io::Result<std::net::SocketAddr>;
}
