//! Many clients, greedy clients and broken ones.

use slotwise_common::resp::encode;
use slotwise_tests::{Client, Kind, Server, wait_until};

fn start(flags: &str) -> (Server, Server) {
    let node = Server::owning_all_slots(Kind::Slotwise, "");
    let proxy = Server::proxy(node.port, &format!("--threads 1 {flags}"));
    proxy.client().ok("SET warm up");
    (node, proxy)
}

fn resident_bytes(server: &Server) -> usize {
    let statm = std::fs::read_to_string(format!("/proc/{}/statm", server.process.id())).unwrap();
    statm.split(' ').nth(1).unwrap().parse::<usize>().unwrap() * rustix::param::page_size()
}

#[test]
fn idle_clients_cost_little_memory_and_no_backend_connections() {
    const CLIENTS: usize = 10_000;
    slotwise_common::process::raise_file_limit();
    let (node, proxy) = start("");
    let mut direct = node.client();
    let before = (resident_bytes(&proxy), direct.field("INFO", "connected_clients"));
    let used_once = |number| {
        let mut client = proxy.client();
        client.ok(&format!("SET key:{number} value"));
        client
    };
    let clients: Vec<Client> = (0..CLIENTS).map(used_once).collect();
    let each = (resident_bytes(&proxy) - before.0) / clients.len();
    println!("resident bytes for each idle client: {each}");
    assert!(each < 8 * 1024, "{each} bytes each");
    assert!(direct.field("INFO", "connected_clients").parse::<u32>().unwrap() <= before.1.parse().unwrap());
}

#[test]
fn a_million_commands_written_before_any_read_complete() {
    let (_node, proxy) = start("");
    let mut client = proxy.client();
    client.send_raw(&b"*2\r\n$4\r\nINCR\r\n$1\r\na\r\n*2\r\n$4\r\nINCR\r\n$1\r\nb\r\n".repeat(500_000));
    (2..1_000_002).for_each(|number| assert_eq!(client.receive(), number / 2));
}

#[test]
fn large_requests_and_replies_keep_their_places_among_small_ones() {
    let (_node, proxy) = start("");
    let mut random = fastrand::Rng::with_seed(1);
    let mut clients = [(); 3].map(|()| (proxy.client(), Vec::new()));
    for round in 0..60 {
        let (client, values) = &mut clients[round % 3];
        let len = random.choice([1, 65_000, 66_000, 1 << 20, 5 << 20]).unwrap();
        let (key, value) = (format!("key:{}", round % 3), format!("{round},").repeat(len / 3 + 1));
        client.send_args(&["SET", &key, &value]);
        client.send_args(&["GET", &key]);
        values.push(value);
    }
    for (client, values) in &mut clients {
        values
            .iter()
            .for_each(|value| assert!(client.receive() == "OK" && client.receive() == value.as_str()));
    }
}

#[test]
fn a_client_that_never_reads_delays_nobody_and_is_closed_at_the_limit() {
    let (_node, proxy) = start("--client-reply-buffer-limit 8mb --subscriber-buffer-limit 1mb");
    let (mut hog, mut deaf, mut other) = (proxy.client(), proxy.client(), proxy.client());
    let big = "x".repeat(100_000);
    assert_eq!(other.call_args(&["SET", "big", &big]), "OK");
    deaf.call("SUBSCRIBE news");
    hog.send(&"GET big\n".repeat(1000));
    let mut served = 0;
    wait_until("both to be closed", || {
        served += 1;
        assert_eq!(other.call("INCR served"), served);
        other.call_args(&["PUBLISH", "news", &big]);
        let log = proxy.process.output();
        log.contains("went over client-reply-buffer-limit")
            && log.contains("went over subscriber-buffer-limit")
    });
    assert!(std::iter::from_fn(|| hog.try_receive()).count() < 1000);
}

#[test]
fn what_a_client_sent_before_it_left_is_still_done() {
    let (node, proxy) = start("");
    let mut client = proxy.client();
    client.send(&"INCR a\n".repeat(3000));
    client.socket.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(client.receive_many(3000).items()[2999], 3000);
    proxy.client().send("SET farewell 1");
    wait_until("the last write", || node.client().call("GET farewell") == "1");
    wait_until("both to be forgotten", || proxy.metric("slotwise_proxy_connections") == 0.0);
}

#[test]
fn bad_input_ends_only_its_own_connection_after_earlier_replies() {
    let (node, proxy) = start("--proto-max-bulk-len 1mb");
    for server in [&node, &proxy] {
        for (input, error) in [
            (&b"*1\r\n$4\r\nPINGxx"[..], "invalid CRLF in request"),
            (b"*1\r\n*1\r\n", "expected '$', got '*'"),
            (b"*1\r\n$99999999999\r\n", "invalid bulk length"),
            (b"GET \"open\r\n", "unbalanced quotes in request"),
        ] {
            let mut client = server.client();
            client.send_raw(&[b"GET warm\r\n", input].concat());
            assert_eq!(client.receive_many(2), format!("[up, -ERR Protocol error: {error}]"));
            assert_eq!(client.try_receive(), None);
        }
        let mut browser = server.client();
        browser.send_raw(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nDEL warm\r\n");
        assert_eq!(browser.try_receive(), None);
        assert_eq!(server.client().call("GET warm"), "up");
    }
}

#[test]
fn large_values_pass_through_whole() {
    let (_node, proxy) = start("");
    let (mut client, value): (_, Vec<u8>) =
        (proxy.client(), (0..20_000_000u32).map(|index| (index % 251) as u8).collect());
    assert_eq!(client.call_args(&[b"SET", &b"big"[..], &value]), "OK");
    assert!(client.call("GET big").bytes() == value);
}

#[test]
fn what_a_client_makes_the_proxy_keep_counts_against_its_limit() {
    let (_node, proxy) = start("--client-query-buffer-limit 1mb");
    for (opening, command) in [("MULTI", "GET"), ("PING", "WATCH"), ("PING", "SUBSCRIBE")] {
        let mut client = proxy.client();
        client.call(opening);
        let mut is_answered = |number: &u32| {
            let name = format!("{{k}}{number:010000}");
            let request = encode::frame(|out| encode::request(out, &[command, &name]));
            std::io::Write::write_all(&mut client.socket, &request).is_ok() && client.try_receive().is_some()
        };
        assert!((10..200).contains(&(0..200).take_while(&mut is_answered).count()), "{command}");
    }
}
