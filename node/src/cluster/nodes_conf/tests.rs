use super::*;

/// In the shape that Valkey 9.1 writes. `A` to `D` stand for ids, and `S` and `T` for shard ids.
const VALKEY: &str = "\
B 10.0.0.2:7001@17001,b.example,availability-zone=z1,client-tcp-port=80,client-ipv4=10.1.1.1,tls-port=0,nodename=bob,shard-id=T master,fail - 5 6 2 disconnected 5001-10000 16383
A ::1:7000@17000,,tls-port=0,shard-id=S myself,master - 0 0 1 connected 0-5000 [7->-B] [6000-<-B]
C :0@0,,tls-port=0,shard-id=T slave,fail?,noaddr,nofailover B 0 0 2 disconnected
D 10.0.0.4:7000@17000,,tls-port=0,shard-id=S handshake - 0 0 0 disconnected
vars currentEpoch 4 lastVoteEpoch 3
";

fn spelled_out(text: &str) -> String {
    let spell = |letter: char| match letter {
        'A'..='D' | 'S' | 'T' => letter.to_ascii_lowercase().to_string().repeat(40),
        _ => letter.to_string(),
    };
    text.chars().map(spell).collect()
}

fn reload(text: &str) -> Result<String, String> {
    let topology = parse(&spelled_out(text), &mut fastrand::Rng::with_seed(1), 0);
    topology.map(|topology| render(&topology)).map_err(|damage| damage.to_string())
}

#[test]
fn valkeys_file_loads_with_its_open_migrations() {
    let expected = "\
A ::1:7000@17000,,tls-port=0,shard-id=S myself,master - 0 0 1 connected 0-5000 [7->-B] [6000-<-B]
B 10.0.0.2:7001@17001,b.example,availability-zone=z1,client-ipv4=10.1.1.1,client-tcp-port=80,tls-port=0,shard-id=T master,fail - 0 0 2 disconnected 5001-10000 16383
C :0@0,,tls-port=0,shard-id=T slave,noaddr,nofailover B 0 0 2 disconnected
vars currentEpoch 4 lastVoteEpoch 3
";
    assert_eq!(reload(VALKEY), Ok(spelled_out(expected)));
    assert_eq!(reload(expected), Ok(spelled_out(expected)));
}

#[test]
fn damage_is_named_with_its_line() {
    for (good, bad, expected) in [
        ("16383", "16384", "line 1: invalid slot '16384'"),
        ("5001-10000", "9-8", "line 1: invalid range of slots '9-8'"),
        ("5001-", "5000-", "line 2: slot 5000 has two owners"),
        (":7001@", ":70001@", "line 1: invalid port '70001'"),
        ("master,fail", "master,tired", "line 1: invalid flag 'tired'"),
        ("5 6 2", "5 6 -2", "line 1: invalid epoch '-2'"),
        ("C :0", "c :0", "line 3: invalid node id 'c'"),
        ("C :0", "B :0", "line 3: node B is listed twice, or is one too many"),
        ("7->-B", "7->-D", "line 2: a migration names the unknown node D"),
        ("B 0 0 2 disconnected", "B 0 0", "line 3: a node's line has fewer than 8 fields"),
        ("myself,master", "master", "line 5: no node is marked myself"),
        ("noaddr", "myself", "line 3: a second node is marked myself"),
        ("myself,master", "myself,slave", "line 2: a replica has slots"),
        (" lastVoteEpoch 3", "", "line 5: lastVoteEpoch is missing"),
    ] {
        assert_eq!(reload(&VALKEY.replace(good, bad)), Err(spelled_out(expected)));
    }
}

#[test]
fn no_truncation_loads_and_no_damage_panics() {
    let text = spelled_out(VALKEY).replace("-5000", "").replace("-10000", "");
    for len in 0..text.len() {
        assert!(reload(&text[..len]).is_err(), "{len}");
    }
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..500 {
        let mut damaged = text.clone();
        let position = random.usize(..text.len());
        damaged.replace_range(
            position..=position,
            random.choice(["", " ", "\n", "-", ",", "99", "é", "[", ":"]).unwrap(),
        );
        if let Ok(saved) = reload(&damaged) {
            assert_eq!(reload(&saved), Ok(saved));
        }
    }
}
