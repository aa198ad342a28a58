//! The HyperLogLog commands.

use slotwise_tests::{Kind, Server, on_both_kinds};

#[test]
#[ignore = "needs valkey-server"]
fn bytes_and_counts_equal_valkeys_from_sparse_to_dense() {
    let flags = "--hll-sparse-max-bytes 9000";
    let servers = [Kind::Slotwise, Kind::Valkey].map(|kind| Server::owning_all_slots(kind, flags));
    let mut clients = servers.each_ref().map(Server::client);
    let mut added = 0;
    for batch in [1, 10, 100, 1000, 2000, 2000, 2000, 100_000] {
        let elements: String = (added..added + batch).map(|number| format!(" e{number}")).collect();
        added += batch;
        let add: Vec<_> = "PFADD {h}a".split(' ').chain(elements.split(' ')).collect();
        let [ours, theirs] = clients.each_mut().map(|client| {
            assert_eq!(client.call_args(&add), 1);
            client.pipeline(
                "PFCOUNT {h}a\nGET {h}a\nPFADD {h}b x\nPFMERGE {h}b {h}a\nGET {h}b\nPFCOUNT {h}a {h}b",
            )
        });
        assert!(ours == theirs, "after {added} elements");
    }
}

on_both_kinds! {
    fn damaged_values_are_refused(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        let not_one = "-WRONGTYPE Key is not a valid HyperLogLog string value.";
        for (damage, error) in [
            ("SETRANGE {h} 0 X", not_one),
            (r#"SETRANGE {h} 4 "\x00""#, not_one),
            (r#"SETRANGE {h} 4 "\x02""#, not_one),
            ("APPEND {h} more", "-INVALIDOBJ Corrupted HLL object detected"),
        ] {
            client.pipeline(&format!("DEL {{h}}\nPFADD {{h}} a b c\n{damage}"));
            assert_eq!(client.call("PFCOUNT {h}"), error);
            assert_eq!(client.pipeline("PFMERGE {h}union {h}\nEXISTS {h}union"), format!("[{error}, 0]"));
        }
    }
}
