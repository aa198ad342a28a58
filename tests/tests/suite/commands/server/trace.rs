//! MONITOR and SLOWLOG.

use slotwise_tests::{Server, on_both_kinds};

on_both_kinds! {
    fn a_monitor_sees_commands_without_their_secrets(kind) {
        let server = Server::owning_all_slots(kind, "");
        let [mut monitor, mut client] = [(); 2].map(|()| server.client());
        monitor.ok("MONITOR");
        client.pipeline(
            "SELECT 2\nSET a \"x\\r\\n\\xff\\\"\"\nCONFIG GET port\nGET\nAUTH user secret\nHELLO 2 AUTH user secret\n\
             MIGRATE 127.0.0.1 1 missing 0 1 AUTH secret\nMULTI\nGET a\nEXEC",
        );
        for expected in [
            r#""SELECT" "2""#,
            r#""SET" "a" "x\r\n\xff\"""#,
            r#""AUTH" "(redacted)" "(redacted)""#,
            r#""HELLO" "2" "AUTH" "(redacted)" "(redacted)""#,
            r#""MIGRATE" "127.0.0.1" "1" "missing" "0" "1" "AUTH" "(redacted)""#,
            r#""MULTI""#,
            r#""GET" "a""#,
            r#""EXEC""#,
        ] {
            let line = monitor.receive().to_string();
            let (time, rest) = line.split_once(' ').unwrap();
            assert!(time.parse::<f64>().unwrap() > 1e9);
            assert_eq!(rest, format!("[2 {}] {expected}", client.socket.local_addr().unwrap()));
        }
        assert_eq!(monitor.call("GET a"), "-ERR Replica can't interact with the keyspace");
        assert_eq!(monitor.call("RESET"), "RESET");
        client.call("PING");
        assert_eq!(monitor.call("GET a"), "(nil)");
    }

    fn the_slow_log_keeps_the_latest_commands_shortened(kind) {
        let server = Server::owning_all_slots(kind, "--slowlog-log-slower-than 0 --slowlog-max-len 4");
        let mut client = server.client();
        client.pipeline("CLIENT SETNAME slow\nAUTH user secret\nMULTI\nGET a\nEXEC");
        client.call(&format!("EXISTS {{a}}{} {}", "x".repeat(130), "a ".repeat(40)));
        let log = client.call("SLOWLOG GET -1");
        let commands: Vec<_> = log.items().iter().map(|entry| entry.items()[3].to_string()).collect();
        let long = format!("[EXISTS, {{a}}{}... (5 more bytes), {}... (11 more arguments)]", "x".repeat(125), "a, ".repeat(29));
        assert_eq!(commands, [&long, "[GET, a]", "[MULTI]", "[AUTH, (redacted), (redacted)]"]);
        let [newest, older] = [0, 1].map(|index| log.items()[index].items());
        assert_eq!(newest[0].integer(), older[0].integer() + 1);
        assert_eq!(newest[4], client.socket.local_addr().unwrap().to_string());
        assert_eq!(newest[5], "slow");
        assert_eq!(client.call("SLOWLOG GET 1").items().len(), 1);
        assert_eq!(client.call("SLOWLOG LEN"), 4);
        client.ok("CONFIG SET slowlog-log-slower-than -1");
        assert_eq!(client.pipeline("SLOWLOG RESET\nPING\nSLOWLOG LEN"), "[OK, PONG, 0]");
    }
}
