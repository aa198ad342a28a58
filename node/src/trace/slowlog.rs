//! The latest commands that took longer than `slowlog-log-slower-than`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use slotwise_common::command::Command;

use super::redaction::redacted;
use crate::clients::Client;
use crate::store::unix_millis;

/// An entry keeps this many arguments, and this much of each.
const MAX_ARGS: usize = 32;
const MAX_ARG_BYTES: usize = 128;

pub(crate) struct SlowCommand {
    pub(crate) id: i64,
    pub(crate) unix_seconds: i64,
    pub(crate) duration: Duration,
    pub(crate) args: Vec<Vec<u8>>,
    pub(crate) client_address: String,
    pub(crate) client_name: String,
}

#[derive(Default)]
pub(crate) struct SlowLog(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<Arc<SlowCommand>>,
    next_id: i64,
}

impl SlowLog {
    pub(crate) fn add(
        &self,
        client: &Client,
        command: &Command,
        request: &[&[u8]],
        duration: Duration,
        max_len: usize,
    ) {
        let kept = if request.len() > MAX_ARGS { MAX_ARGS - 1 } else { request.len() };
        let mut args: Vec<_> = redacted(command, request).take(kept).map(shortened).collect();
        if kept < request.len() {
            args.push(format!("... ({} more arguments)", request.len() - kept).into_bytes());
        }
        let ([client_address, _], client_name) =
            (client.address_texts(), client.identity.lock().name.clone());
        let unix_seconds = unix_millis() / 1000;
        let mut entries = self.0.lock();
        let entry =
            SlowCommand { id: entries.next_id, unix_seconds, duration, args, client_address, client_name };
        entries.next_id += 1;
        entries.newest_first.push_front(Arc::new(entry));
        entries.newest_first.truncate(max_len);
    }

    pub(crate) fn latest(&self, count: usize) -> Vec<Arc<SlowCommand>> {
        self.0.lock().newest_first.iter().take(count).cloned().collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().newest_first.len()
    }

    pub(crate) fn truncate(&self, len: usize) {
        self.0.lock().newest_first.truncate(len);
    }
}

fn shortened(arg: &[u8]) -> Vec<u8> {
    match arg.split_at_checked(MAX_ARG_BYTES) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    }
}
