//! Each limit, on a node and on a proxy whose memory is capped, while another client is served.

use std::io::Write;

use rustix::process::Resource;
use slotwise_tests::{Client, Server, wait_until};

use super::{PASSWORD, node_and_proxy};

/// Far less than the clients declare, or would send if they were let.
const HEADROOM: u64 = 192 << 20;

fn capped() -> [Server; 2] {
    let flags = format!(
        "--requirepass {PASSWORD} --client-query-buffer-limit 8mb --proto-max-arguments 1000000 --maxclients 60"
    );
    let servers =
        node_and_proxy(&flags, &format!("--backend-password {PASSWORD} --client-reply-buffer-limit 8mb"));
    servers[0].client().call_args(&["CONFIG", "SET", "client-output-buffer-limit", "normal 8mb 0 0"]);
    servers
}

/// Sends the same again and again, and reads nothing, until the server hangs up.
fn flood(mut client: Client, opening: &str, piece: &[u8]) {
    let piece = piece.repeat((64 * 1024usize).div_ceil(piece.len()));
    client.send_raw(opening.as_bytes());
    let began = std::time::Instant::now();
    while client.socket.write_all(&piece).is_ok() {
        assert!(began.elapsed() < slotwise_tests::PATIENCE, "{opening:?} is not cut off");
    }
}

#[test]
fn each_limit_is_refused_clearly_within_a_memory_cap() {
    for server in &capped() {
        let (mut bystander, resident) = (server.client(), server.process.memory("VmHWM"));
        server.process.limit(Resource::Data, Some(server.process.memory("VmData") + HEADROOM));
        let stranger = || Client::connect(server.port);
        for (mut client, input, error) in [
            (server.client(), "*1\r\n$536870913\r\n", "invalid bulk length"),
            (server.client(), "*1000001\r\n", "invalid multibulk length"),
            (server.client(), "*1\r\n*1\r\n*1\r\n", "expected '$', got '*'"),
            (server.client(), &"x".repeat(65_537), "too big inline request"),
            (stranger(), "*11\r\n", "unauthenticated multibulk length"),
            (stranger(), "*1\r\n$16385\r\n", "unauthenticated bulk length"),
        ] {
            client.send_raw(input.as_bytes());
            assert_eq!(client.receive(), format!("-ERR Protocol error: {error}"));
            assert_eq!((client.try_receive(), bystander.call("PING").to_string()), (None, "PONG".to_owned()));
        }

        let mut hoarders: Vec<_> = (0..40).map(|_| server.client()).collect();
        hoarders.iter_mut().for_each(|client| client.send_raw(b"*1000000\r\n$536870912\r\nx"));
        let mut refusal = None;
        while refusal.is_none() {
            let mut client = stranger();
            refusal = Some(client.call("RESET")).filter(|reply| reply.is_error());
            hoarders.push(client);
        }
        assert_eq!(refusal.unwrap(), "-ERR max number of clients reached");
        drop(hoarders);
        wait_until("room", || {
            bystander.field("INFO clients", "connected_clients").parse::<u32>().unwrap() < 10
        });

        bystander.call_args(&["SET", "large", &"x".repeat(1000)]);
        flood(server.client(), "*1\r\n$536870912\r\n", b"x");
        flood(server.client(), "", b"GET large\r\n");
        flood(server.client(), "MULTI\r\n", b"INCR count\r\n");
        flood(stranger(), "", b"GET large\r\n");
        assert_eq!(bystander.pipeline("GET ready\nGET count"), "[1, (nil)]");
        assert!(server.process.memory("VmHWM") - resident < HEADROOM);
        assert!(server.process.output().contains("client-query-buffer-limit"));
    }
}

#[test]
fn running_out_of_file_descriptors_is_survived() {
    for server in &node_and_proxy("", "") {
        let mut bystander = server.client();
        bystander.call("GET ready");
        server.process.limit(Resource::Nofile, Some(8));
        let mut latecomer = server.client();
        latecomer.send("PING");
        wait_until("the shortage to be logged", || {
            server.process.output().contains("cannot accept connections for now")
        });
        assert_eq!(bystander.call("GET ready"), "1");
        server.process.limit(Resource::Nofile, Some(200));
        assert_eq!(latecomer.receive(), "PONG");
        let mut crowd: Vec<_> = (0..120).map(|_| server.client()).collect();
        assert!(crowd.iter_mut().any(|client| client.call("PING") == "-ERR max number of clients reached"));
        server.process.limit(Resource::Nofile, None);
    }
}
