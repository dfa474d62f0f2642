//! The HTTP server. It has a thread of its own, so no client can hold up the detector.

use std::{
    io,
    net::{SocketAddr, TcpListener},
};

use axum::{
    Router,
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use bytes::Bytes;

use crate::report::metrics::Metrics;

/// Serves `/metrics` until the process ends, and returns the address that it is bound to.
pub fn serve_metrics(address: &str, metrics: Metrics) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    let bound = listener.local_addr()?;
    let scrape = async move || match metrics.encode() {
        Ok(text) => {
            ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], Bytes::from(text)).into_response()
        }
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    };
    let routes = Router::new().route("/metrics", get(scrape));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    std::thread::Builder::new().name("http".to_owned()).spawn(move || {
        if let Err(error) = runtime.block_on(async {
            axum::serve(tokio::net::TcpListener::from_std(listener)?, routes).await
        }) {
            log::error!("the HTTP server stopped: {error}");
        }
    })?;
    Ok(bound)
}
