//! The routes of the admin port.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::{Request, Response, StatusCode};

use super::http::Via;
use super::{Instance, metrics};

pub async fn respond(
    instance: Arc<Instance>,
    _: Via,
    request: Request<Incoming>,
) -> Response<Full<Bytes>> {
    let (status, text) = match request.uri().path() {
        "/metrics" => (StatusCode::OK, metrics::render(&instance)),
        "/healthz" => (StatusCode::OK, "ok\n".to_owned()),
        "/readyz" => match instance.unready() {
            None => (StatusCode::OK, "ready\n".to_owned()),
            Some(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
        },
        _ => (StatusCode::NOT_FOUND, "not found\n".to_owned()),
    };
    let mut response = Response::new(text.into());
    *response.status_mut() = status;
    response
}
