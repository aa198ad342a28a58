//! Searches where the map ends.

use slotwise_tests::{Kind, Server, on_both_kinds};

on_both_kinds! {
    fn a_search_crosses_the_date_line(kind) {
        let server = Server::owning_all_slots(kind, "");
        let mut client = server.client();
        assert_eq!(client.call("GEOADD places 179.9 -17 west -179.8 -17 east 178 -17 far"), 3);
        for shape in ["BYRADIUS 50 km", "BYBOX 100 10 km"] {
            let reply = client.call(&format!("GEOSEARCH places FROMMEMBER east {shape} DESC WITHDIST"));
            assert_eq!(reply, "[[west, 31.9098], [east, 0.0000]]");
        }
    }
}

#[test]
fn a_search_reaches_over_the_pole_and_onto_the_grids_last_lines() {
    let server = Server::owning_all_slots(Kind::Slotwise, "");
    let mut client = server.client();
    assert_eq!(client.call("GEOADD places 0 85 here 170 84.9 opposite 180 85.05112878 corner 0 70 far"), 4);
    assert_eq!(
        client.call("GEOSEARCH places FROMMEMBER here BYRADIUS 1200 km ASC"),
        "[here, corner, opposite]"
    );
    assert_eq!(client.call("GEOSEARCH places FROMMEMBER corner BYBOX 0 0 m"), "[corner]");
    assert_eq!(client.call("GEOSEARCH places FROMLONLAT 0 0 BYBOX inf inf km COUNT 9").items().len(), 4);
}
