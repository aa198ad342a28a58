//! Scripts and functions.

use slotwise_tests::{Kind, Server, on_all_kinds, wait_until};

use super::rig::{Rig, slot};

const LIBRARY: &str = r##""#!lua name=lib\nredis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)""##;

on_all_kinds! {
    fn what_was_loaded_once_runs_on_a_node_that_joins_later(kind) {
        let mut rig = Rig::start(kind);
        let mut client = rig.client();
        let sha = client.call(r#"SCRIPT LOAD "return redis.call('INCR', KEYS[1])""#);
        assert_eq!(client.call(&format!("FUNCTION LOAD {LIBRARY}")), "lib");
        assert_eq!(client.call("EVAL 'return 7' 1 a"), 7);
        let by_eval = "59b6ab2fbe0ee4b25733de0f62e6cda4899ef8e9";
        assert_eq!(client.pipeline(&format!("EVALSHA {sha} 1 c\nFCALL bump 1 c\nEVALSHA {by_eval} 1 c")), "[1, 2, 7]");

        let late = Server::node(kind, "");
        late.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", rig.cluster.nodes[0].port));
        rig.cluster.nodes.push(late);
        rig.cluster.wait_until_agreed();
        rig.cluster.open_migration(slot("b"), 0, 3);
        assert_eq!(client.pipeline(&format!("MULTI\nEVALSHA {sha} 1 b\nEXEC\nFCALL bump 1 b\nINCR b")), "[OK, QUEUED, [1], 2, 3]");
        rig.cluster.finish_migration(slot("b"), 0, 3);

        rig.cluster.nodes[3].client().ok("SCRIPT FLUSH");
        assert_eq!(client.pipeline(&format!("EVALSHA {sha} 1 {{b}}2\n").repeat(3)), "[1, 2, 3]");
        if kind != Kind::Redis {
            rig.cluster.nodes[3].client().ok("SCRIPT FLUSH");
            assert_eq!(rig.cluster.proxy("").client().call(&format!("EVALSHA {sha} 1 b")), 4);
        }

        assert_eq!(client.call(&format!("SCRIPT EXISTS {sha} {}", "0".repeat(40))), "[1, 0]");
        wait_until("the proxy to know the new node", || client.field("INFO", "shards") == "4");
        assert_eq!(client.pipeline("SCRIPT FLUSH\nFUNCTION DELETE lib\nFUNCTION LIST"), "[OK, OK, []]");
        assert!(client.call(&format!("EVALSHA {sha} 1 b")).to_string().starts_with("-NOSCRIPT"));
        assert_eq!(client.call("FCALL bump 1 b"), "-ERR Function not found");
    }

    fn a_runaway_script_is_killed_through_the_proxy(kind) {
        let rig = Rig::with_flags(kind, "--busy-reply-threshold 10", "--threads 1");
        let (mut runner, mut other) = (rig.client(), rig.client());
        assert!(other.call("SCRIPT KILL").to_string().starts_with("-NOTBUSY"));
        runner.send("EVAL 'while true do end' 1 b");
        wait_until("the script to be killed", || other.call("SCRIPT KILL") == "OK");
        assert!(runner.receive().to_string().contains("Script killed"));
    }
}

#[test]
fn a_scripts_own_error_is_not_taken_for_a_redirect() {
    let rig = Rig::start(Kind::Slotwise);
    let script = r#"EVAL "redis.call('INCR', KEYS[1]) return redis.error_reply('TRYAGAIN tomorrow')" 1 b"#;
    assert_eq!(rig.client().pipeline(&format!("{script}\nGET b")), "[-TRYAGAIN tomorrow, 1]");
}
