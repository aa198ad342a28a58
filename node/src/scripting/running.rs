//! A script that takes long: how others learn of it, are answered meanwhile, and kill it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::fiber;
use super::program::Kind;
use crate::request::Error;
use crate::store::{Hold, Keyspace};

/// A script that ends sooner is never shown, and pays for none of this.
const SHOWN_AFTER: Duration = Duration::from_millis(10);
/// How long a busy script runs between two turns of its worker's other tasks.
const TURN: Duration = Duration::from_millis(1);

/// The script that has been running for a while, if any. Scripts hold the wide lock, so it is only one.
#[derive(Default)]
pub(crate) struct Spotlight(Mutex<Option<Running>>);

#[derive(Clone)]
pub(crate) struct Running {
    pub(crate) kind: Kind,
    pub(crate) request: Arc<[Vec<u8>]>,
    pub(crate) began: Instant,
    fate: Fate,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Open,
    HasWritten,
    Killed,
}

impl Spotlight {
    pub(crate) fn current(&self) -> Option<Running> {
        self.0.lock().clone()
    }

    pub(crate) fn busy_error(&self) -> Error {
        self.0.lock().as_ref().map_or(Kind::Script, |running| running.kind).busy_error()
    }

    pub(crate) fn kill(&self, kind: Kind) -> Result<(), Error> {
        match &mut *self.0.lock() {
            None => Err("NOTBUSY No scripts in execution right now.".into()),
            Some(running) if running.fate == Fate::HasWritten => Err("UNKILLABLE Sorry the script already executed \
                write commands against the dataset. You can either wait the script termination or kill the server \
                in a hard way using the SHUTDOWN NOSAVE command."
                .into()),
            Some(running) if running.kind != kind => Err(running.kind.busy_error()),
            Some(running) => {
                running.fate = Fate::Killed;
                Ok(())
            }
        }
    }
}

impl Kind {
    fn busy_error(self) -> Error {
        Error::fixed(match self {
            Self::Script => {
                "BUSY Valkey is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
            }
            Self::Function => {
                "BUSY Valkey is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
        })
    }

    fn killed_error(self) -> &'static str {
        match self {
            Self::Script => "ERR Script killed by user with SCRIPT KILL.",
            Self::Function => "ERR Script killed by user with FUNCTION KILL.",
        }
    }
}

/// The running script's own side. It must be dropped before the wide lock is released.
pub(crate) struct Watchdog<'a> {
    spotlight: &'a Spotlight,
    keyspace: &'a Keyspace,
    kind: Kind,
    request: &'a [&'a [u8]],
    busy_after: Duration,
    began: Instant,
    /// The running time before which a tick has nothing to do.
    next_look: Duration,
    hold: Hold,
    fate: Fate,
}

impl<'a> Watchdog<'a> {
    /// With a `busy_after` of zero, others never get BUSY.
    pub(crate) fn start(
        spotlight: &'a Spotlight,
        keyspace: &'a Keyspace,
        kind: Kind,
        request: &'a [&'a [u8]],
        busy_after: Duration,
    ) -> Self {
        let busy_after = if busy_after.is_zero() { Duration::MAX } else { busy_after };
        let (began, next_look) = (Instant::now(), SHOWN_AFTER.min(busy_after));
        Self {
            spotlight,
            keyspace,
            kind,
            request,
            busy_after,
            began,
            next_look,
            hold: Hold::Brief,
            fate: Fate::Open,
        }
    }

    #[inline]
    pub(crate) fn tick(&mut self) -> Result<(), &'static str> {
        if self.fate != Fate::Killed && self.began.elapsed() >= self.next_look {
            self.look_up();
        }
        self.verdict()
    }

    /// From here on the script cannot be killed, unless it already is.
    #[inline]
    pub(crate) fn before_write(&mut self) -> Result<(), &'static str> {
        if self.fate == Fate::Open {
            self.fate = Fate::HasWritten;
            if self.hold != Hold::Brief {
                self.share_fate();
            }
        }
        self.verdict()
    }

    pub(crate) fn has_written(&self) -> bool {
        self.fate == Fate::HasWritten
    }

    fn verdict(&self) -> Result<(), &'static str> {
        if self.fate == Fate::Killed { Err(self.kind.killed_error()) } else { Ok(()) }
    }

    #[cold]
    fn look_up(&mut self) {
        if self.hold == Hold::Brief {
            let request = self.request.iter().map(|arg| arg.to_vec()).collect();
            *self.spotlight.0.lock() =
                Some(Running { kind: self.kind, request, began: self.began, fate: self.fate });
            self.announce(Hold::Long);
        }
        if self.hold == Hold::Long && self.began.elapsed() >= self.busy_after {
            tracing::warn!("a script is still running after busy-reply-threshold; other clients get BUSY");
            self.announce(Hold::Busy);
        }
        if self.hold == Hold::Busy {
            fiber::wait(tokio::task::yield_now());
        }
        self.share_fate();
        self.next_look = self.began.elapsed() + TURN;
    }

    fn announce(&mut self, hold: Hold) {
        self.hold = hold;
        self.keyspace.announce_hold(hold);
    }

    /// Of a kill and a first write, whichever reaches the spotlight first stands.
    fn share_fate(&mut self) {
        match &mut *self.spotlight.0.lock() {
            Some(running) if running.fate == Fate::Killed => self.fate = Fate::Killed,
            Some(running) => running.fate = self.fate,
            None => {}
        }
    }
}

impl Drop for Watchdog<'_> {
    fn drop(&mut self) {
        if self.hold != Hold::Brief {
            self.announce(Hold::Brief);
            *self.spotlight.0.lock() = None;
        }
    }
}
