//! The HTTP server. It has a thread of its own, so no client can hold up the detector, and it
//! bounds how many clients it holds, for how long, and what each may send.

use std::{
    collections::VecDeque,
    io,
    net::{SocketAddr, TcpListener, ToSocketAddrs},
    thread::JoinHandle,
    time::Duration,
};

use axum::Router;
use contractmon_core::report::metrics::Metrics;
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::{sync::oneshot, task::AbortHandle};

use super::routes;

/// One more closes the oldest, so that idle clients cannot lock out a scrape.
const MAX_CLIENTS: usize = 64;
/// For the request and its response together.
const CLIENT_TIME: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 32 * 1024;

/// Serves `/metrics` until the process ends, and returns the address that it is bound to.
pub fn serve_metrics(address: &str, metrics: Metrics) -> io::Result<SocketAddr> {
    Ok(Server::start(address, routes::metrics(metrics))?.address)
}

/// It serves until it is stopped, even if this is dropped.
pub(super) struct Server {
    pub(super) address: SocketAddr,
    stop: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Server {
    pub(super) fn start(address: impl ToSocketAddrs, routes: Router) -> io::Result<Self> {
        let listener = TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let (stop, stopped) = oneshot::channel();
        let serve = move || {
            tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
                tokio::select! {
                    outcome = accept(listener, routes) => outcome,
                    Ok(()) = stopped => Ok(()),
                }
            })
        };
        let thread = std::thread::Builder::new().name("http".to_owned()).spawn(move || {
            if let Err(error) = serve() {
                log::error!("the HTTP server stopped: {error}");
            }
        })?;
        Ok(Self { address, stop, thread })
    }

    /// Returns once the address is free.
    pub(super) fn stop(self) {
        // Either fails only if the server has stopped already.
        let _ = self.stop.send(());
        let _ = self.thread.join();
    }
}

async fn accept(listener: TcpListener, routes: Router) -> io::Result<()> {
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let mut clients = VecDeque::<AbortHandle>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely; trying again at once would spin.
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        clients.retain(|client| !client.is_finished());
        if clients.len() == MAX_CLIENTS
            && let Some(oldest) = clients.pop_front()
        {
            oldest.abort();
        }
        let exchange = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        clients.push_back(tokio::spawn(tokio::time::timeout(CLIENT_TIME, exchange)).abort_handle());
        // A request that has arrived is answered before a flood can push it out.
        tokio::task::yield_now().await;
    }
}
