//! A request's arguments, from its query string and from a JSON or form body.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::{StatusCode, Uri};
use serde_json::Value;

use super::refusal::Refusal;
use crate::text;

/// Room for the largest configuration file, escaped as a JSON string.
const MAX_BODY_BYTES: usize = 24 << 20;
const BODY_TIME: Duration = Duration::from_secs(10);

pub struct Arguments(BTreeMap<String, Vec<String>>);

pub async fn read_body(body: Incoming) -> Result<Bytes, Refusal> {
    match tokio::time::timeout(BODY_TIME, Limited::new(body, MAX_BODY_BYTES).collect()).await {
        Ok(Ok(whole)) => Ok(whole.to_bytes()),
        Ok(Err(error)) => Err(Refusal::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("cannot read the body: {error}"),
        )),
        Err(_) => Err(Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body took too long")),
    }
}

impl Arguments {
    /// Refuses any argument that is not `known`: a misspelt `dry_run` must not close connections.
    pub fn parse(uri: &Uri, body: &[u8], known: &[&str]) -> Result<Self, Refusal> {
        let mut pairs: Vec<_> =
            form_urlencoded::parse(uri.query().unwrap_or("").as_bytes()).into_owned().collect();
        if body.trim_ascii_start().starts_with(b"{") {
            let object: BTreeMap<String, Value> =
                serde_json::from_slice(body).map_err(|error| {
                    Refusal::bad_request(format!("the body is not valid JSON: {error}"))
                })?;
            for (name, value) in object {
                let values = if let Value::Array(items) = value { items } else { vec![value] };
                pairs.extend(values.into_iter().filter(|value| !value.is_null()).map(|value| {
                    match value {
                        Value::String(text) => (name.clone(), text),
                        other => (name.clone(), other.to_string()),
                    }
                }));
            }
        } else {
            pairs.extend(form_urlencoded::parse(body.trim_ascii()).into_owned());
        }
        let mut arguments = Self(BTreeMap::new());
        for (name, value) in pairs {
            if !known.contains(&name.as_str()) {
                return Err(Refusal::bad_request(text::unknown(
                    "argument",
                    &name,
                    known.iter().copied(),
                )));
            }
            arguments.0.entry(name).or_default().push(value);
        }
        Ok(arguments)
    }

    pub fn all(&self, name: &str) -> &[String] {
        self.0.get(name).map_or(&[], Vec::as_slice)
    }

    pub fn optional<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, Refusal> {
        let refuse =
            |cause: &dyn Display| Refusal::bad_request(format!("the argument `{name}`: {cause}"));
        match self.all(name) {
            [] => Ok(None),
            [value] => value.parse().map(Some).map_err(|error| refuse(&error)),
            _ => Err(refuse(&"it is given twice")),
        }
    }

    pub fn required<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, Refusal> {
        self.optional(name)?
            .ok_or_else(|| Refusal::bad_request(format!("the argument `{name}` is missing")))
    }
}
