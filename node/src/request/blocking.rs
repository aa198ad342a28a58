//! How a command waits for a key. `commands::waking` is the other half.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slotwise_common::number::parse_seconds;
use slotwise_common::resp::encode;
use slotwise_common::slot::Slot;
use tokio::sync::oneshot;

use super::call::{Call, Context};
use super::error::{Error, Outcome};
use super::reply::Reply;
use super::session::Suspension;
use crate::store::{Keyspace, Typed, Waiter, Wake};

/// What a blocking command that found nothing waits for.
pub(crate) struct Wait<'a> {
    pub(crate) keys: &'a [&'a [u8]],
    /// `None` waits for ever.
    pub(crate) timeout: Option<Duration>,
    /// The request to run when a key is ready; usually the call's own.
    pub(crate) request: &'a [&'a [u8]],
    /// Whether to run it also when a key goes or changes its type.
    pub(crate) minds_removal: bool,
}

impl<'a> Wait<'a> {
    pub(crate) fn on(call: &Call<'a>, keys: &'a [&'a [u8]], timeout: Option<Duration>) -> Self {
        Self { keys, timeout, request: call.request, minds_removal: false }
    }
}

impl Call<'_> {
    /// A timeout in seconds, rounded up to milliseconds. Zero waits for ever.
    pub(crate) fn timeout_in_seconds(&self, arg: &[u8]) -> Result<Option<Duration>, Error> {
        let seconds = parse_seconds(arg).ok_or("ERR timeout is not a float or out of range")?;
        match (seconds * 1000.0).ceil() as i64 {
            ..0 => Err("ERR timeout is negative".into()),
            0 => Ok(None),
            millis if millis.checked_add(self.db.now).is_none() => Err("ERR timeout is out of range".into()),
            millis => Ok(Some(Duration::from_millis(millis.unsigned_abs()))),
        }
    }

    /// Blocks until a key holds a `T`, first come first served; a timeout gives a null array. Inside
    /// a transaction or a script nothing can wait, and `instead` writes the reply.
    pub(crate) fn block<T: Typed>(
        &mut self,
        wait: Wait,
        instead: impl FnOnce(&mut Reply) -> Outcome,
    ) -> Outcome {
        let slot = match (self.context, self.db.routed_slot) {
            (Context::Client, Some(slot)) => slot,
            (Context::Waking, _) => return Err(Error::Suspended),
            _ => return instead(&mut self.reply),
        };
        let mut keys: Vec<_> = wait.keys.iter().map(|key| key.to_vec()).collect();
        keys.sort_unstable();
        keys.dedup();
        let mut request = Vec::new();
        encode::request(&mut request, wait.request);
        let (sender, woken) = oneshot::channel();
        let waiter = Arc::new(Waiter {
            db: self.db.index,
            keys,
            type_name: T::TYPE_NAME,
            minds_removal: wait.minds_removal,
            request,
            protocol: self.reply.protocol,
            wake: Mutex::new(Some(sender)),
        });
        self.db.locks.slot(slot).update_observers(|observers| observers.enqueue(&waiter));
        let deadline = self.session.resumed_deadline.or_else(|| Instant::now().checked_add(wait.timeout?));
        self.suspend(Suspension::Blocked(Blocked { slot, waiter, woken, deadline }))
    }
}

/// A connection's end of a wait. It has to be ended by `leave`.
pub(crate) struct Blocked {
    pub(crate) slot: Slot,
    pub(crate) waiter: Arc<Waiter>,
    woken: oneshot::Receiver<Wake>,
    pub(crate) deadline: Option<Instant>,
}

impl Blocked {
    pub(crate) async fn woken_or_timed_out(&mut self) -> Wake {
        let woken = match self.deadline {
            Some(deadline) => tokio::time::timeout_at(deadline.into(), &mut self.woken).await.ok(),
            None => Some((&mut self.woken).await),
        };
        woken.and_then(Result::ok).unwrap_or(Wake::TimedOut)
    }

    /// Leaves the queues. The command may have been served at the last moment, and that then stands.
    pub(crate) fn leave(&mut self, keyspace: &'static Keyspace) -> Option<Wake> {
        keyspace.locks().slot(self.slot).update_observers(|observers| observers.dequeue(&self.waiter));
        self.woken.close();
        self.woken.try_recv().ok()
    }
}
