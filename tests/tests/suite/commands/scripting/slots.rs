//! Which keys a script may use, and that it has them to itself.

use slotwise_common::slot::Slot;
use slotwise_tests::{Client, Cluster, Kind, Ports, Server, on_both_kinds};

use super::{assert_error, eval};

const NOT_LOCAL: &str = "Attempted to access a non local key";

on_both_kinds! {
    fn other_slots_are_open_by_flag_and_only_if_served_here(kind) {
        let cluster = Cluster::start(&[kind; 2], "");
        let mut client = cluster.nodes[0].client();
        let both = "redis.call('SET', 'b', 1) return redis.call('INCR', 'c')";
        assert_eq!(eval(&mut client, both), 1);
        assert_eq!(eval(&mut client, &format!("#!lua flags=allow-cross-slot-keys\n{both}")), 2);
        assert_error(eval(&mut client, &format!("#!lua\n{both}")), "do not hash to the same slot");
        assert_error(eval(&mut client, "#!lua flags=no-cluster\nreturn 1"), "'no-cluster' flag");
        assert_error(client.call("EVAL 'return 1' 1 a"), "-MOVED");
        assert_error(eval(&mut client, "return redis.call('GET', 'a')"), NOT_LOCAL);
        assert_error(eval(&mut client, "return redis.call('MGET', 'b', 'c')"), NOT_LOCAL);
    }
}

#[test]
fn scripts_that_lock_slots_in_opposite_orders_lose_nothing() {
    let server = Server::owning_all_slots(Kind::Slotwise, "--threads 3");
    let transfer = |from, to| {
        format!(
            "EVAL \"redis.call('SET', '{from}', (redis.call('GET', '{from}') or 0) - 1) \
             return redis.call('INCR', '{to}') + redis.call('GET', '{from}') <= 0\" 1 {from}\n"
        )
    };
    std::thread::scope(|scope| {
        for (request, reply) in
            [(transfer("a", "b"), Some(1)), (transfer("b", "a"), Some(1)), ("DECR a\n".to_owned(), None)]
        {
            let mut client = server.client();
            scope.spawn(move || {
                let replies = client.pipeline(&request.repeat(2000));
                assert!(
                    replies
                        .items()
                        .iter()
                        .all(|found| reply.map_or(!found.is_error(), |reply| *found == reply))
                );
            });
        }
    });
    assert_eq!(server.client().pipeline("GET a\nGET b"), "[-2000, 0]");
}

#[test]
fn in_a_migrating_slot_a_script_keeps_to_the_keys_that_are_on_its_side() {
    let cluster = Cluster::start(&[Kind::Slotwise; 2], "");
    let (mut source, mut target) = (cluster.nodes[0].client(), cluster.nodes[1].client());
    source.ok("MSET {b}here 1 {b}other 1 {b}gone 1");
    cluster.open_migration(Slot::of_key(b"b"), 0, 1);
    cluster.migrate_keys(0, 1, "{b}gone");
    let renew = |key, declared| {
        format!("EVAL \"redis.call('DEL', '{key}') return redis.call('INCRBY', '{key}', 5)\" 1 {declared}")
    };
    assert_eq!(source.call(&renew("{b}here", "{b}here")), 5);
    assert_eq!(source.call(&renew("{b}other", "{b}here")), 5);
    assert_error(source.call(&renew("{b}gone", "{b}here")), NOT_LOCAL);
    assert_error(source.call(&renew("{b}gone", "{b}gone")), "-ASK");
    let in_another_database = "EVAL \"redis.call('SELECT', 1) return redis.call('INCR', KEYS[1])\" 1 {b}here";
    assert_error(source.call(in_another_database), NOT_LOCAL);
    assert_eq!(source.call("DBSIZE"), 2);

    let mut asking = |request: String| target.pipeline(&format!("ASKING\n{request}")).items()[1].clone();
    assert_eq!(asking(renew("{b}gone", "{b}gone")), 5);
    assert_eq!(asking(renew("{b}new", "{b}new")), 5);
    assert_error(asking(renew("{b}here", "{b}gone")), NOT_LOCAL);
    assert_error(eval(&mut target, "redis.call('ASKING') return redis.call('GET', '{b}gone')"), NOT_LOCAL);
}

#[test]
fn a_key_in_flight_is_waited_for_if_declared_and_refused_if_not() {
    let (source, ports) = (Server::owning_all_slots(Kind::Slotwise, ""), Ports::reserve());
    let (listener, mut mover, mut client) = (ports.listen(), source.client(), source.client());
    mover.ok("SET k 10");
    mover.send(&format!("MIGRATE 127.0.0.1 {} k 0 90000", ports.first));
    let mut target = Client::over(listener.accept().unwrap().0);
    target.receive();
    assert_error(eval(&mut client, "return redis.call('INCR', 'k')"), "moving to another node");
    assert_error(eval(&mut client, "return redis.call('FLUSHALL')"), "moving to another node");
    client.send("PING\nEVAL \"return redis.call('INCR', KEYS[1])\" 1 k");
    assert_eq!(client.receive(), "PONG");
    target.send_raw(b"+OK\r\n");
    assert_eq!(client.receive(), 1);
}
