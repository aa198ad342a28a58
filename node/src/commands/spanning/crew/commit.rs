//! The end of a transaction, as its coordinator brings it about.

use futures_util::future::join_all;
use slotwise_common::resp::elements;

use super::{Crew, Member};
use crate::commands::spanning::checkpoint;
use crate::commands::spanning::setback::Setback;

impl Crew<'_> {
    /// Changes nothing, and frees the locks.
    pub(in crate::commands::spanning) async fn abort(self) {
        let release = async |Member { mut link, .. }: Member| {
            link.forget_unsent();
            if link.ask(&["RELEASE"]).await.is_ok() {
                link.park();
            }
        };
        join_all(self.members.into_iter().map(release)).await;
    }

    /// Gives each member's replies. Unless the setback is `Doubtful`, nothing has changed.
    pub(in crate::commands::spanning) async fn commit(mut self) -> Result<Vec<Vec<Vec<u8>>>, Setback> {
        let Some(decider) = self.members.len().checked_sub(1) else { return Ok(Vec::new()) };
        let last = match self.decide(decider).await {
            Ok(last) => last,
            // Closing the links has the others ask the decider.
            Err(doubt @ Setback::Doubtful(_)) => return Err(doubt),
            Err(setback) => {
                self.abort().await;
                return Err(setback);
            }
        };
        checkpoint("announcing");
        self.members[..decider].iter_mut().for_each(|member| _ = member.link.post(&["COMMIT"]));
        let mut arrays: Vec<_> =
            match self.exchange_all(decider).await {
                Ok(replies) => replies.into_iter().flatten().collect(),
                Err(_) if self.has_writes => return Err(Setback::Doubtful(
                    "ERR the transaction has been committed, but a node was lost before it gave its replies"
                        .to_owned(),
                )),
                Err(_) => return Err(Setback::passing("a node was lost")),
            };
        arrays.push(last);
        self.members.into_iter().for_each(|member| member.link.park());
        Ok(arrays.iter().map(|array| elements(array).map(<[u8]>::to_vec).collect()).collect())
    }

    async fn decide(&mut self, decider: usize) -> Result<Vec<u8>, Setback> {
        let id = (self.has_writes && decider > 0).then(|| self.members[decider].link.next_id().to_string());
        let party = |member: &Member| member.link.party.to_string();
        let (mut prepare, mut decide) = (vec!["PREPARE".to_owned()], vec!["DECIDE".to_owned()]);
        if let Some(id) = id {
            prepare.extend([id.clone(), party(&self.members[decider])]);
            decide.extend([id].into_iter().chain(self.members[..decider].iter().map(party)));
        }
        (0..decider).for_each(|member| _ = self.post(member, &prepare));
        if self.is_locked {
            self.exchange_all(decider).await?;
        } else {
            for member in 0..decider {
                self.exchange(member).await?;
            }
        }
        checkpoint("asking");
        self.post(decider, &decide);
        match self.exchange(decider).await {
            Ok(mut replies) => Ok(replies.pop().unwrap_or_default()),
            Err(Setback::Lost(reason)) if self.has_writes => {
                Err(Setback::Doubtful(format!("ERR the outcome of the write is unknown: {reason}")))
            }
            Err(Setback::Doubtful(message)) if !self.has_writes => Err(Setback::Refused(message)),
            Err(setback) => Err(setback),
        }
    }
}
