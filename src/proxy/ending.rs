//! The ways in which a connection ends.

use crate::tally::labels;

labels! {
    /// Those up to `LocalShortage` are rejections: the client never reached a backend.
    Ending {
        Denied = "denied",
        ListenerFull = "listener_full",
        ClientConnections = "client_connections",
        ClientRate = "client_rate",
        BadProxyHeader = "bad_proxy_header",
        BadClientHello = "bad_client_hello",
        PreambleTimeout = "preamble_timeout",
        UnknownName = "unknown_name",
        NoBackend = "no_backend",
        BackendsFull = "backends_full",
        ConnectFailed = "connect_failed",
        LocalShortage = "local_shortage",
        ClientClosed = "client_closed",
        BackendClosed = "backend_closed",
        ClientReset = "client_reset",
        BackendReset = "backend_reset",
        IdleTimeout = "idle_timeout",
        HalfClosedTimeout = "half_closed_timeout",
        Drained = "drained",
        Rebalanced = "rebalanced",
        Shutdown = "shutdown",
    }
}

impl Ending {
    pub fn is_rejection(self) -> bool {
        self as usize <= Self::LocalShortage as usize
    }

    /// Whether both streams were passed on whole. Any other ending is a reset.
    pub fn is_clean(self) -> bool {
        matches!(self, Self::ClientClosed | Self::BackendClosed)
    }
}
