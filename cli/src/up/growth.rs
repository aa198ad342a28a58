//! How `slotwise cluster grow` has a running `up` start more nodes: by a socket in its folder.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use slotwise_common::address::Address;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

fn path(dir: &Path) -> PathBuf {
    dir.join("up.sock")
}

/// Each shard's nodes, its founder first, once there are at least so many shards.
pub(crate) async fn ask_for_shards(dir: &Path, shards: u16) -> io::Result<Vec<Vec<Address>>> {
    let (mut socket, mut answer) = (UnixStream::connect(path(dir)).await?, String::new());
    socket.write_u16(shards).await?;
    socket.read_to_string(&mut answer).await?;
    let shards: Result<Vec<_>, _> =
        answer.lines().map(|line| line.split(' ').map(str::parse).collect()).collect();
    shards.ok().filter(|shards| !shards.is_empty()).ok_or_else(|| io::Error::other(answer))
}

pub(super) struct Requests(io::Result<UnixListener>);

pub(super) struct Request {
    pub(super) shards: usize,
    socket: UnixStream,
}

impl Requests {
    /// The nodes have locked their folders, so a socket that is there is from an earlier run.
    pub(super) fn listen(dir: &Path) -> Self {
        let _ = std::fs::remove_file(path(dir));
        Self(UnixListener::bind(path(dir)))
    }

    /// It never comes if the folder cannot hold a socket, which only `grow` needs.
    pub(super) async fn next(&self) -> Request {
        while let Ok(listener) = &self.0
            && let Ok((mut socket, _)) = listener.accept().await
        {
            if let Ok(Ok(shards)) = timeout(REQUEST_TIMEOUT, socket.read_u16()).await {
                return Request { shards: shards.into(), socket };
            }
        }
        std::future::pending().await
    }
}

impl Request {
    pub(super) async fn answer(mut self, shards: Result<Vec<Vec<Address>>, String>) {
        let line =
            |shard: &Vec<Address>| shard.iter().map(Address::to_string).collect::<Vec<_>>().join(" ") + "\n";
        let text = shards.map_or_else(|failure| failure, |shards| shards.iter().map(line).collect());
        let _ = timeout(REQUEST_TIMEOUT, self.socket.write_all(text.as_bytes())).await;
    }
}
