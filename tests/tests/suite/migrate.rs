//! MIGRATE, against real targets and against one that a test plays.

use std::net::TcpListener;

use slotwise_common::slot::Slot;
use slotwise_tests::{Client, Cluster, Kind, Ports, Server, on_both_kinds, wait_until};

on_both_kinds! {
    fn what_a_timed_out_migrate_sent_never_reaches_a_client(kind) {
        let cluster = Cluster::start(&[Kind::Slotwise, kind], "");
        let (slot, mut source) = (Slot::of_key(b"b"), cluster.nodes[0].client());
        source.ok("MSET {b}kept old {b}deleted old");
        cluster.open_migration(slot, 0, 1);
        cluster.nodes[1].process.freeze();
        let migrate = format!("MIGRATE 127.0.0.1 {} \"\" 0 1000 KEYS {{b}}kept {{b}}deleted", cluster.nodes[1].port);
        assert!(source.call(&migrate).to_string().starts_with("-IOERR error or timeout reading"));

        // The source still serves the keys, but neither sends them again nor sends clients after them.
        assert_eq!(source.pipeline("SET {b}kept new\nDEL {b}deleted"), "[OK, 1]");
        assert!(source.call("GET {b}deleted").to_string().starts_with("-TRYAGAIN"));
        assert!(source.call(&migrate).to_string().starts_with("-IOERR an earlier MIGRATE"));
        assert_eq!(source.call(&format!("CLUSTER GETKEYSINSLOT {slot} 10")), "[{b}kept, {b}deleted]");

        cluster.nodes[1].process.signal(rustix::process::Signal::CONT);
        wait_until("the doubt to end", || source.call("GET {b}deleted").to_string().starts_with("-ASK"));
        cluster.finish_migration(slot, 0, 1);
        assert_eq!(cluster.nodes[1].client().call("MGET {b}kept {b}deleted"), "[new, (nil)]");
    }

    fn the_furthest_deadline_survives_the_trip(kind) {
        let [source, target] = [Kind::Slotwise, kind].map(|kind| Server::owning_all_slots(kind, ""));
        source.client().ok(&format!("SET k v PXAT {}", i64::MAX));
        let replies = source.client().pipeline(&format!("MIGRATE 127.0.0.1 {} k 0 60000\nINFO stats", target.port)).to_string();
        assert!(replies.starts_with("[OK, ") && replies.contains("migrate_cached_sockets:1"), "{replies}");
        assert!(target.client().call("PEXPIRETIME k").integer() > i64::MAX / 2);
    }

    fn options_and_refusals(kind) {
        let [source, target] = [Kind::Slotwise, kind].map(|kind| Server::owning_all_slots(kind, ""));
        let (mut from, mut to) = (source.client(), target.client());
        let migrate = |rest: &str| format!("MIGRATE 127.0.0.1 {} {rest}", target.port);
        from.pipeline("SET {k}1 one PX 900000\nSET {k}2 two\nSET {k}3 three");
        assert_eq!(from.call(&migrate("{k}none 0 60000")), "NOKEY");
        from.ok(&migrate("{k}1 0 60000 COPY"));
        assert!((1..=900_000).contains(&to.call("PTTL {k}1").integer()));

        // A key that the target refuses stays, and the others go.
        let busy = "-ERR Target instance replied with error: BUSYKEY Target key name already exists.";
        assert_eq!(from.call(&migrate("\"\" 0 60000 KEYS {k}1 {k}2 {k}2 {k}none")), busy);
        assert_eq!(from.call("MGET {k}1 {k}2"), "[one, (nil)]");
        from.ok(&migrate("{k}1 0 60000 REPLACE AUTH2 default any"));
        assert_eq!(to.call("MGET {k}1 {k}2"), "[one, two]");

        assert!(from.call(&migrate("{k}3 99 60000")).to_string().ends_with("DB index is out of range"));
        assert!(from.call(&migrate("{k}3 0 60000 AUTH secret")).to_string().contains("without any password configured"));
        assert!(from.call(&migrate("{k}3 0 60000 KEYS {k}3")).to_string().contains("must be set to the empty string"));
        assert_eq!(to.call("EXISTS {k}3"), 0);
        from.ok(&migrate("{k}3 5 60000"));
        assert_eq!(to.pipeline("SELECT 5\nGET {k}3"), "[OK, three]");
        assert_eq!(from.call("DBSIZE"), 0);
        assert_eq!(source.metric("slotwise_node_keys_migrated_total{direction=\"out\"}"), 4.0);
    }
}

