//! Ends the intents that have lost their coordinator, and the decisions that everyone has acted on.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use hashbrown::{HashMap, HashSet};
use slotwise_common::resp::Element;

use super::link::{Destination, Link};
use super::participant::Participant;
use super::runner::Runner;
use crate::node::Node;
use crate::spanning::{Case, Knowledge, Party, Record, TransactionId};
use crate::stats::WorkerStats;
use crate::store::{Custody, Hold};

const PERIOD: Duration = Duration::from_millis(100);
/// The rest wait for the next round.
const MAX_QUESTIONS: usize = 100_000;

/// What the tasks that ask other shards have in common.
#[derive(Default)]
struct Inquiries {
    under_way: HashSet<Party>,
    /// Who is known to have no intent any more, for each decision.
    cleared: HashMap<TransactionId, Vec<Party>>,
}

/// Runs on a worker for the life of the process. Each shard is asked by a task of its own, as some may not answer.
pub(crate) async fn recover_transactions(node: &'static Node, stats: &'static WorkerStats) {
    let inquiries = Rc::new(RefCell::new(Inquiries::default()));
    loop {
        tokio::time::sleep(PERIOD).await;
        let era = node.journal.era();
        if !node.keyspace.may_discard() {
            inquiries.borrow_mut().cleared.clear();
            continue;
        }
        let (mut questions, mut spent) = (HashMap::<Party, Vec<_>>::new(), Vec::new());
        for Case { id, is_intent, mut awaited } in node.ledger.cases() {
            awaited.retain(|party| {
                !inquiries.borrow().cleared.get(&id).is_some_and(|cleared| cleared.contains(party))
            });
            spent.extend(awaited.is_empty().then_some(id));
            awaited.into_iter().for_each(|party| questions.entry(party).or_default().push((id, is_intent)));
        }
        if !spent.is_empty() && forget(&Runner::new(node, stats), &spent, era) {
            spent.iter().for_each(|id| _ = inquiries.borrow_mut().cleared.remove(id));
        }
        for (party, mut cases) in questions {
            if inquiries.borrow_mut().under_way.insert(party) {
                cases.sort_unstable_by_key(|(_, is_intent)| !is_intent);
                cases.truncate(MAX_QUESTIONS);
                let inquiries = Rc::clone(&inquiries);
                crate::scripting::spawn(async move {
                    let cleared = pursue(node, stats, party, cases, era).await;
                    let inquiries = &mut *inquiries.borrow_mut();
                    cleared.into_iter().for_each(|id| inquiries.cleared.entry(id).or_default().push(party));
                    inquiries.under_way.remove(&party);
                });
            }
        }
    }
}

fn forget(runner: &Runner, decisions: &[TransactionId], era: u64) -> bool {
    let (node, mut db) = (runner.node, runner.db(0));
    if !db.locks.widen_unless(Hold::Long)
        || node.journal.era() != era
        || !node.keyspace.is_in(Custody::Primary)
    {
        return false;
    }
    for id in decisions {
        db.annotate(&[b"PING", &Record::End.encode(*id)]);
        node.ledger.remove(*id);
    }
    runner.conclude(&mut db);
    true
}

/// Acts on what a shard says of intents, and gives the decisions that it no longer needs.
async fn pursue(
    node: &'static Node,
    stats: &'static WorkerStats,
    party: Party,
    cases: Vec<(TransactionId, bool)>,
    era: u64,
) -> Vec<TransactionId> {
    let (letters, mut cleared) = (ask(node, stats, party, &cases).await.unwrap_or_default(), Vec::new());
    for ((id, is_intent), letter) in
        cases.into_iter().zip(letters).filter(|(_, letter)| *letter != Knowledge::Pending as u8)
    {
        if !is_intent {
            cleared.push(id);
        } else if let Some(Record::Intent(intent)) = node.ledger.record(id) {
            let (mut participant, is_decided) =
                (Participant::new(node, stats), letter == Knowledge::Decided as u8);
            participant.adopt(id, intent, era);
            if participant.obey(&[if is_decided { b"COMMIT" } else { b"RELEASE" }]).await.is_ok() {
                tracing::info!(%id, is_decided, "recovered a transaction across slots");
                if is_decided { &stats.spans.recovered_commits } else { &stats.spans.recovered_aborts }
                    .add(1);
            }
        }
    }
    cleared
}

async fn ask(
    node: &'static Node,
    stats: &'static WorkerStats,
    party: Party,
    cases: &[(TransactionId, bool)],
) -> Option<Vec<u8>> {
    let destination = {
        let machine = Some(node.cluster.glance()).filter(|machine| machine.is_sure_primary())?;
        let Some(spokesman) = machine.spokesman(party.node, party.shard) else {
            tracing::warn!(shard = %party.shard, transactions = cases.len(), "a shard was forgotten during transactions, which may be left half done");
            return Some(vec![Knowledge::Nothing as u8; cases.len()]);
        };
        Destination::of(&machine, spokesman).ok()?
    };
    let mut link = Link::open(node, stats, destination).await.ok()?;
    let words: Vec<_> =
        ["INQUIRE".to_owned()].into_iter().chain(cases.iter().map(|(id, _)| id.to_string())).collect();
    let reply = link.ask(&words).await;
    link.park();
    Some(Element::text_of(&reply.ok()?)?.to_vec())
}
