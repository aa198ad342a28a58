//! The three ordering traps, and at-most-once, each forced by scripted nodes.
//!
//! That a request is held back shows in a later one for another slot reaching the node first.

use super::scripted::Stage;

const TRY_AGAIN: &str = "-TRYAGAIN Multiple keys request during rehashing of slot";

#[test]
fn requests_on_one_key_are_pipelined_while_nothing_is_wrong() {
    let stage = Stage::start("");
    let mut client = stage.proxy.client();
    client.send("INCR {b}\nINCR {b}\nMGET {b} {b}2");
    let [first, second, third] =
        ["INCR {b}", "INCR {b}", "MGET {b} {b}2"].map(|request| stage.a.expect(request));
    first.reply(":1");
    second.reply(":2");
    third.reply("*0");
    assert_eq!(client.receive_many(3), "[1, 2, []]");
}

#[test]
fn trap_1_a_new_route_does_not_overtake_a_request_on_the_old_one() {
    let stage = Stage::start("");
    let (mut client, mut other) = (stage.proxy.client(), stage.proxy.client());
    other.send("GET {b}");
    let others = stage.a.expect("GET {b}");
    client.send("SET {b} 1");
    let first = stage.a.expect("SET {b} 1");

    // The other client's redirect changes the map while the first write is still at the old owner.
    stage.hand_over();
    others.reply(&stage.b.redirect("MOVED", "b"));
    stage.expect_at_b_after_redirects("GET {b}").reply("$-1");
    assert!(other.receive().is_null());
    client.send("SET {b} 2\nGET {a}");
    stage.b.expect("GET {a}").reply("+unrelated");

    first.reply(&stage.b.redirect("MOVED", "b"));
    stage.expect_at_b_after_redirects("SET {b} 1").reply("+first");
    stage.expect_at_b_after_redirects("SET {b} 2").reply("+second");
    assert_eq!(client.receive_many(3), "[first, second, unrelated]");
}

#[test]
fn trap_2_nothing_passes_a_multi_key_request_that_may_get_tryagain() {
    let stage = Stage::start("");
    let (mut client, mut other) = (stage.proxy.client(), stage.proxy.client());
    client.send("RENAME {b}x {b}y\nSET {b}y later\nGET {c}");
    let rename = stage.a.expect("RENAME {b}x {b}y");
    let unrelated = stage.a.expect("GET {c}");
    // Other clients are not held back, even on the same key.
    other.send("GET {b}y");
    let others = stage.a.expect("GET {b}y");
    rename.reply(TRY_AGAIN);
    unrelated.reply("+unrelated");
    others.reply("+other");
    assert_eq!(other.receive(), "other");

    stage.a.expect("RENAME {b}x {b}y").reply(TRY_AGAIN);
    stage.a.expect("RENAME {b}x {b}y").reply("+renamed");
    stage.a.expect("SET {b}y later").reply("+set");
    assert_eq!(client.receive_many(3), "[renamed, set, unrelated]");
}

#[test]
fn trap_3_a_target_that_is_about_to_take_over_gets_one_request_at_a_time() {
    let stage = Stage::start("");
    let mut client = stage.proxy.client();
    client.send("SET {b} 1\nSET {b} 2");
    // The source has been told of the handover, and the target not yet.
    for received in ["SET {b} 1", "SET {b} 2"].map(|request| stage.a.expect(request)) {
        received.reply(&stage.b.redirect("MOVED", "b"));
    }
    let refused = stage.expect_at_b_after_redirects("SET {b} 1");
    client.send("GET {a}");
    let unrelated = stage.b.expect("GET {a}");
    refused.reply(&stage.a.redirect("MOVED", "b"));
    unrelated.reply("+unrelated");

    let back_at_source = stage.a.expect("SET {b} 1");
    stage.hand_over();
    back_at_source.reply(&stage.b.redirect("MOVED", "b"));
    stage.expect_at_b_after_redirects("SET {b} 1").reply("+first");
    stage.expect_at_b_after_redirects("SET {b} 2").reply("+second");
    assert_eq!(client.receive_many(3), "[first, second, unrelated]");
}