/// A source whose key `{k}1` has been sent to a target that has not answered.
struct Flight {
    source: Server,
    mover: Client,
    target: Client,
    _listener: (TcpListener, Ports),
}

impl Flight {
    fn start(timeout_millis: u32) -> Self {
        let (source, ports) = (Server::owning_all_slots(Kind::Slotwise, "--threads 1"), Ports::reserve());
        let (listener, mut mover) = (ports.listen(), source.client());
        mover.ok("MSET {k}1 10 {k}2 20");
        mover.send(&format!("MIGRATE 127.0.0.1 {} {{k}}1 0 {timeout_millis}", ports.first));
        let mut target = Client::over(listener.accept().unwrap().0);
        assert!(target.receive().to_string().starts_with("[RESTORE-ASKING, {k}1, 0, "));
        Self { source, mover, target, _listener: (listener, ports) }
    }

    /// A client whose `request` has reached the node and is waiting there.
    fn waiting(&self, request: &str) -> Client {
        let mut client = self.source.client();
        client.send(&format!("PING\n{request}"));
        assert_eq!(client.receive(), "PONG");
        assert_eq!(self.source.client().call("GET {k}2"), "20", "other keys of the slot are served");
        client
    }
}

#[test]
fn a_write_to_a_key_in_flight_runs_after_it_has_left() {
    let mut flight = Flight::start(90_000);
    let mut writer = flight.waiting("INCR {k}1");
    flight.target.send_raw(b"+OK\r\n");
    assert_eq!(flight.mover.receive(), "OK");
    // Had it run on the old value, the reply would be 11 and the write would be gone.
    assert_eq!(writer.receive(), 1);
    assert_eq!(writer.call("GET {k}1"), "1");
}

#[test]
fn a_failed_flight_keeps_the_key() {
    for (answer, error) in [
        (&b"-OOM full\r\n"[..], "-ERR Target instance replied with error: OOM full"),
        (b"", "-IOERR"),
        (b":1\r\n", "-IOERR"),
    ] {
        let mut flight = Flight::start(90_000);
        let mut writer = flight.waiting("MULTI\nINCR {k}1\nEXEC");
        flight.target.send_raw(answer);
        flight.target.socket.shutdown(std::net::Shutdown::Both).unwrap();
        assert!(flight.mover.receive().to_string().starts_with(error));
        assert_eq!(writer.receive_many(3), "[OK, QUEUED, [11]]");
    }
    let mut flight = Flight::start(1000);
    assert_eq!(flight.mover.receive(), "-IOERR error or timeout reading to target instance");
    assert_eq!(flight.mover.call("GET {k}1"), "10");
}

#[test]
fn a_flight_ends_even_if_its_client_has_left() {
    let mut flight = Flight::start(90_000);
    flight.mover.socket.shutdown(std::net::Shutdown::Both).unwrap();
    let mut reader = flight.waiting("EXISTS {k}1");
    flight.target.send_raw(b"+OK\r\n");
    assert_eq!(reader.receive(), 0);
}

#[test]
fn a_leftover_import_does_not_take_a_slot_from_its_real_target() {
    let cluster = Cluster::start(&[Kind::Slotwise; 3], "");
    let nodes = &cluster.nodes;
    for key in (0..)
        .map(|number| format!("k{number}"))
        .filter(|key| Slot::of_key(key.as_bytes()).number() < 5000)
        .take(8)
    {
        let slot = Slot::of_key(key.as_bytes());
        nodes[0].client().ok(&format!("SET {key} v"));
        nodes[2].client().ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", nodes[0].id()));
        cluster.open_migration(slot, 0, 1);
        cluster.migrate_keys(0, 1, &key);
        nodes[0].client().ok(&format!("CLUSTER SETSLOT {slot} NODE {}", nodes[1].id()));
        let redirect = format!("-MOVED {slot} {}", nodes[1].address());
        wait_until("the third node to hear", || nodes[2].client().call(&format!("GET {key}")) == redirect);
        assert_eq!(nodes[1].client().call(&format!("GET {key}")), "v");
    }
}
