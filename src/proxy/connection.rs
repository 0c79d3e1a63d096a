//! A connection's life. Its whole state is data, so that an upgrade can resume it elsewhere.

use std::ops::ControlFlow::Break;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::event::epoll::EventFlags;

use super::dial::{Dial, Link};
use super::ending::Ending;
use super::leg::{Leg, set_keepalive};
use super::listener::Route;
use super::relay::Relay;
use super::toolkit::Toolkit;
use super::visit::Visit;
use crate::clock::Moment;
use crate::pool::{BackendCount, Client};

/// How stale the byte counters may be. Adding to them for each message would have the workers
/// contend for a cache line.
const CHORE_INTERVAL: Duration = Duration::from_millis(500);

pub struct Connection {
    pub visit: Visit,
    pub client: Leg,
    /// Present until a backend has answered.
    pub dial: Option<Dial>,
    pub link: Option<Link>,
    pub relay: Relay,
    pub chores: Chores,
    /// When the worker's timer will next give it a turn.
    pub wake_at: Moment,
    /// Whether the worker already owes it a turn.
    pub queued: bool,
}

/// Work that can wait a little, and that a short connection may never need.
pub struct Chores {
    pub due: Moment,
    /// The bytes to and from the backend that are already in its counters.
    pub counted: [u64; 2],
    pub keepalive_set: bool,
}

impl Default for Chores {
    fn default() -> Self {
        Self { due: Moment::NEVER, counted: [0; 2], keepalive_set: false }
    }
}

impl Connection {
    pub fn new(socket: OwnedFd, client: Client, route: &Route, now: Moment) -> Self {
        Self {
            visit: Visit::begin(route, client, now),
            client: Leg::new(socket),
            dial: route.pool().cloned().map(Dial::new),
            link: None,
            relay: Relay::default(),
            chores: Chores::default(),
            wake_at: Moment::NEVER,
            queued: false,
        }
    }

    /// Does all that can be done now. Returns when to come back if no event comes first.
    #[inline]
    pub fn advance(&mut self, kit: &mut Toolkit) -> Result<Moment, Ending> {
        if let Some(dial) = &mut self.dial {
            if let Break(deadline) = dial.advance(&mut self.link, &self.visit.client, kit)? {
                return Ok(deadline);
            }
            self.dial = None;
            self.relay.last_activity = kit.now;
        }
        let backend = &mut self.link.as_mut().ok_or(Ending::NoBackend)?.leg;
        let deadline = self.relay.advance(&mut self.client, backend, &self.visit.timeouts, kit)?;
        Ok(deadline.min(self.do_chores(kit.now)))
    }

    /// Takes in an event, unless it is for a socket that has since been closed.
    pub fn notice(&mut self, serial: u32, events: EventFlags) -> bool {
        let mut legs =
            std::iter::once(&mut self.client).chain(self.link.as_mut().map(|l| &mut l.leg));
        legs.find(|leg| leg.serial == serial).map(|leg| leg.notice(events)).is_some()
    }

    /// Registers the sockets with a worker.
    pub fn watch(&mut self, kit: &mut Toolkit) -> Result<(), Ending> {
        let mut legs =
            std::iter::once(&mut self.client).chain(self.link.as_mut().map(|l| &mut l.leg));
        legs.try_for_each(|leg| kit.watch(leg)).map_err(|_| Ending::LocalShortage)
    }

    /// Bytes passed on to the backend, and from it.
    pub fn bytes(&self) -> [u64; 2] {
        [self.relay.to_backend.delivered, self.relay.to_client.delivered]
    }

    /// Counts the connection out. Dropping it then closes its sockets.
    pub fn end(&mut self, ending: Ending) {
        self.count_bytes();
        self.visit.listener.endings.add(ending, 1);
        if !ending.is_clean() {
            self.client.reset_on_close();
            self.link.iter().for_each(|link| link.leg.reset_on_close());
        }
    }

    #[inline]
    fn do_chores(&mut self, now: Moment) -> Moment {
        if now >= self.chores.due {
            self.count_bytes();
            if !std::mem::replace(&mut self.chores.keepalive_set, true)
                && let Some(link) = &self.link
            {
                _ = set_keepalive(&link.leg.socket, self.visit.timeouts.keepalive);
            }
            self.chores.due = Moment::NEVER;
        } else if self.chores.due == Moment::NEVER
            && (self.chores.counted != self.bytes() || !self.chores.keepalive_set)
        {
            self.chores.due = now.next_tick(CHORE_INTERVAL);
        }
        self.chores.due
    }

    pub fn count_bytes(&mut self) {
        let Some(link) = &self.link else { return };
        let ([up, down], [counted_up, counted_down]) = (self.bytes(), self.chores.counted);
        let counts = &link.lease.backend.counts;
        counts.add(BackendCount::BytesTo, up.saturating_sub(counted_up));
        counts.add(BackendCount::BytesFrom, down.saturating_sub(counted_down));
        self.chores.counted = [up, down];
    }
}
