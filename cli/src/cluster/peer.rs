//! Talking to one node.

use std::cell::Cell;
use std::io;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use slotwise_common::address::Address;
use slotwise_common::cluster_nodes::{self, NodeLine};
use slotwise_common::control::{self, Access, ControlConnection, Frame};
use slotwise_common::info;
use slotwise_common::resp::encode;
use slotwise_common::slot::Slot;

use super::failure::{Failure, Outcome};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Longer than MIGRATE is given.
const REPLY_TIMEOUT: Duration = Duration::from_secs(70);
const AGREEMENT_TIMEOUT: Duration = Duration::from_secs(60);
pub(crate) const POLL_PERIOD: Duration = Duration::from_millis(20);
/// So many requests are sent before their replies are read.
const PIPELINE_DEPTH: usize = 1024;

/// The same for every node. Unless it is set, there is neither TLS nor a login.
pub(super) static ACCESS: OnceLock<Access> = OnceLock::new();

pub(super) type Request = Vec<Vec<u8>>;

/// None of its arguments has a space in it.
pub(super) fn request(words: &str) -> Request {
    words.split(' ').map(|word| word.as_bytes().to_vec()).collect()
}

/// It connects when it is first used, and again after a fault.
pub(crate) struct Peer {
    pub(crate) address: Address,
    connection: Cell<Option<ControlConnection>>,
}

impl Peer {
    pub(crate) fn at(address: &Address) -> Self {
        Self { address: address.clone(), connection: Cell::new(None) }
    }

    /// Error replies are left to the caller.
    pub(super) async fn exchange(&self, requests: &[Request]) -> Outcome<Vec<Frame>> {
        let attempt = async {
            let mut connection = match self.connection.take().filter(ControlConnection::is_reusable) {
                Some(connection) => connection,
                None => self.connect().await?,
            };
            let mut replies = Vec::new();
            for requests in requests.chunks(PIPELINE_DEPTH) {
                connection
                    .send(&encode::frame(|out| {
                        requests.iter().for_each(|request| encode::request(out, request))
                    }))
                    .await?;
                for _ in requests {
                    replies.push(connection.receive().await?);
                }
            }
            self.connection.set(Some(connection));
            Ok::<_, io::Error>(replies)
        };
        attempt.await.map_err(|error| Failure::Unreachable(format!("cannot reach {}: {error}", self.address)))
    }

    /// A frozen node still accepts connections, and is not waited for as long as a busy one.
    async fn connect(&self) -> io::Result<ControlConnection> {
        let mut connection =
            ControlConnection::open(&self.address, ACCESS.get_or_init(Access::default), CONNECT_TIMEOUT)
                .await?;
        connection.send_request(&["PING"]).await?;
        connection.receive().await?;
        connection.patience = REPLY_TIMEOUT;
        Ok(connection)
    }

    pub(super) async fn pipeline(&self, requests: impl IntoIterator<Item = Request>) -> Outcome<Vec<Frame>> {
        let requests: Vec<_> = requests.into_iter().collect();
        let replies = self.exchange(&requests).await?;
        match requests.iter().zip(&replies).find(|(_, reply)| matches!(reply, Frame::Error(_))) {
            Some((request, Frame::Error(error))) => {
                let name: Vec<_> = request.iter().take(2).map(|word| String::from_utf8_lossy(word)).collect();
                Err(Failure::Failed(format!("{} refuses {}: {error}", self.address, name.join(" "))))
            }
            _ => Ok(replies),
        }
    }

    /// Like `pipeline`, in a database.
    pub(super) async fn pipeline_in(
        &self,
        db: u32,
        requests: impl IntoIterator<Item = Request>,
    ) -> Outcome<Vec<Frame>> {
        let mut replies =
            self.pipeline([request(&format!("SELECT {db}"))].into_iter().chain(requests)).await?;
        Ok(replies.split_off(1))
    }

    pub(super) async fn call(&self, words: &str) -> Outcome<Frame> {
        Ok(self.pipeline([request(words)]).await?.remove(0))
    }

    /// A reply in INFO's format.
    pub(crate) async fn info(&self, words: &str) -> Outcome<Info> {
        Ok(Info(control::text(&self.call(words).await?).unwrap_or_default()))
    }

    /// The node itself comes first.
    pub(super) async fn view(&self) -> Outcome<Vec<NodeLine>> {
        let text = self.info("CLUSTER NODES").await?.0;
        cluster_nodes::parse(text.as_bytes(), &self.address)
            .ok_or_else(|| Failure::Failed(format!("{} gives an unreadable CLUSTER NODES", self.address)))
    }

    /// The databases that have keys now.
    pub(super) async fn databases(&self) -> Outcome<Vec<u32>> {
        Ok(self.info("INFO keyspace").await?.databases().map(|(db, _)| db).collect())
    }

    /// For each slot, its keys in these databases.
    pub(super) async fn count_keys(&self, slots: &[Slot], databases: &[u32]) -> Outcome<Vec<u64>> {
        let mut counts = vec![0; slots.len()];
        for db in databases {
            let questions = slots.iter().map(|slot| request(&format!("CLUSTER COUNTKEYSINSLOT {slot}")));
            for (count, reply) in counts.iter_mut().zip(self.pipeline_in(*db, questions).await?) {
                *count += if let Frame::Integer(keys) = reply { keys.unsigned_abs() } else { 0 };
            }
        }
        Ok(counts)
    }
}

#[derive(Default)]
pub(crate) struct Info(String);

impl Info {
    /// Empty if it is absent.
    pub(crate) fn get(&self, name: &str) -> &str {
        info::fields(&self.0).find(|(field, _)| *field == name).unwrap_or_default().1
    }

    /// One number of a field such as `keys=1,expires=0`.
    pub(super) fn figure(&self, field: &str, name: &str) -> Option<u64> {
        self.get(field).split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('=')?.parse().ok())
    }

    /// Each with its number of keys.
    pub(super) fn databases(&self) -> impl Iterator<Item = (u32, u64)> {
        info::fields(&self.0).filter_map(|(name, _)| {
            Some((name.strip_prefix("db")?.parse().ok()?, self.figure(name, "keys")?))
        })
    }
}

pub(super) async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> Outcome<bool>) -> Outcome {
    let began = Instant::now();
    while !condition().await? {
        if began.elapsed() > AGREEMENT_TIMEOUT {
            return Err(Failure::Failed(format!("gave up waiting for {what}; try slotwise cluster check")));
        }
        tokio::time::sleep(POLL_PERIOD).await;
    }
    Ok(())
}
