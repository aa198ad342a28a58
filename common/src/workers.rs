//! Worker threads, each with a single-threaded runtime and its own connections.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::Builder;
use tokio::sync::mpsc;

use crate::pacing::Pacer;
use crate::process::{Fatal, build_runtime};
use crate::socket::Socket;
use crate::tls::{self, Acceptor};

const LISTEN_BACKLOG: u32 = 4096;
/// Accepted connections that a worker has not picked up yet.
const HANDOVER_QUEUE: usize = 1024;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);
/// Finds peers that vanished without closing their connection.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new().with_time(Duration::from_secs(300));

/// Listens on a port. `setting` is what the user would change if the port is taken.
pub fn listen(ip: IpAddr, port: u16, setting: &str) -> Result<TcpListener, Fatal> {
    let address = SocketAddr::new(ip, port);
    let bound = if ip.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }.and_then(|socket| {
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(LISTEN_BACKLOG)
    });
    bound.map_err(Fatal::during(format!("cannot listen on {address} ({setting})")))
}

/// The next connection. Failures, such as having no file descriptor left, are logged and outlasted.
pub async fn accept(listener: &TcpListener) -> TcpStream {
    let mut logged = false;
    loop {
        match listener.accept().await {
            Ok((socket, _)) => return socket,
            Err(error) => {
                if !std::mem::replace(&mut logged, true) {
                    tracing::warn!(%error, "cannot accept connections for now");
                }
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

/// The ports for clients.
pub struct Doors {
    plain: Option<TcpListener>,
    secure: Option<(TcpListener, Acceptor)>,
}

impl Doors {
    /// A port of 0 is not opened.
    pub fn open(
        ip: IpAddr,
        port: u16,
        tls_port: u16,
        acceptor: impl FnOnce() -> Result<Acceptor, Fatal>,
    ) -> Result<Self, Fatal> {
        if port == 0 && tls_port == 0 {
            return Err(Fatal("neither port nor tls-port is set".to_owned()));
        }
        let secure = (tls_port != 0)
            .then(|| Ok::<_, Fatal>((listen(ip, tls_port, "tls-port")?, acceptor()?)))
            .transpose()?;
        Ok(Self { plain: (port != 0).then(|| listen(ip, port, "port")).transpose()?, secure })
    }

    async fn next(&self) -> (TcpStream, Option<Acceptor>) {
        let plain = async { Some(accept(self.plain.as_ref()?).await) };
        let secure = async { Some(accept(&self.secure.as_ref()?.0).await) };
        tokio::select! {
            Some(socket) = plain => (socket, None),
            Some(socket) = secure => (socket, self.secure.as_ref().map(|(_, acceptor)| acceptor.clone())),
        }
    }
}

/// A connection that has been dealt to a worker.
pub struct Arrival(std::net::TcpStream, Option<Acceptor>);

impl Arrival {
    /// `None` if it breaks, or its handshake fails.
    pub async fn open(self) -> Option<Socket> {
        let Self(socket, acceptor) = self;
        let opened = async {
            socket.set_nodelay(true).and_then(|()| SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE))?;
            tls::accept(acceptor.as_ref(), TcpStream::from_std(socket)?).await
        };
        opened
            .await
            .inspect_err(|error| tracing::debug!(%error, "a connection broke as it was accepted"))
            .ok()
    }
}

/// The connections dealt to one worker. They end when the process is stopping.
pub type Incoming = mpsc::Receiver<Arrival>;

/// The running worker threads.
pub struct Workers {
    queues: Vec<mpsc::Sender<Arrival>>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    /// Starts `count` threads, each of which runs `work` with its index until that returns.
    pub fn spawn<F: Future<Output = ()>>(
        count: usize,
        turn_interval: Duration,
        work: impl Fn(usize, Incoming) -> F + Send + Sync + 'static,
    ) -> Result<Self, Fatal> {
        let work = Arc::new(work);
        let mut workers = Self { queues: Vec::new(), threads: Vec::new() };
        for index in 0..count {
            let (queue, incoming) = mpsc::channel(HANDOVER_QUEUE);
            let (report, started) = std::sync::mpsc::sync_channel(1);
            let work = Arc::clone(&work);
            let thread = std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
                let (mut builder, pacer) =
                    (Builder::new_current_thread(), Mutex::new(Pacer::new(turn_interval)));
                match build_runtime(builder.on_thread_park(move || pacer.lock().end_turn())) {
                    Ok(runtime) => {
                        let _ = report.send(Ok(()));
                        runtime.block_on(async { work(index, incoming).await });
                        // A name lookup still under way must not hold up the exit.
                        runtime.shutdown_background();
                    }
                    Err(failure) => drop(report.send(Err(failure))),
                }
            });
            workers.threads.push(thread.map_err(Fatal::during("cannot start a worker (threads)"))?);
            started.recv().map_err(Fatal::during("a worker did not start"))??;
            workers.queues.push(queue);
        }
        Ok(workers)
    }

    /// Deals connections to the workers in turn. Returns only if a worker has died.
    pub async fn deal(&self, doors: Doors) -> Fatal {
        for queue in self.queues.iter().cycle() {
            let (socket, acceptor) = doors.next().await;
            if let Ok(socket) = socket.into_std()
                && queue.send(Arrival(socket, acceptor)).await.is_err()
            {
                break;
            }
        }
        Fatal("a worker thread has died".to_owned())
    }

    /// Tells the workers that no more connections will come, and waits until they have ended.
    pub async fn stop(self) {
        let Self { queues, threads } = self;
        drop(queues);
        let join_all = move || threads.into_iter().filter_map(|thread| thread.join().err()).count();
        if !matches!(tokio::task::spawn_blocking(join_all).await, Ok(0)) {
            tracing::error!("a worker thread panicked");
        }
    }
}
