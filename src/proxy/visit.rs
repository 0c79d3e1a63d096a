//! The facts of a connection that hold from its admission to its end.

use std::sync::Arc;
use std::time::Duration;

use super::listener::{Listener, Route};
use crate::clock::Moment;
use crate::pool::Client;

/// Copied at accept, so that a connection outlives its listener's settings.
#[derive(Clone, Copy)]
pub struct Timeouts {
    pub idle: Duration,
    pub half_closed: Duration,
    pub keepalive: Duration,
}

/// Counts as active on its listener for as long as it exists.
pub struct Visit {
    pub listener: Arc<Listener>,
    pub client: Client,
    pub accepted_at: Moment,
    pub timeouts: Timeouts,
}

impl Visit {
    pub fn begin(route: &Route, client: Client, now: Moment) -> Self {
        let config = &route.config;
        route.listener.active.raise();
        Self {
            listener: route.listener.clone(),
            client,
            accepted_at: now,
            timeouts: Timeouts {
                idle: config.idle_timeout.0,
                half_closed: config.half_closed_timeout.0,
                keepalive: config.keepalive.0,
            },
        }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.listener.active.lower();
    }
}
