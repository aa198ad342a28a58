//! What worker threads may not see of each other's commands.

use slotwise_tests::{Kind, Server};

#[test]
fn dbsize_never_sees_half_of_a_rename() {
    let node = Server::owning_all_slots(Kind::Slotwise, "");
    let [mut renamer, mut counter] = [node.client(), node.client()];
    renamer.ok("SET {k}a 1");
    for _ in 0..100 {
        renamer.send(&"RENAME {k}a {k}b\nRENAME {k}b {k}a\n".repeat(200));
        assert!(counter.pipeline(&"DBSIZE\n".repeat(200)).items().iter().all(|size| *size == 1));
        assert!(renamer.receive_many(400).items().iter().all(|reply| *reply == "OK"));
    }
    assert_eq!(counter.pipeline("MULTI\nSET {k}c 1\nDBSIZE\nEXEC").items()[3], "[OK, 2]");
}

#[test]
fn a_transaction_has_no_hole_where_a_reply_was_too_large() {
    let node = Server::owning_all_slots(Kind::Slotwise, "");
    let (mut admin, mut client) = (node.client(), node.client());
    admin.pipeline("SETRANGE {k}big 200000 x\nCONFIG SET client-output-buffer-limit 'normal 100000 0 0'");
    client.pipeline("MULTI\nGETDEL {k}big\nSET {k}done 1");
    client.send("EXEC");
    assert_eq!(client.try_receive(), None);
    assert_eq!(admin.pipeline("EXISTS {k}big\nEXISTS {k}done"), "[0, 1]");
}

#[test]
fn a_command_that_waited_for_its_slot_reads_the_clock_again() {
    let node = Server::owning_all_slots(Kind::Slotwise, "");
    let [mut holder, mut waiter] = [node.client(), node.client()];
    // The script leaves the time of its end, and that of a command run after it cannot be earlier.
    let script = "local function now() local t = redis.call('TIME') return t[1] * 1000 + math.floor(t[2] / 1000) end \
        redis.call('SET', KEYS[1], 0) local stop = now() + 100 repeat until now() >= stop redis.call('SET', KEYS[1], stop)";
    holder.send_args(&["EVAL", script, "1", "{k}end"]);
    slotwise_tests::wait_until("the script to have run", || {
        let replies = waiter.pipeline("GETEX {k}end PX 100000\nPEXPIRETIME {k}end");
        let [end, deadline] = replies.items() else { unreachable!() };
        assert!(end.is_null() || deadline.integer() - 100_000 + 1 >= end.integer(), "{replies}");
        !end.is_null()
    });
    assert!(holder.receive().is_null());
}
