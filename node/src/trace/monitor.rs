//! The clients that have sent MONITOR.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use slotwise_common::command::Command;

use super::redaction::redacted;
use crate::clients::{Class, Client, Letter, OutputLimits};
use crate::store::DbIndex;

#[derive(Default)]
pub(crate) struct Monitors {
    /// Spares requests the lock. Written under it.
    any: AtomicBool,
    clients: Mutex<Vec<Arc<Client>>>,
}

impl Monitors {
    #[inline]
    pub(crate) fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    pub(crate) fn add(&self, client: &Arc<Client>) {
        let mut clients = self.clients.lock();
        clients.push(Arc::clone(client));
        self.any.store(true, Relaxed);
    }

    pub(crate) fn remove(&self, client: &Client) {
        let mut clients = self.clients.lock();
        clients.retain(|other| other.id != client.id);
        self.any.store(!clients.is_empty(), Relaxed);
    }

    /// Shows a request to every monitor. `origin` says who sent it.
    pub(crate) fn show(
        &self,
        db: DbIndex,
        origin: &str,
        command: &Command,
        request: &[&[u8]],
        limits: &OutputLimits,
    ) {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut line = format!("+{}.{:06} [{db} {origin}]", now.as_secs(), now.subsec_micros()).into_bytes();
        for arg in redacted(command, request) {
            line.push(b' ');
            quote(&mut line, arg);
        }
        line.extend_from_slice(b"\r\n");
        let letter = Letter::Trace(line.into());
        self.clients.lock().iter().for_each(|client| client.post(letter.clone(), limits.of(Class::Normal)));
    }
}

/// As redis-cli would read it back.
fn quote(out: &mut Vec<u8>, bytes: &[u8]) {
    out.push(b'"');
    for &byte in bytes {
        match byte {
            b'"' | b'\\' => out.extend([b'\\', byte]),
            b' '..=b'~' => out.push(byte),
            b'\n' => out.extend(b"\\n"),
            b'\r' => out.extend(b"\\r"),
            b'\t' => out.extend(b"\\t"),
            0x07 => out.extend(b"\\a"),
            0x08 => out.extend(b"\\b"),
            _ => _ = write!(out, "\\x{byte:02x}"),
        }
    }
    out.push(b'"');
}
