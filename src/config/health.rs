//! A pool's `health_check`.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{ConfigError, Count, Period};

/// How the backends of a pool are probed.
#[derive(Clone, Debug, PartialEq, Eq, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct HealthCheck {
    /// The kind of probe.
    #[serde(rename = "type")]
    pub kind: ProbeKind,
    /// The port to probe. The default is the backend's.
    pub port: Option<u16>,
    /// The time between probes. The default is 2s.
    interval: Option<Period>,
    /// The time allowed for one probe. The default is 1s.
    timeout: Option<Period>,
    /// Passes in a row that bring a backend up. The default is 2.
    rise: Option<Count>,
    /// Failures in a row that take a backend down. The default is 3.
    fall: Option<Count>,
    /// For `http`: the path to get. The default is `/`.
    pub path: Option<String>,
    /// For `http`: the Host header. The default is the probed address.
    pub host: Option<String>,
    /// For `http`: the statuses that pass, such as 200, 2xx or 200-399 (the default).
    #[schemars(with = "Option<super::schema::OneOrMany<StatusRange>>")]
    expect_status: Option<Vec<StatusRange>>,
    /// For `send_expect`: the text to send.
    pub send: Option<String>,
    /// For `send_expect`: text that the reply must contain.
    pub expect: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ProbeKind {
    #[default]
    Tcp,
    Http,
    SendExpect,
    None,
}

/// An HTTP status, or a range of them.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct StatusRange(std::ops::RangeInclusive<u16>);

impl TryFrom<String> for StatusRange {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.to_ascii_lowercase();
        let (first, last) = text.split_once('-').unwrap_or((&text, &text));
        let status = |text: &str, digit| {
            let status = text.trim().replace('x', digit).parse().ok();
            status.filter(|status| (100..600).contains(status))
        };
        match (status(first, "0"), status(last, "9")) {
            (Some(first), Some(last)) if first <= last => Ok(Self(first..=last)),
            _ => Err("expected an HTTP status or a range, such as 200, 2xx or 200-399"),
        }
    }
}

impl HealthCheck {
    pub fn interval(&self) -> Period {
        self.interval.unwrap_or(Period::seconds(2))
    }

    pub fn timeout(&self) -> Period {
        self.timeout.unwrap_or(Period::seconds(1))
    }

    pub fn rise(&self) -> u32 {
        self.rise.map_or(2, |count| count.0)
    }

    pub fn fall(&self) -> u32 {
        self.fall.map_or(3, |count| count.0)
    }

    pub fn accepts_status(&self, status: u16) -> bool {
        match &self.expect_status {
            Some(ranges) => ranges.iter().any(|range| range.0.contains(&status)),
            None => (200..400).contains(&status),
        }
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        let refuse = |key, message: &str| Err(ConfigError::new(message).under(key));
        let any = (self.kind != ProbeKind::None, "a type other than `none`");
        let http = (self.kind == ProbeKind::Http, "`type: http`");
        let dialogue = (self.kind == ProbeKind::SendExpect, "`type: send_expect`");
        for (key, is_set, (honoured, needs)) in [
            ("port", self.port.is_some(), any),
            ("interval", self.interval.is_some(), any),
            ("timeout", self.timeout.is_some(), any),
            ("rise", self.rise.is_some(), any),
            ("fall", self.fall.is_some(), any),
            ("path", self.path.is_some(), http),
            ("host", self.host.is_some(), http),
            ("expect_status", self.expect_status.is_some(), http),
            ("send", self.send.is_some(), dialogue),
            ("expect", self.expect.is_some(), dialogue),
        ] {
            if is_set && !honoured {
                return refuse(key, &format!("this key needs {needs}"));
            }
        }
        let is_token = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_graphic());
        if self.port == Some(0) {
            refuse("port", "expected a port from 1 to 65535")
        } else if self.path.as_deref().is_some_and(|path| !path.starts_with('/') || !is_token(path))
        {
            refuse(
                "path",
                "expected a path such as /healthz, with spaces and the like percent-encoded",
            )
        } else if self.host.as_deref().is_some_and(|host| !is_token(host)) {
            refuse("host", "expected a host name in ASCII, with no spaces")
        } else if self.expect_status.as_ref().is_some_and(Vec::is_empty) {
            refuse("expect_status", "expected at least one status")
        } else if dialogue.0 && self.expect.as_deref().is_none_or(str::is_empty) {
            refuse("expect", "`type: send_expect` needs the text to expect")
        } else {
            Ok(())
        }
    }
}
