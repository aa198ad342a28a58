//! SUBSCRIBE and its kin, which are confirmed only once the nodes are sending.

use super::{Answer, Task};
use crate::pubsub::{Topic, TopicKind};

pub(super) async fn run(task: &Task<'_>, kind: TopicKind) -> Answer {
    let (shared, worker) = (task.worker.shared, task.worker.index);
    let topics: Vec<_> = task.request[1..].iter().map(|name| Topic { kind, name: name.to_vec() }).collect();
    let confirmations =
        futures_util::future::join_all(topics.iter().map(|topic| shared.census.join(topic, worker)));
    if tokio::time::timeout(shared.settings.retry_timeout.0, confirmations).await.is_err() {
        topics.iter().for_each(|topic| shared.census.leave(topic, worker));
        return Err("ERR the subscription was not made: no node confirmed it in time".to_owned());
    }
    let mut out = Vec::new();
    task.with_client(|client, context| {
        for topic in &topics {
            context.subscribers.subscribe(
                client.key,
                &mut client.session.subscriptions,
                topic,
                task.dialect.protocol,
                &mut out,
            );
        }
    });
    Ok(out)
}
