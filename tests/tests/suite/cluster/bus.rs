//! A node's bus port, spoken to by hand.

use std::io::{Read, Write};
use std::net::TcpStream;

use slotwise_tests::{Client, Kind, Server, wait_until};

const HEADER_LEN: usize = 2256;
const PING: u16 = 0;
const PONG: u16 = 1;

fn connect(node: &Server) -> TcpStream {
    // The bus is open by the time that a command is answered.
    assert_eq!(node.client().call("PING"), "PONG");
    Client::connect(node.port + 10_000).socket
}

/// A frame from a node that nobody knows, which claims every slot at a high epoch.
fn frame(kind: u16, len: usize) -> Vec<u8> {
    let mut frame =
        [b"RCmb", &(len as u32).to_be_bytes()[..], &[0, 1, 0, 0], &kind.to_be_bytes(), &[0, 0]].concat();
    frame.extend([[0, 0, 0, 0, 0, 0, 0, 99]; 3].as_flattened());
    frame.extend([b'f'; 40]);
    frame.extend([0xff; 2048]);
    frame.resize(len, 0);
    frame
}

#[test]
fn a_stranger_is_answered_but_not_believed_and_unknown_types_are_skipped() {
    let node = Server::owning_all_slots(Kind::Slotwise, "");
    let mut socket = connect(&node);
    socket.write_all(&[frame(77, 5 << 20), frame(0x8009, 32), frame(PING, HEADER_LEN)].concat()).unwrap();
    let mut answer = [0; HEADER_LEN];
    socket.read_exact(&mut answer).unwrap();
    assert_eq!((&answer[12..14], &answer[40..80]), (&PONG.to_be_bytes()[..], node.id().as_bytes()));
    let mut client = node.client();
    assert_eq!(client.field("CLUSTER INFO", "cluster_current_epoch"), "0");
    client.ok("SET b 1");
}

#[test]
fn a_malformed_frame_ends_only_its_connection() {
    let node = Server::owning_all_slots(Kind::Slotwise, "");
    let too_long = frame(PING, 5 << 20)[..16].to_vec();
    for input in
        [b"*1\r\n$4\r\nPING\r\n\r\n".to_vec(), too_long, frame(PING, 100), frame(PING, HEADER_LEN + 1)]
    {
        let mut socket = connect(&node);
        socket.write_all(&input).unwrap();
        assert_eq!(socket.read(&mut [0]).unwrap(), 0);
    }
    node.client().ok("SET b 1");
}

#[test]
fn a_peer_that_does_not_read_is_cut_off_at_the_limit() {
    let node = Server::node(Kind::Slotwise, "--cluster-link-sendbuf-limit 64kb");
    let (mut socket, pings) = (connect(&node), frame(PING, HEADER_LEN).repeat(500));
    wait_until("the link to be closed", || socket.write_all(&pings).is_err());
    assert_eq!(node.client().field("CLUSTER INFO", "total_cluster_links_buffer_limit_exceeded"), "1");
}

#[test]
fn a_stranger_that_says_nothing_is_cut_off() {
    let node = Server::node(Kind::Slotwise, "--cluster-node-timeout 500");
    assert_eq!(connect(&node).read(&mut [0]).unwrap(), 0);
}

#[test]
fn no_peer_sees_the_middle_of_a_transaction() {
    let node = Server::owning_all_slots(Kind::Slotwise, "");
    let (mut socket, mut admin) = (connect(&node), node.client());
    let filler = "CLUSTER INFO\n".repeat(50);
    let transaction = format!("MULTI\nCLUSTER DELSLOTS 0\n{filler}CLUSTER ADDSLOTS 0\nEXEC");
    let repairs = std::thread::spawn(move || (0..50).for_each(|_| drop(admin.pipeline(&transaction))));
    while !repairs.is_finished() {
        let mut answer = [0; HEADER_LEN];
        socket.write_all(&frame(PING, HEADER_LEN)).unwrap();
        socket.read_exact(&mut answer).unwrap();
        assert_eq!(answer[80], 0xff, "slot 0 is not claimed");
    }
    repairs.join().unwrap();
}
