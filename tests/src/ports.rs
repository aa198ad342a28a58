//! Free ports, which no other test on the machine can be given at the same time.

use std::fs::File;
use std::net::TcpListener;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

/// With the bus 10,000 higher, all stay below the ports that the system gives to outgoing connections.
const FIRST: u16 = 12_000;
const BLOCKS: u16 = 500;
const BUS_OFFSET: u16 = 10_000;

/// Binds without listening, so that a copy of the socket in a child being spawned is in nobody's way.
fn is_free(port: u16) -> bool {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], port)).into()).is_ok()
}

/// A block of consecutive ports, and their bus ports, held for as long as this lives.
pub struct Ports {
    pub first: u16,
    _claim: File,
}

impl Ports {
    pub const LEN: u16 = 16;

    pub fn reserve() -> Self {
        // In turn, so that a port is not given out again while a dead node's peers are still dialling it.
        static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| AtomicU16::new(fastrand::u16(..BLOCKS)));
        let folder = std::env::temp_dir().join("slotwise-test-ports");
        std::fs::create_dir_all(&folder).unwrap();
        crate::wait_for("a block of free ports", || {
            let first = FIRST + NEXT.fetch_add(1, Relaxed) % BLOCKS * Self::LEN;
            let claim = File::create(folder.join(first.to_string())).unwrap();
            claim.try_lock().ok()?;
            (first..first + Self::LEN)
                .all(|port| is_free(port) && is_free(port + BUS_OFFSET))
                .then_some(Self { first, _claim: claim })
        })
    }

    /// Listens on the first port, for a test that plays a server.
    pub fn listen(&self) -> TcpListener {
        TcpListener::bind(("127.0.0.1", self.first)).unwrap()
    }
}
