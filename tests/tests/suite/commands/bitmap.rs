//! The bitmap commands, and LCS, at the limit that `proto-max-bulk-len` sets.

use slotwise_tests::{Kind, Server, on_both_kinds};

on_both_kinds! {
    fn a_bitmap_grows_only_to_the_largest_string(kind) {
        let server = Server::owning_all_slots(kind, "--proto-max-bulk-len 1mb");
        let mut client = server.client();
        let refusal = "-ERR bit offset is not an integer or out of range";
        assert_eq!(client.call("SETBIT b 8388608 1"), refusal);
        assert_eq!(client.call("BITFIELD b SET u8 0 1 SET u8 #1048576 1"), refusal);
        assert_eq!(client.call("EXISTS b"), 0);
        let at_the_end = "SETBIT b 8388607 1\nSTRLEN b\nBITPOS b 1\nBITCOUNT b";
        assert_eq!(client.pipeline(at_the_end), "[0, 1048576, 8388607, 1]");
    }

    fn lcs_refuses_strings_whose_table_is_too_large(kind) {
        let server = Server::owning_all_slots(kind, "--proto-max-bulk-len 1mb");
        let mut client = server.client();
        client.ok(&format!("SET s {}", "x".repeat(511)));
        assert_eq!(client.pipeline("LCS s s LEN\nAPPEND s x"), "[511, 512]");
        let refusal = "-ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len";
        assert_eq!(client.call("LCS s s LEN"), refusal);
    }
}

#[test]
fn a_value_far_below_a_field_saturates_at_its_minimum() {
    let node = Server::owning_all_slots(Kind::Slotwise, "");
    assert_eq!(
        node.client().call(&format!("BITFIELD k OVERFLOW SAT SET i8 0 {} GET i8 0", i64::MIN)),
        "[0, -128]"
    );
}
