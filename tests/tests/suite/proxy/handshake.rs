//! What clients do as they connect, and what they may ask about their connection.

use slotwise_tests::{Kind, Value, on_all_kinds, wait_until};

use super::rig::{Rig, slot};

on_all_kinds! {
    fn it_looks_like_a_standalone_server_in_the_middle_of_a_migration(kind) {
        let rig = Rig::start(kind);
        let mut client = rig.client();
        assert_eq!(client.pipeline("HSET b f v\nSET c 1 EX 1000"), "[1, OK]");
        rig.cluster.open_migration(slot("b"), 0, 1);
        rig.cluster.migrate_keys(0, 1, "b");

        let id = client.call("CLIENT ID");
        let hello = format!("[server, redis, version, 7.2.4, proto, 3, id, {id}, mode, standalone, role, master, modules, []]");
        assert_eq!(client.call("HELLO 3 AUTH default any SETNAME app"), hello);
        assert!(matches!(client.call("HGETALL b"), Value::Aggregate(b'%', _)));
        assert_eq!(client.call("MGET none c").items()[0], Value::Null(b'_'));
        client.ok("CLIENT SETINFO LIB-NAME lib");
        let about = client.call("CLIENT INFO").to_string();
        assert!(about.contains(" name=app ") && about.contains(" resp=3 lib-name=lib "), "{about}");
        assert!(client.call("AUTH secret").to_string().contains("without any password configured"));

        assert_eq!(client.pipeline("RESET\nCLIENT GETNAME\nROLE"), "[RESET, (nil), [master, 0, []]]");
        assert!(matches!(client.call("HGETALL b"), Value::Aggregate(b'*', _)));
        for (field, value) in [("redis_mode", "standalone"), ("role", "master"), ("cluster_enabled", "0"), ("db0", "keys=2,expires=1,avg_ttl=0")] {
            assert_eq!(client.field("INFO", field), value);
        }
        let memory = |client: &mut slotwise_tests::Client| client.field("INFO memory", "used_memory").parse::<u64>().unwrap();
        assert!(memory(&mut client) > 2 * memory(&mut rig.cluster.nodes[2].client()));
        for probe in ["CLUSTER SLOTS", "CLUSTER NOSUCH", "READONLY"] {
            assert_eq!(client.call(probe), "-ERR This instance has cluster support disabled");
        }
        assert_eq!(client.call("NOSUCH a"), "-ERR unknown command 'NOSUCH', with args beginning with: 'a' ");
        assert!(client.call("MONITOR").to_string().starts_with("-ERR 'monitor' is not available through the proxy"));

        client.send_raw(b"HGET b f\r\n\r\nECHO 'in line'\nQUIT\r\nPING\r\n");
        assert_eq!(client.receive_many(3), "[v, in line, OK]");
        assert_eq!(client.try_receive(), None);
    }

    fn databases_are_kept_apart_or_refused(kind) {
        let rig = Rig::start(kind);
        let (mut client, mut other) = (rig.client(), rig.client());
        if kind == Kind::Redis {
            assert!(client.call("SELECT 3").to_string().contains("has no database 3"));
            return;
        }
        rig.cluster.open_migration(slot("b"), 0, 1);
        assert_eq!(client.pipeline("SET b zero\nSELECT 3\nSET b three\nGET b\nDBSIZE"), "[OK, OK, OK, three, 1]");
        assert_eq!(other.call("GET b"), "zero");
        assert_eq!(client.pipeline("SET a 1\nMOVE a 0\nSELECT 0\nINCR a"), "[OK, 1, OK, 2]");
        assert_eq!(client.pipeline("SELECT 16\nSELECT x"), "[-ERR DB index is out of range, -ERR value is not an integer or out of range]");
    }
}

#[test]
fn clients_are_listed_and_killed_across_workers() {
    let rig = Rig::start(Kind::Slotwise);
    let mut clients = [(); 4].map(|()| rig.client());
    let ids = clients.each_mut().map(|client| client.call("CLIENT ID").integer());
    let [admin, by_id, by_address, by_type] = &mut clients;
    by_type.call("SUBSCRIBE news");
    wait_until("only these to be listed", || {
        let list = admin.call("CLIENT LIST").to_string();
        list.lines().count() == 4 && ids.iter().all(|id| list.contains(&format!("id={id} ")))
    });
    assert_eq!(admin.call(&format!("CLIENT KILL ID {}", ids[1])), 1);
    admin.ok(&format!("CLIENT KILL {}", by_address.socket.local_addr().unwrap()));
    assert_eq!(admin.call("CLIENT KILL TYPE pubsub"), 1);
    assert_eq!([by_id, by_address, by_type].map(|client| client.try_receive()), [None, None, None]);
    assert_eq!(admin.call("CLIENT KILL 127.0.0.1:1"), "-ERR No such client");
    assert_eq!(admin.call("CLIENT KILL USER default SKIPME no"), 1);
    assert_eq!(admin.try_receive(), None);
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_pipe_loads_data_while_slots_move() {
    let rig = Rig::start(Kind::Slotwise);
    let input = rig.proxy.folder.path().join("input");
    std::fs::write(&input, "INCR a\r\nRPUSH b x\r\n".repeat(5000)).unwrap();
    let output = rig.while_moving(&[slot("a"), slot("b")], |_| {
        let mut command = std::process::Command::new("redis-cli");
        command
            .args(["-p", &rig.proxy.port.to_string(), "--pipe"])
            .stdin(std::fs::File::open(&input).unwrap())
            .output()
            .unwrap()
    });
    assert!(String::from_utf8_lossy(&output.stdout).contains("errors: 0, replies: 10000"), "{output:?}");
    assert_eq!(rig.client().pipeline("GET a\nLLEN b"), "[5000, 5000]");
}
