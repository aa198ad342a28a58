//! The RDB encodings of the sorted set type.

use slotwise_common::number::parse_f64_saturating;

use super::packed::{Element, Elements};
use super::{RdbError, Reader, Spill, kind, listpack, writer, ziplist};
use crate::settings::NodeSettings;
use crate::store::Collection;
use crate::store::types::packed::Limits;
use crate::store::types::sorted_set::{SortedSet, Update};

const BAD_SCORE: RdbError = RdbError::Damaged("a score is not a number");

/// Redis builds its skip list fastest from the highest member down.
pub(super) fn write(set: &SortedSet, out: &mut Vec<u8>, spill: Spill) {
    writer::number(out, set.len() as u64);
    for scored in set.iter().rev() {
        writer::string(out, scored.member);
        out.extend(scored.score.to_le_bytes());
        spill(out);
    }
}

/// Members are put in one by one, so the order in which they come is not relied on.
pub(super) fn read(kind: u8, reader: &mut Reader, settings: &NodeSettings) -> Result<SortedSet, RdbError> {
    let limits = SortedSet::limits(settings);
    match kind {
        kind::ZSET_ZIPLIST => read_packed(ziplist::read(&reader.string()?)?, limits),
        kind::ZSET_LISTPACK => read_packed(listpack::read(&reader.string()?)?, limits),
        kind::ZSET => read_plain(reader, text_score, limits),
        _ => read_plain(reader, |reader| reader.array().map(f64::from_le_bytes), limits),
    }
}

fn read_plain(
    reader: &mut Reader,
    score: fn(&mut Reader) -> Result<f64, RdbError>,
    limits: Limits,
) -> Result<SortedSet, RdbError> {
    let (count, mut set) = (reader.count()?, SortedSet::default());
    set.prepare_for(count, limits);
    for _ in 0..count {
        add(&mut set, &reader.string()?, score(reader)?, limits)?;
    }
    Ok(set)
}

/// A length and that much text. The three greatest lengths stand for what has no digits.
fn text_score(reader: &mut Reader) -> Result<f64, RdbError> {
    match reader.byte()? {
        253 => Err(BAD_SCORE),
        254 => Ok(f64::INFINITY),
        255 => Ok(f64::NEG_INFINITY),
        len => parse_f64_saturating(reader.bytes(len.into())?).ok_or(BAD_SCORE),
    }
}

fn read_packed(elements: Elements, limits: Limits) -> Result<SortedSet, RdbError> {
    let mut set = SortedSet::default();
    set.prepare_for(elements.len() / 2, limits);
    for (member, score) in elements.pairs()? {
        let score = match score {
            Element::Integer(whole) => whole as f64,
            Element::Bytes(text) => parse_f64_saturating(text).ok_or(BAD_SCORE)?,
        };
        add(&mut set, &member.bytes(), score, limits)?;
    }
    Ok(set)
}

fn add(set: &mut SortedSet, member: &[u8], score: f64, limits: Limits) -> Result<(), RdbError> {
    if score.is_nan() {
        return Err(BAD_SCORE);
    }
    match set.update(member, limits, |_| Some(score)) {
        Update::Added => Ok(()),
        _ => Err(RdbError::Damaged("a sorted set has a member twice")),
    }
}

#[cfg(test)]
mod tests {
    use super::super::{read_payload, sealed};
    use super::*;
    use crate::store::Value;

    fn load(body: &[u8]) -> Result<SortedSet, RdbError> {
        let Value::SortedSet(set) = read_payload(&sealed(body), &NodeSettings::default())? else {
            panic!("not a sorted set")
        };
        Ok(set)
    }

    fn listed(set: SortedSet) -> String {
        set.iter().map(|scored| format!("{}={} ", scored.member.escape_ascii(), scored.score)).collect()
    }

    /// The same members and scores, in turn, in each of the four encodings.
    fn bodies(texts: &[&str]) -> [Vec<u8>; 4] {
        let [mut old, mut new] = [kind::ZSET, kind::ZSET_2].map(|kind| vec![kind, texts.len() as u8 / 2]);
        for [member, score] in texts.as_chunks().0 {
            [&mut old, &mut new].into_iter().for_each(|body| writer::string(body, member.as_bytes()));
            match ["nan", "inf", "-inf"].iter().position(|special| special == score) {
                Some(index) => old.push(253 + index as u8),
                None => old.extend([score.len() as u8].iter().chain(score.as_bytes())),
            }
            new.extend(score.parse::<f64>().unwrap().to_le_bytes());
        }
        let [mut zipped, mut packed] = [vec![kind::ZSET_ZIPLIST], vec![kind::ZSET_LISTPACK]];
        writer::string(&mut zipped, &ziplist::of(texts));
        writer::string(&mut packed, &listpack::of(texts));
        [old, new, zipped, packed]
    }

    const DISORDERED: &[&str] =
        &["top", "inf", "b", "0.10000000000000001", "a", "0.1", "7", "-300", "", "-inf"];

    #[test]
    fn every_encoding_is_read_and_put_in_order() {
        for body in bodies(DISORDERED) {
            let mut written = Vec::new();
            written.push(kind::ZSET_2);
            write(&load(&body).unwrap(), &mut written, &mut |_| {});
            for body in [body, written] {
                assert_eq!(load(&body).map(listed).unwrap(), "=-inf 7=-300 a=0.1 b=0.1 top=inf ");
            }
        }
    }

    #[test]
    fn a_ziplist_laid_out_as_redis_5_does_is_read() {
        let body = b"\x0c\x18\x18\0\0\0\x12\0\0\0\x04\0\0\x01a\x03\xf2\x02\x01b\x03\x032.5\xff";
        assert_eq!(load(body).map(listed).unwrap(), "a=1 b=2.5 ");
    }

    #[test]
    fn what_no_sorted_set_holds_is_refused() {
        for (texts, reason) in [
            (&["a", "1", "b", "nan"][..], "a score is not a number"),
            (&["a", "1", "a", "1"], "a sorted set has a member twice"),
            (&["5", "1", "5", "2"], "a sorted set has a member twice"),
            (&[], "an empty collection"),
        ] {
            for body in bodies(texts) {
                assert_eq!(load(&body).map(listed), Err(RdbError::Damaged(reason)), "{body:?}");
            }
        }
        assert!(bodies(&["a", "1", "b"])[2..].iter().all(|body| load(body).is_err()));
    }

    #[test]
    fn damage_under_a_valid_checksum_is_refused_or_leaves_a_sound_set() {
        let mut random = fastrand::Rng::with_seed(1);
        let long = "x".repeat(70);
        let intact = [bodies(DISORDERED), bodies(&[DISORDERED, &[&long, "5"]].concat())].concat();
        let mut accepted = 0;
        for _ in 0..20_000 {
            let mut body = intact[random.usize(..intact.len())].clone();
            for _ in 0..random.usize(1..4) {
                let place = random.usize(1..body.len());
                match random.u8(..6) {
                    0 => _ = body.remove(place),
                    1 => body[place] = body[random.usize(..body.len())],
                    _ => body[place] = random.u8(..),
                }
            }
            let Ok(set) = load(&body) else { continue };
            accepted += 1;
            assert!(set.iter().is_sorted_by(|left, right| left.order(*right).is_lt()));
            assert!(
                set.iter()
                    .enumerate()
                    .all(|(rank, scored)| set.rank(scored.member) == Some((rank, scored.score)))
            );
        }
        assert!((1000..15_000).contains(&accepted), "{accepted}");
    }
}
