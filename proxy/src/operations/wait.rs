//! WAIT and WAITAOF, over every shard that the client has written to.
//!
//! A node's own WAIT is about one connection's writes, and a client's went over shared ones. So the
//! proxy notes each primary's offset, which is past those writes, and watches the replicas reach it.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use slotwise_common::address::Address;
use slotwise_common::info;
use slotwise_common::number::parse_i64;
use slotwise_common::resp::{Element, elements, encode};
use slotwise_common::slot::Slot;

use super::blocking::Blocked;

use super::{Answer, Task, checked, survey, unreachable};
use crate::backend::{Dialect, Fault, PrivateConnection};
use crate::client::{Interruption, refusal};

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// One shard's progress towards the offset that it had when WAIT came.
struct Shard {
    connection: PrivateConnection,
    goal: Option<i64>,
}

/// How many copies of the writes there are, or have to be.
#[derive(Clone, Copy)]
struct Copies {
    /// For WAITAOF, which counts only what is on disk: 1 if the primary has them there.
    local: Option<i64>,
    replicas: i64,
}

impl Copies {
    fn fewest(self, other: Self) -> Self {
        Self { local: self.local.min(other.local), replicas: self.replicas.min(other.replicas) }
    }

    fn satisfy(self, wanted: Self) -> bool {
        self.local >= wanted.local && self.replicas >= wanted.replicas
    }
}

fn parse_wanted(numbers: &[&[u8]]) -> Result<Copies, &'static str> {
    let numbers: Option<Vec<_>> = numbers.iter().map(|number| parse_i64(number)).collect();
    match numbers.as_deref() {
        Some(&[replicas]) => Ok(Copies { local: None, replicas }),
        Some(&[local @ 0..=1, replicas @ 0..=i64::MAX]) => Ok(Copies { local: Some(local), replicas }),
        Some([0..=1, _]) => Err("ERR value is out of range, must be positive"),
        Some(_) => Err("ERR value is out of range, value must between 0 and 1"),
        None => Err("ERR value is not an integer or out of range"),
    }
}

pub(super) async fn run(task: &Task<'_>) -> Answer {
    let (timeout, numbers) = task.request[1..].split_last().ok_or("ERR syntax error")?;
    let wanted = parse_wanted(numbers)?;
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
        let counts = try_join_all(shards.iter_mut().map(|shard| shard.copies(wanted))).await?;
        let fewest = counts
            .into_iter()
            .reduce(Copies::fewest)
            .unwrap_or(Copies { local: wanted.local.map(|_| 0), replicas: 0 });
        if fewest.satisfy(wanted) || !timeout.is_zero() && began.elapsed() >= timeout {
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
    // A WAITAOF may follow a WAIT for the same writes, and then asks about all shards.
    if wanted.replicas > 0 && fewest.satisfy(wanted) {
        task.with_client(|client, _| client.session.unconfirmed = None);
    }
    Ok(encode::frame(|out| {
        if let Some(local) = fewest.local {
            encode::array(out, 2);
            encode::integer(out, local);
        }
        encode::integer(out, fewest.replicas);
    }))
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
    async fn copies(&mut self, wanted: Copies) -> Result<Copies, String> {
        let Some(local) = wanted.local else {
            return Ok(Copies {
                local: None,
                replicas: self.replicas_caught_up(wanted.replicas).await? as i64,
            });
        };
        let copies = self.copies_on_disk().await?;
        if copies.satisfy(wanted) {
            return Ok(copies);
        }
        // This has the log synced and the replicas asked.
        self.call(&["WAITAOF", &local.to_string(), "1000000", "1"]).await?;
        self.copies_on_disk().await
    }

    async fn copies_on_disk(&mut self) -> Result<Copies, String> {
        let reply = self.call(&["INFO", "replication"]).await?;
        let text = String::from_utf8_lossy(&reply);
        let offsets = |name| {
            let (_, value) = info::fields(&text).find(|(field, _)| *field == name)?;
            Some(value.split(',').filter_map(|offset| offset.parse().ok()).collect::<Vec<i64>>())
        };
        let [Some(end), Some(local), Some(replicas)] =
            ["master_repl_offset", "aof_synced_offset", "replicas_aof_synced_offsets"].map(offsets)
        else {
            return Err(refusal(
                "waitaof",
                &format!("node {} does not tell how much of its log is synced", self.connection.node),
            ));
        };
        let goal = *self.goal.get_or_insert(end.first().copied().unwrap_or(i64::MAX));
        let count = |offsets: Vec<i64>| offsets.into_iter().filter(|offset| *offset >= goal).count() as i64;
        Ok(Copies { local: Some(count(local)), replicas: count(replicas) })
    }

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
