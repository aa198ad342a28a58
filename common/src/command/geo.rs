//! The commands on places, which are kept in sorted sets.

use super::prelude::*;
use crate::text::Keyword;

pub(super) fn entries() -> Vec<Command> {
    vec![
        Command::new("geoadd", -5, WRITE | DENYOOM)
            .keys(Keys::at(1), RW | UPDATE)
            .doc("3.2.0", "Adds named places, or moves them."),
        Command::new("geodist", -4, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("3.2.0", "Measures the distance between two places."),
        Command::new("geohash", -2, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("3.2.0", "Gives the standard geohashes of places."),
        Command::new("geopos", -2, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("3.2.0", "Gives the longitudes and latitudes of places."),
        Command::new("georadius", -6, WRITE | DENYOOM)
            .keys(Keys::at(1), RO | ACCESS)
            .keys(
                Keys::AfterKeyword { keyword: "STORE", from: 6, last: 0, share: 0 },
                OW | UPDATE | VARIABLE_FLAGS,
            )
            .keys(
                Keys::AfterKeyword { keyword: "STOREDIST", from: 6, last: 0, share: 0 },
                OW | UPDATE | VARIABLE_FLAGS,
            )
            .find_keys_by(|args| radius_keys(args, 6))
            .doc("3.2.0", "Lists or stores the places within a distance of a point."),
        Command::new("georadius_ro", -6, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("3.2.10", "Lists the places within a distance of a point."),
        Command::new("georadiusbymember", -5, WRITE | DENYOOM)
            .keys(Keys::at(1), RO | ACCESS)
            .keys(
                Keys::AfterKeyword { keyword: "STORE", from: 5, last: 0, share: 0 },
                OW | UPDATE | VARIABLE_FLAGS,
            )
            .keys(
                Keys::AfterKeyword { keyword: "STOREDIST", from: 5, last: 0, share: 0 },
                OW | UPDATE | VARIABLE_FLAGS,
            )
            .find_keys_by(|args| radius_keys(args, 5))
            .doc("3.2.0", "Lists or stores the places within a distance of one of them."),
        Command::new("georadiusbymember_ro", -5, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("3.2.10", "Lists the places within a distance of one of them."),
        Command::new("geosearch", -7, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .doc("6.2.0", "Lists the places in a circle or a box."),
        Command::new("geosearchstore", -8, WRITE | DENYOOM)
            .keys(Keys::at(1), OW | UPDATE)
            .keys(Keys::at(2), RO | ACCESS)
            .doc("6.2.0", "Stores the places in a circle or a box."),
    ]
}

/// The source, and the last destination among the options, which start at `position`.
fn radius_keys(args: &[&[u8]], mut position: usize) -> KeyRuns {
    let mut destination = None;
    while position + 1 < args.len() {
        if args[position].is("store") || args[position].is("storedist") {
            position += 1;
            destination = Some(KeyRun::new(position, 1, OW | UPDATE));
        }
        position += 1;
    }
    [KeyRun::new(1, 1, RO | ACCESS)].into_iter().chain(destination).collect()
}
