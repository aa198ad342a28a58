//! Nodes that a test plays itself, to force what real ones do only by bad luck.

use std::net::{Shutdown, TcpStream};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};

use slotwise_common::resp::encode;
use slotwise_tests::{Client, PATIENCE, Ports, Server, wait_until};

use super::rig::slot;

/// A request that a scripted node has received and has yet to answer.
pub struct Received(TcpStream);

impl Received {
    pub fn reply(mut self, reply: &str) {
        std::io::Write::write_all(&mut self.0, format!("{reply}\r\n").as_bytes()).unwrap();
    }

    pub fn hang_up(self) {
        self.0.shutdown(Shutdown::Both).unwrap();
    }
}

/// It answers discovery and handshakes by itself, and hands every other request to the test.
pub struct ScriptedNode {
    ports: Ports,
    requests: Receiver<(String, Received)>,
    view: Arc<Mutex<Option<String>>>,
}

impl ScriptedNode {
    fn start() -> Self {
        let (ports, (sender, requests), view) =
            (Ports::reserve(), channel(), Arc::new(Mutex::new(Some(String::new()))));
        let (listener, shown) = (ports.listen(), Arc::clone(&view));
        std::thread::spawn(move || {
            for socket in listener.incoming().take_while(|_| shown.lock().unwrap().is_some()) {
                let (sender, shown) = (sender.clone(), Arc::clone(&shown));
                std::thread::spawn(move || serve(Client::over(socket.unwrap()), &sender, &shown));
            }
        });
        Self { ports, requests, view }
    }

    pub fn port(&self) -> u16 {
        self.ports.first
    }

    /// The next request has to be this one.
    #[track_caller]
    pub fn expect(&self, request: &str) -> Received {
        let (text, received) = self.requests.recv_timeout(PATIENCE).expect(request);
        assert_eq!(text, request);
        received
    }

    pub fn pending(&self) -> Option<Received> {
        self.requests.try_recv().ok().map(|(_, received)| received)
    }

    /// A redirect to this node for the slot of `key`.
    pub fn redirect(&self, kind: &str, key: &str) -> String {
        format!("-{kind} {} 127.0.0.1:{}", slot(key), self.port())
    }
}

impl Drop for ScriptedNode {
    fn drop(&mut self) {
        *self.view.lock().unwrap() = None;
        let _ = TcpStream::connect(("127.0.0.1", self.port()));
    }
}

fn serve(mut peer: Client, requests: &Sender<(String, Received)>, view: &Mutex<Option<String>>) {
    peer.socket.set_read_timeout(None).unwrap();
    while let Some(request) = peer.try_receive() {
        let text = request.items().iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
        match text.as_str() {
            "CLUSTER NODES" => peer.send_raw(&encode::frame(|out| {
                encode::bulk(out, view.lock().unwrap().clone().unwrap_or_default())
            })),
            "CLIENT ID" => peer.send_raw(b":1\r\n"),
            "SPAN HELLO" => peer.send_raw(b"-ERR unknown command\r\n"),
            _ => drop(requests.send((text, Received(peer.socket.try_clone().unwrap())))),
        }
    }
}

/// Node `a` owns the keys `{b}...` and `{c}...`, and node `b` the keys `{a}...`.
pub struct Stage {
    pub proxy: Server,
    pub a: ScriptedNode,
    pub b: ScriptedNode,
}

impl Stage {
    /// Returns once the proxy has seen both nodes serve, so that it pipelines freely.
    pub fn start(proxy_flags: &str) -> Self {
        let (a, b) = (ScriptedNode::start(), ScriptedNode::start());
        Self::show(&a, &b, ["0-9999", "10000-16383"]);
        let proxy = Server::proxy(a.port(), &format!("--threads 1 {proxy_flags}"));
        wait_until("the proxy to know all slots", || {
            proxy.metric("slotwise_proxy_slots{state=\"unassigned\"}") == 0.0
        });
        let mut client = proxy.client();
        for (node, request) in [(&a, "GET {b}"), (&b, "GET {a}")] {
            client.send(request);
            node.expect(request).reply("+warm");
            assert_eq!(client.receive(), "warm");
        }
        Self { proxy, a, b }
    }

    /// Both nodes say from now on that `b` owns the keys `{b}...`.
    pub fn hand_over(&self) {
        assert_eq!(slot("b").number(), 3300);
        Self::show(&self.a, &self.b, ["0-3299 3301-9999", "3300 10000-16383"]);
    }

    /// The next request at `b`, while `a` redirects whatever it gets there. A refresh can put the proxy's
    /// map back to `a` for as long as the nodes' views say so.
    #[track_caller]
    pub fn expect_at_b_after_redirects(&self, request: &str) -> Received {
        let (text, received) = slotwise_tests::wait_for(request, || {
            self.a.pending().into_iter().for_each(|received| received.reply(&self.b.redirect("MOVED", "b")));
            self.b.requests.try_recv().ok()
        });
        assert_eq!(text, request);
        received
    }

    fn show(a: &ScriptedNode, b: &ScriptedNode, slots: [&str; 2]) {
        for viewer in [a, b] {
            let line = |(node, slots): (&ScriptedNode, &str)| {
                let myself = if node.port() == viewer.port() { "myself," } else { "" };
                format!("{0} 127.0.0.1:{0}@1 {myself}master - 0 0 {0} connected {slots}\n", node.port())
            };
            *viewer.view.lock().unwrap() = Some([a, b].into_iter().zip(slots).map(line).collect());
        }
    }
}
