//! WAIT, over every shard that the client has written to.
//!
//! A node's own WAIT is about one connection's writes, and a client's went over shared ones. So the
//! proxy notes each primary's offset, which is past those writes, and watches the replicas reach it.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use slotwise_common::address::Address;
use slotwise_common::number::parse_i64;
use slotwise_common::resp::{Element, elements};
use slotwise_common::slot::Slot;

use super::blocking::Blocked;

use super::{Answer, Task, checked, integer, survey, unreachable};
use crate::backend::{Dialect, Fault, PrivateConnection};
use crate::client::Interruption;

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// One shard's progress towards the offset that it had when WAIT came.
struct Shard {
    connection: PrivateConnection,
    goal: Option<i64>,
}

pub(super) async fn run(task: &Task<'_>) -> Answer {
    let [_, wanted, timeout] = task.request else {
        return Err("ERR wrong number of arguments for 'wait' command".to_owned());
    };
    let wanted = parse_i64(wanted).ok_or("ERR value is not an integer or out of range")?;
    let timeout = parse_i64(timeout).ok_or("ERR timeout is not an integer or out of range")?;
    let timeout = Duration::from_millis(timeout.try_into().map_err(|_| "ERR timeout is negative")?);
    let (began, blocked) = (Instant::now(), Blocked::new(task));
    let connect = async |node: Address| match task.worker.private_connection(&node, Dialect::default()).await
    {
        Ok(connection) => Ok(Shard { connection, goal: None }),
        Err(fault) => Err(unreachable(&node, &fault)),
    };
    let mut shards = try_join_all(written_shards(task).await?.into_iter().map(connect)).await?;
    let mut pause = FIRST_PAUSE;
    let fewest = loop {
        let counts = try_join_all(shards.iter_mut().map(|shard| shard.replicas_caught_up(wanted))).await?;
        let fewest = counts.into_iter().min().unwrap_or(0);
        if fewest as i64 >= wanted || !timeout.is_zero() && began.elapsed() >= timeout {
            break fewest;
        }
        tokio::select! {
            interruption = blocked.interruption() => match interruption {
                Interruption::Timeout => break fewest,
                other => return blocked.interrupted(other),
            },
            () = tokio::time::sleep(pause) => pause = LONGEST_PAUSE.min(pause * 2),
        }
    };
    shards.into_iter().for_each(|shard| task.worker.release(shard.connection));
    if wanted > 0 && fewest as i64 >= wanted {
        task.with_client(|client, _| client.session.unconfirmed = None);
    }
    integer(fewest)
}

/// Where the written slots' keys are now. A client with nothing to confirm asks about all shards.
async fn written_shards(task: &Task<'_>) -> Result<Vec<Address>, String> {
    let writes = task.with_client(|client, _| {
        client.session.unconfirmed.as_ref().map(|writes| (writes.since, writes.slots()))
    });
    let Some((since, slots)) = writes else {
        return survey::holders(task, &Vec::from_iter(Slot::all())).await;
    };
    let holders = survey::holders(task, &slots).await?;
    // A promoted replica's offset says nothing of what its old primary acknowledged.
    let topology = task.worker.shared.atlas.load();
    let has_taken_over = |node: &&Address| {
        topology
            .member(node)
            .is_some_and(|member| !member.is_primary || member.promoted.is_some_and(|time| time > since))
    };
    if let Some(node) = holders.iter().find(has_taken_over) {
        task.with_client(|client, _| client.session.unconfirmed = None);
        return Err(format!(
            "ERR the writes cannot be confirmed: node {node} has taken over from a primary since"
        ));
    }
    Ok(holders)
}

impl Shard {
    async fn replicas_caught_up(&mut self, wanted: i64) -> Result<usize, String> {
        let (mut caught_up, known) = self.count().await?;
        if (caught_up as i64) < wanted && caught_up < known {
            // Replicas report once a second unless asked; a WAIT that cannot succeed has them asked.
            self.call(&["WAIT", "1000000", "1"]).await?;
            caught_up = self.count().await?.0;
        }
        Ok(caught_up)
    }

    /// How many replicas have reached the goal, and how many there are.
    async fn count(&mut self) -> Result<(usize, usize), String> {
        let role = self.call(&["ROLE"]).await?;
        let [_, offset, replicas] = elements(&role).collect::<Vec<_>>()[..] else {
            return Err(format!("ERR node {} is no longer a primary", self.connection.node));
        };
        let goal = *self.goal.get_or_insert(Element::integer_of(offset).unwrap_or(i64::MAX));
        let has_it = |replica: &&[u8]| {
            elements(replica).nth(2).and_then(Element::integer_of).is_some_and(|offset| offset >= goal)
        };
        Ok((elements(replicas).filter(has_it).count(), elements(replicas).count()))
    }

    async fn call(&mut self, request: &[&str]) -> Answer {
        let reply: Result<_, Fault> = self.connection.call(request).await;
        reply.map_err(|fault| unreachable(&self.connection.node, &fault)).and_then(checked)
    }
}
