//! The set commands.

use slotwise_tests::{Kind, Server, on_both_kinds};

on_both_kinds! {
    fn a_set_takes_the_smallest_form_that_its_limits_allow(kind) {
        let limits = "--set-max-intset-entries 4 --set-max-listpack-entries 3 --set-max-listpack-value 4";
        let server = Server::owning_all_slots(kind, limits);
        let mut client = server.client();
        for (members, encoding) in [
            ("1 -2 99999 4 1", "intset"),
            ("1 2 3 4 5", "hashtable"),
            ("1 2 03 1", "listpack"),
            ("1 2 3 a", "hashtable"),
            ("99999 a", "hashtable"),
            ("a abcd", "listpack"),
            ("a abcde", "hashtable"),
            ("a b c d", "hashtable"),
        ] {
            client.call("DEL s");
            members.split(' ').for_each(|member| _ = client.call(&format!("SADD s {member}")));
            assert_eq!(client.call("OBJECT ENCODING s"), encoding, "{members}");
        }
    }
}

#[test]
fn a_pop_over_the_output_limit_removes_nothing() {
    let server = Server::owning_all_slots(Kind::Slotwise, "");
    let mut client = server.client();
    client.ok("CONFIG SET client-output-buffer-limit \"normal 1mb 0 0\"");
    let [a, b, c] = ["a", "b", "c"].map(|letter| letter.repeat(1 << 20));
    assert_eq!(client.call_args(&["SADD", "s", &a, &b, &c]), 3);
    for pop in ["SPOP s", "SPOP s 2", "SPOP s 3"] {
        let mut greedy = server.client();
        greedy.send(pop);
        assert_eq!(greedy.try_receive(), None, "{pop}");
        assert_eq!(client.call("SCARD s"), 3, "{pop}");
    }
}
