//! A thread for one piece of long work.

use std::io;
use std::sync::mpsc;

/// It is started before its work is prepared, so that a refusal leaves no snapshot to be dropped under the slots' locks.
pub(crate) struct Errand(mpsc::SyncSender<Box<dyn FnOnce() + Send>>);

impl Errand {
    pub(crate) fn hire() -> io::Result<Self> {
        let (errand, orders) = mpsc::sync_channel::<Box<dyn FnOnce() + Send>>(1);
        match std::thread::Builder::new().spawn(move || orders.recv().map(|work| work())) {
            Ok(_) => Ok(Self(errand)),
            Err(error) => Err(io::Error::other(format!("cannot start a thread: {error}"))),
        }
    }

    pub(crate) fn run(self, work: impl FnOnce() + Send + 'static) {
        self.0.send(Box::new(work)).expect("the thread waits for its work");
    }
}