#[test]
fn asked_requests_go_one_at_a_time_and_leave_the_map_alone() {
    let stage = Stage::start("");
    let mut client = stage.proxy.client();
    client.send("SET {b} 1\nSET {b} 2");
    for received in ["SET {b} 1", "SET {b} 2"].map(|request| stage.a.expect(request)) {
        received.reply(&stage.b.redirect("ASK", "b"));
    }
    stage.b.expect("ASKING").reply("+OK");
    stage.b.expect("SET {b} 1").reply("+first");
    stage.a.expect("SET {b} 2").reply(&stage.b.redirect("ASK", "b"));
    stage.b.expect("ASKING").reply("+OK");
    stage.b.expect("SET {b} 2").reply("+second");
    assert_eq!(client.receive_many(2), "[first, second]");
}

#[test]
fn a_request_that_was_overtaken_after_all_fails_rather_than_run_late() {
    let stage = Stage::start("");
    let mut client = stage.proxy.client();
    client.send("SET {b} 1\nSET {b}other 1\nSET {b} 2");
    let [first, unrelated, second] =
        ["SET {b} 1", "SET {b}other 1", "SET {b} 2"].map(|request| stage.a.expect(request));
    first.reply("-CLUSTERDOWN The cluster is down");
    unrelated.reply("-CLUSTERDOWN The cluster is down");
    second.reply("+second");
    stage.a.expect("SET {b}other 1").reply("+retried");
    let overtaken =
        "-ERR the request was not run: a node refused it and then took a later one on the same key";
    assert_eq!(client.receive_many(3), format!("[{overtaken}, retried, second]"));
}

#[test]
fn when_a_link_breaks_reads_are_sent_again_and_writes_are_not() {
    let stage = Stage::start("");
    let mut client = stage.proxy.client();
    client.send("INCR {b}\nGET {c}");
    stage.a.expect("INCR {b}");
    stage.a.expect("GET {c}").hang_up();
    stage.a.expect("GET {c}").reply("+again");
    let unknown = format!(
        "-ERR the outcome of the write is unknown: the connection to node 127.0.0.1:{} was lost",
        stage.a.port()
    );
    assert!(client.receive().to_string().starts_with(&unknown));
    assert_eq!(client.receive(), "again");
    client.send("GET {b}");
    stage.a.expect("GET {b}");
    assert_eq!(stage.proxy.metric("slotwise_proxy_failures_total{cause=\"outcome_unknown\"}"), 1.0);
}

#[test]
fn a_refusal_that_lasts_ends_in_an_error_that_is_no_redirect() {
    for (refusal, reason) in
        [(TRY_AGAIN, "unfinished migration"), ("-CLUSTERDOWN The cluster is down", "the cluster is down")]
    {
        let stage = Stage::start("--retry-timeout 100");
        let mut client = stage.proxy.client();
        client.send("RENAME {b}x {b}y");
        slotwise_tests::wait_until("the proxy to give up", || {
            stage.a.pending().into_iter().for_each(|received| received.reply(refusal));
            stage.proxy.metric("slotwise_proxy_failures_total{cause=\"gave_up\"}") == 1.0
        });
        let error = client.receive().to_string();
        assert!(
            error.starts_with("-ERR the request for slot 3300 was not run: ") && error.contains(reason),
            "{error}"
        );
    }
}

#[test]
fn a_large_request_is_sent_again_whole_after_a_redirect() {
    let stage = Stage::start("");
    let (mut client, request) = (stage.proxy.client(), format!("SET {{b}} {}", "x".repeat(300_000)));
    client.send_args(&request.split(' ').collect::<Vec<_>>());
    let received = stage.a.expect(&request);
    stage.hand_over();
    received.reply(&stage.b.redirect("MOVED", "b"));
    stage.expect_at_b_after_redirects(&request).reply("+OK");
    assert_eq!(client.receive(), "OK");
}
