//! Stands between a target and everyone else, and stops the migration's stream when the source is in a chosen state.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use slotwise_tests::{Client, Ports, wait_until};

/// The source's state, and whether it is the target's answer that does not get through.
pub type Moment = (&'static str, bool);

struct Shared {
    source: u16,
    moment: Moment,
    is_holding: AtomicBool,
    is_cut: AtomicBool,
    is_over: AtomicBool,
}

pub struct Relay {
    pub ports: Ports,
    shared: Arc<Shared>,
}

impl Relay {
    pub fn start(source: u16, target: u16, moment: Moment) -> Self {
        let (ports, (is_holding, is_cut, is_over)) = (Ports::reserve(), Default::default());
        let (listener, shared) =
            (ports.listen(), Arc::new(Shared { source, moment, is_holding, is_cut, is_over }));
        let relay = Self { ports, shared: Arc::clone(&shared) };
        std::thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !shared.is_over.load(SeqCst)) {
                let Ok(far) = TcpStream::connect(("127.0.0.1", target)) else { continue };
                let is_stream = Arc::new(AtomicBool::new(false));
                for (from, to, is_answer) in [(&near, &far, false), (&far, &near, true)] {
                    let ([from, to], shared, is_stream) = (
                        [from, to].map(|socket| socket.try_clone().unwrap()),
                        Arc::clone(&shared),
                        Arc::clone(&is_stream),
                    );
                    std::thread::spawn(move || shared.pump(from, to, is_answer, &is_stream));
                }
            }
        });
        relay
    }

    pub fn wait_until_holding(&self) {
        wait_until(self.shared.moment.0, || self.shared.is_holding.load(SeqCst));
    }

    /// What it has held is lost.
    pub fn cut(&self) {
        self.shared.is_cut.store(true, SeqCst);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.cut();
        self.shared.is_over.store(true, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.ports.first));
    }
}

impl Shared {
    fn pump(&self, mut from: TcpStream, mut to: TcpStream, is_answer: bool, is_stream: &AtomicBool) {
        let mut buffer = vec![0; 64 * 1024];
        let _ = to.set_nodelay(true);
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            is_stream.fetch_or(buffer[..len].windows(8).any(|word| word == b"\nIMPORT\r"), SeqCst);
            if is_stream.load(SeqCst)
                && !self.is_holding.load(SeqCst)
                && is_answer == self.moment.1
                && self.has_come()
            {
                self.is_holding.store(true, SeqCst);
                wait_until("the cut", || self.is_cut.load(SeqCst));
                break;
            } else if to.write_all(&buffer[..len]).is_err() {
                break;
            }
        }
        [from, to].iter().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }

    fn has_come(&self) -> bool {
        *Client::connect(self.source).call("CLUSTER GETSLOTMIGRATIONS").items()[0].field("state")
            == self.moment.0
    }
}
