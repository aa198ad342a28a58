//! SORT with BY or GET. In a half-moved slot Valkey takes the keys that have left for missing, and
//! gives a wrong order without a word, so the request is made to wait until the slot is whole.

use slotwise_common::resp::elements;

use slotwise_common::command::table;

use super::{Answer, Task, checked};
use crate::routing::sort_pattern;
use crate::worker::Outbound;

pub(super) async fn run(task: &Task<'_>) -> Answer {
    // Neither side of a migration runs a transaction with several keys of which it lacks one.
    let pattern = table().resolve(task.request).ok().and_then(|command| sort_pattern(command, task.request));
    let absent = [pattern.unwrap_or_default(), &fastrand::u128(..).to_le_bytes()].concat();
    let guarded =
        Outbound::transaction([Outbound::new(&[b"EXISTS", &absent[..]]), Outbound::new(task.request)]);
    task.note_writes(guarded.plan);
    let reply = checked(task.worker.route(task.dialect, guarded).await)?;
    Ok(elements(&reply).nth(1).unwrap_or(&reply).to_vec())
}
