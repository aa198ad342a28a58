//! Carrying keys to another server.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use slotwise_common::address::Address;
use slotwise_common::control::{Access, ControlConnection, Frame};
use slotwise_common::resp::encode;

/// Each worker keeps this many connections to targets, for this long.
const MAX_IDLE_LINKS: usize = 64;
const MAX_IDLE_TIME: Duration = Duration::from_secs(10);

/// How long a target has to get through what a failed MIGRATE sent it.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(60);

// Tools match on Valkey's texts.
const CANNOT_CONNECT: &str = "IOERR error or timeout connecting to the client";
const CANNOT_WRITE: &str = "IOERR error or timeout writing to target instance";
const CANNOT_READ: &str = "IOERR error or timeout reading to target instance";

/// Where keys go. A connection is only reused for the same login and database.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Target {
    pub(crate) address: Address,
    /// AUTH's arguments, if any.
    pub(crate) login: Vec<Vec<u8>>,
    pub(crate) db: i64,
}

/// What the target said to a run of requests.
#[derive(Default)]
pub(crate) struct Delivery {
    /// For each request that was answered, in order, whether it succeeded.
    pub(crate) accepted: Vec<bool>,
    /// The error reply for MIGRATE's client, unless all succeeded.
    pub(crate) failure: Option<String>,
    /// The connection, if requests on it are unanswered. The target may still run those.
    pub(crate) broken: Option<ControlConnection>,
}

struct IdleLink {
    target: Target,
    connection: ControlConnection,
    since: Instant,
}

thread_local! {
    static IDLE_LINKS: RefCell<Vec<IdleLink>> = RefCell::default();
}

/// Over all workers.
static IDLE_LINK_COUNT: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn idle_link_count() -> usize {
    IDLE_LINK_COUNT.load(Relaxed)
}

fn with_idle_links<R>(change: impl FnOnce(&mut Vec<IdleLink>) -> R) -> R {
    IDLE_LINKS.with_borrow_mut(|links| {
        let (before, result) = (links.len(), change(links));
        IDLE_LINK_COUNT.fetch_add(links.len().wrapping_sub(before), Relaxed);
        result
    })
}

pub(crate) fn close_idle_links() {
    with_idle_links(|links| links.retain(|link| link.since.elapsed() < MAX_IDLE_TIME));
}

/// Sends `count` encoded requests. Every wait ends after `timeout` without progress.
pub(crate) async fn deliver(
    target: &Target,
    access: &Access,
    timeout: Duration,
    requests: Vec<u8>,
    count: usize,
) -> Delivery {
    let mut delivery = Delivery::default();
    let mut connection = match connect(target, access, timeout).await {
        Ok(connection) => connection,
        Err(failure) => return Delivery { failure: Some(failure), ..delivery },
    };
    let exchange = async {
        connection.send(&requests).await.map_err(|_| CANNOT_WRITE)?;
        for _ in 0..count {
            let refusal = receive_refusal(&mut connection).await?;
            delivery.accepted.push(refusal.is_none());
            delivery.failure = delivery.failure.take().or(refusal);
        }
        Ok::<_, &str>(())
    };
    if let Err(failure) = exchange.await {
        return Delivery {
            failure: delivery.failure.or(Some(failure.to_owned())),
            broken: Some(connection),
            ..delivery
        };
    }
    with_idle_links(|links| {
        if links.len() == MAX_IDLE_LINKS {
            links.remove(0);
        }
        links.push(IdleLink { target: target.clone(), connection, since: Instant::now() });
    });
    delivery
}

/// Waits until the target has closed a broken connection, after which it runs nothing more from it.
pub(crate) async fn drain(connection: ControlConnection) {
    let socket = connection.into_socket();
    let _ = socket.end_output();
    if tokio::time::timeout(DRAIN_TIMEOUT, tokio::io::copy(&mut &socket, &mut tokio::io::sink()))
        .await
        .is_err()
    {
        tracing::warn!("a target has not answered a failed MIGRATE, and may still store its keys");
    }
}

/// Deletes the copies that a failed MIGRATE may have left, which would come to light when the source's go.
pub(crate) async fn retract(target: &Target, access: &Access, keys: &[Vec<u8>]) {
    let attempt = async {
        let mut connection = connect(target, access, DRAIN_TIMEOUT).await.map_err(std::io::Error::other)?;
        for key in keys {
            connection.call(&["ASKING"]).await?;
            connection.call(&[b"DEL", &key[..]]).await?;
        }
        Ok::<_, std::io::Error>(())
    };
    if let Err(error) = attempt.await {
        tracing::warn!(target = %target.address, ?error, "copies of a failed MIGRATE's keys may remain");
    }
}

async fn connect(target: &Target, access: &Access, timeout: Duration) -> Result<ControlConnection, String> {
    let idle = with_idle_links(|links| links.extract_if(.., |link| link.target == *target).next());
    if let Some(IdleLink { mut connection, .. }) = idle.filter(|link| link.connection.is_reusable()) {
        connection.patience = timeout;
        return Ok(connection);
    }
    let mut connection =
        ControlConnection::open(&target.address, access, timeout).await.map_err(|_| CANNOT_CONNECT)?;
    // Keys are sent only once these have succeeded, or they would land in the wrong database.
    let login = (!target.login.is_empty()).then(|| [&[b"AUTH".to_vec()], &target.login[..]].concat());
    let select = (target.db != 0).then(|| vec![b"SELECT".to_vec(), target.db.to_string().into_bytes()]);
    for args in login.into_iter().chain(select) {
        let mut request = Vec::new();
        encode::request(&mut request, &args);
        connection.send(&request).await.map_err(|_| CANNOT_WRITE)?;
        if let Some(refusal) = receive_refusal(&mut connection).await? {
            return Err(refusal);
        }
    }
    Ok(connection)
}

/// Only an OK counts as acceptance: the source forgets a key on the strength of it.
async fn receive_refusal(connection: &mut ControlConnection) -> Result<Option<String>, &'static str> {
    match connection.receive().await {
        Ok(Frame::SimpleString(status)) if status == b"OK" => Ok(None),
        Ok(Frame::Error(message)) => Ok(Some(format!("ERR Target instance replied with error: {message}"))),
        _ => Err(CANNOT_READ),
    }
}
