//! CLIENT's subcommands.

use slotwise_tests::{Client, Cluster, Server, on_both_kinds, wait_until};

use super::{number, wait_for_field};

/// The values of some fields in a client's line of CLIENT LIST.
fn listed(admin: &mut Client, id: i64, names: &str) -> String {
    let line = admin.call(&format!("CLIENT LIST ID {id}")).to_string();
    let value = |name| line.split_whitespace().find_map(|field| field.strip_prefix(name)?.strip_prefix('='));
    names.split(' ').map(|name| value(name).unwrap_or("?")).collect::<Vec<_>>().join(" ")
}

fn connect(server: &Server) -> (Client, i64) {
    let mut client = server.client();
    let id = client.call("CLIENT ID").integer();
    (client, id)
}

on_both_kinds! {
    fn the_list_shows_the_state_of_other_clients(kind) {
        let server = Server::owning_all_slots(kind, "");
        let (mut admin, (mut client, id)) = (server.client(), connect(&server));
        client.pipeline("CLIENT SETNAME one\nCLIENT SETINFO LIB-NAME lib\nSELECT 3\nWATCH a\nMULTI\nGET a");
        assert_eq!(listed(&mut admin, id, "name lib-name db flags multi watch cmd"), "one lib 3 x 1 1 get");
        assert_eq!(listed(&mut admin, id, "addr"), client.socket.local_addr().unwrap().to_string());
        assert_eq!(number(&mut admin, "watching_clients"), 1);

        client.pipeline("DISCARD\nHELLO 3\nSUBSCRIBE a\nPSUBSCRIBE b\nCLIENT NO-TOUCH ON");
        assert_eq!(listed(&mut admin, id, "flags sub psub ssub resp"), "PT 1 1 0 3");
        assert_eq!(admin.call("CLIENT LIST TYPE pubsub").to_string().lines().count(), 1);
        assert_eq!(admin.call("CLIENT LIST TYPE replica"), "");
        assert_eq!(admin.call("CLIENT LIST TYPE other"), "-ERR Unknown client type 'other'");

        client.send("RESET\nBLPOP list 0");
        wait_for_field(&mut admin, "blocked_clients", 1);
        assert_eq!(listed(&mut admin, id, "flags cmd db resp"), "b blpop 0 2");
        assert!(admin.call("CLIENT INFO").to_string().contains(" cmd=client|info "));
    }

    fn kill_closes_the_clients_that_match(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut admin = server.client();
        let [(mut blocked, id), (mut by_address, _), (mut subscriber, _)] = [(); 3].map(|()| connect(&server));
        blocked.send("BLPOP list 0");
        subscriber.call("SUBSCRIBE a");
        wait_for_field(&mut admin, "blocked_clients", 1);

        assert_eq!(admin.call(&format!("CLIENT KILL ID {id} TYPE pubsub")), 0);
        let kill = format!("CLIENT KILL ID {id}");
        assert_eq!(admin.pipeline(&format!("{kill}\nRPUSH list x\nLLEN list\n{kill}")), "[1, 1, 1, 0]");
        admin.ok(&format!("CLIENT KILL {}", by_address.socket.local_addr().unwrap()));
        assert_eq!(admin.call("CLIENT KILL TYPE pubsub USER default"), 1);
        assert_eq!([blocked.try_receive(), by_address.try_receive(), subscriber.try_receive()], [None, None, None]);
        assert_eq!(admin.call("PUBLISH a x"), 0);

        assert_eq!(admin.call("CLIENT KILL 127.0.0.1:1"), "-ERR No such client");
        assert_eq!(admin.call("CLIENT KILL ID 0"), "-ERR client-id should be greater than 0");
        wait_for_field(&mut admin, "connected_clients", 1);
        assert_eq!(admin.call(&format!("CLIENT KILL LADDR {}", server.address())), 0);
        assert_eq!(admin.call(&format!("CLIENT KILL LADDR {} SKIPME no", server.address())), 1);
        assert_eq!(admin.try_receive(), None);
    }

    fn unblock_ends_a_wait_for_a_key(kind) {
        let server = Server::owning_all_slots(kind, "");
        let (mut admin, (mut client, id)) = (server.client(), connect(&server));
        for (reason, reply) in [("TIMEOUT", "(nil)"), ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK")] {
            client.send("BLPOP list 0\nPING");
            wait_for_field(&mut admin, "blocked_clients", 1);
            let unblock = format!("CLIENT UNBLOCK {id} {reason}");
            assert_eq!(admin.pipeline(&format!("{unblock}\n{unblock}\nRPUSH list x\nLPOP list")), "[1, 0, 1, x]");
            assert_eq!(client.receive_many(2), format!("[{reply}, PONG]"));
        }
    }

    fn blocked_clients_hear_that_the_cluster_is_down(kind) {
        let cluster = Cluster::start(&[kind], "");
        let (mut admin, mut client) = (cluster.nodes[0].client(), cluster.nodes[0].client());
        client.send("BLPOP list 0");
        wait_for_field(&mut admin, "blocked_clients", 1);
        admin.ok("CLUSTER DELSLOTS 0");
        assert_eq!(client.receive(), "-CLUSTERDOWN The cluster is down");
    }

    fn a_pause_holds_writes_back_until_it_is_lifted(kind) {
        let server = Server::owning_all_slots(kind, "");
        let [mut admin, mut writer, mut publisher, mut transaction, mut leaver] = [(); 5].map(|()| server.client());
        transaction.pipeline("MULTI\nINCR other");
        admin.ok("CLIENT PAUSE 1000000 WRITE");
        admin.ok("CLIENT PAUSE 1 WRITE");
        writer.send("INCR a\nGET a");
        publisher.send("PUBLISH a b");
        transaction.send("EXEC");
        leaver.send("SET left 1");
        wait_for_field(&mut admin, "blocked_clients", 4);
        drop(leaver);
        wait_for_field(&mut admin, "blocked_clients", 3);
        assert_eq!(admin.pipeline("DBSIZE\nMULTI\nGET a\nEXEC"), "[0, OK, QUEUED, [(nil)]]");
        admin.ok("CLIENT UNPAUSE");
        assert_eq!(writer.receive_many(2), "[1, 1]");
        assert_eq!(publisher.receive(), 0);
        assert_eq!(transaction.receive(), "[1]");
        assert_eq!(admin.call("EXISTS left"), 0);
    }

    fn a_pause_of_everything_ends_by_itself(kind) {
        let server = Server::node(kind, "");
        let replies = server.client().pipeline("TIME\nCLIENT PAUSE 200\nTIME");
        let micros = |index: usize| replies.items()[index].items().iter().fold(0, |sum, part| sum * 1_000_000 + part.integer());
        assert!(micros(2) - micros(0) >= 190_000);
    }

    fn replies_can_be_turned_off_and_skipped(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        client.send("CLIENT REPLY OFF\nINCR a\nNONSENSE\nCLIENT REPLY SKIP\nBLPOP none 0.01\nINCR a\nCLIENT REPLY ON");
        client.send("CLIENT REPLY SKIP\nINCR a\nINCR a\nCLIENT REPLY OFF\nSUBSCRIBE news\nGET a\nPING");
        assert_eq!(client.receive_many(3), "[OK, 4, [subscribe, news, 1]]");
        server.client().call("PUBLISH news hello");
        assert_eq!(client.receive(), "[message, news, hello]");
        assert_eq!(client.pipeline("RESET\nPING"), "[RESET, PONG]");
    }

    fn no_touch_leaves_a_key_idle(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        client.ok("SET a 1");
        let dump = client.call("DUMP a");
        client.call_args(&[b"RESTORE", &b"b"[..], b"0", dump.bytes(), b"IDLETIME", b"5000"]);
        client.pipeline("CLIENT NO-TOUCH ON\nGET b");
        client.call("GET b");
        assert!(client.call("OBJECT IDLETIME b").integer() >= 5000);
        client.call("TOUCH b");
        assert!(client.call("OBJECT IDLETIME b").integer() < 1000);
    }

    fn only_idle_clients_time_out(kind) {
        let server = Server::owning_all_slots(kind, "");
        let [mut admin, mut blocked, mut subscriber, mut monitor] = [(); 4].map(|()| server.client());
        blocked.send("BLPOP list 0");
        subscriber.call("SUBSCRIBE a");
        monitor.ok("MONITOR");
        wait_for_field(&mut admin, "blocked_clients", 1);
        let (mut idle, id) = connect(&server);
        admin.ok("CONFIG SET timeout 2");
        wait_until("the idle client to go", || listed(&mut admin, id, "id") == "?");
        admin.ok("CONFIG SET timeout 0");
        assert_eq!(idle.try_receive(), None);
        assert_eq!(number(&mut admin, "connected_clients"), 4);
    }
}
