//! What each HTTP path answers. Nothing here changes anything.

use std::{net::IpAddr, time::Duration};

use axum::{
    Router,
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header, uri::Authority},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};
use bytes::Bytes;
use contractmon_core::report::metrics::Metrics;

use super::{
    about::About,
    views::{LatestSnapshot, Snapshot},
};

/// Reading a very large program's debug information can take some seconds.
const STALLED: Duration = Duration::from_secs(30);
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
                              connect-src 'self'; img-src data:; frame-ancestors 'none'";

pub(super) fn metrics(metrics: Metrics) -> Router {
    let scrape = async move || match metrics.encode() {
        Ok(text) => ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    };
    Router::new().route("/metrics", get(scrape))
}

pub(super) fn daemon(
    all_metrics: Metrics,
    latest: LatestSnapshot,
    about: About,
    is_loopback: bool,
) -> Router {
    let file = |kind: &'static str, text: &'static str| {
        get(async move || ([(header::CONTENT_TYPE, format!("text/{kind}; charset=utf-8"))], text))
    };
    let json = |body: fn(&Snapshot) -> Bytes| {
        get(async move |State(latest): State<LatestSnapshot>| {
            ([(header::CONTENT_TYPE, "application/json")], body(&latest.get()))
        })
    };
    let about = async move || ([(header::CONTENT_TYPE, "application/json")], about.json());
    Router::new()
        .route("/", file("html", include_str!("page/index.html")))
        .route("/page.css", file("css", include_str!("page/page.css")))
        .route("/page.js", file("javascript", include_str!("page/page.js")))
        .route("/parts.js", file("javascript", include_str!("page/parts.js")))
        .route("/watches.js", file("javascript", include_str!("page/watches.js")))
        .route("/findings.js", file("javascript", include_str!("page/findings.js")))
        .route("/api/daemon", get(about))
        .route("/api/watches", json(Snapshot::watches_json))
        .route("/api/violations", json(Snapshot::findings_json))
        .route_layer(middleware::from_fn_with_state(is_loopback, guard_browsers))
        .route("/healthz", get(health))
        .with_state(latest)
        .merge(metrics(all_metrics))
}

async fn health(State(latest): State<LatestSnapshot>) -> (StatusCode, &'static str) {
    match latest.get().taken.elapsed() < STALLED {
        true => (StatusCode::OK, "ok\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "the detector is stalled\n"),
    }
}

/// A web site can point its own name at loopback, and so read from it through a local browser.
async fn guard_browsers(State(is_loopback): State<bool>, request: Request, next: Next) -> Response {
    if is_loopback && !request.headers().get(header::HOST).is_none_or(is_local_name) {
        let reason = "on loopback, ask for localhost or an IP address, not another host name\n";
        return (StatusCode::FORBIDDEN, reason).into_response();
    }
    let headers = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, next.run(request).await).into_response()
}

fn is_local_name(host: &HeaderValue) -> bool {
    Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
    })
}
