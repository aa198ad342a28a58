//! Counting, finding and combining bits, a word at a time.

use std::ops::Range;

/// Bits past the end are clear.
pub(super) fn get(text: &[u8], position: usize) -> bool {
    text.get(position / 8).is_some_and(|byte| byte << (position % 8) >= 0x80)
}

/// Splits a range of bits within `text` into loose bits, whole words, and loose bits again.
fn by_words(text: &[u8], bits: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let aligned = bits.start.next_multiple_of(8).min(bits.end);
    let words = text.get(aligned / 8..bits.end / 8).unwrap_or_default().as_chunks().0;
    (bits.start..aligned, words, aligned + 64 * words.len()..bits.end)
}

pub(super) fn count(text: &[u8], bits: Range<usize>) -> usize {
    let (head, words, tail) = by_words(text, bits);
    let in_words: usize = words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize).sum();
    in_words + head.chain(tail).filter(|&position| get(text, position)).count()
}

/// The position of the first bit that equals `bit`.
pub(super) fn find(text: &[u8], bits: Range<usize>, bit: bool) -> Option<usize> {
    let (head, words, tail) = by_words(text, bits);
    let without = if bit { [0; 8] } else { [0xFF; 8] };
    let skipped = words.iter().take_while(|word| **word == without).count();
    let rest = head.end + 64 * skipped..tail.end;
    head.chain(rest).find(|&position| get(text, position) == bit)
}

/// Folds strings byte by byte, the shorter ones padded with zeros. The loops compile to vector instructions.
pub(super) fn combine(texts: &[&[u8]], operator: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    let Some((longest, first)) = texts.iter().enumerate().max_by_key(|(_, text)| text.len()) else {
        return Vec::new();
    };
    let mut result = first.to_vec();
    for text in texts[..longest].iter().chain(&texts[longest + 1..]) {
        result.iter_mut().zip(*text).for_each(|(byte, other)| *byte = operator(*byte, *other));
    }
    // Padding has the same effect however often it is applied.
    let shortest = texts.iter().map(|text| text.len()).min().unwrap_or(0);
    result[shortest..].iter_mut().for_each(|byte| *byte = operator(*byte, 0));
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_text(random: &mut fastrand::Rng) -> Vec<u8> {
        let filler = random.choice([0, 0xFF]).unwrap();
        (0..random.usize(..40)).map(|_| if random.u8(..12) == 0 { random.u8(..) } else { filler }).collect()
    }

    #[test]
    fn words_give_what_single_bits_give() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let text = random_text(&mut random);
            let range = random.usize(..=text.len() * 8)..random.usize(..=text.len() * 8);
            let equal_to =
                |bit| range.clone().filter(|&at| (text[at / 8] & 0x80 >> (at % 8) != 0) == bit).collect();
            let [clear, set]: [Vec<_>; 2] = [false, true].map(equal_to);
            assert_eq!(count(&text, range.clone()), set.len());
            assert_eq!(find(&text, range.clone(), true), set.first().copied());
            assert_eq!(find(&text, range, false), clear.first().copied());
        }
    }

    #[test]
    fn shorter_strings_count_as_padded() {
        let mut random = fastrand::Rng::with_seed(2);
        let operators: [fn(u8, u8) -> u8; 3] = [|a, b| a & b, |a, b| a | b, |a, b| a ^ b];
        for operator in operators.repeat(300) {
            let texts: Vec<_> = (0..random.usize(1..5)).map(|_| random_text(&mut random)).collect();
            let column = |at| texts.iter().map(|text| *text.get(at).unwrap_or(&0)).reduce(operator).unwrap();
            let expected: Vec<_> = (0..texts.iter().map(Vec::len).max().unwrap()).map(column).collect();
            assert_eq!(combine(&texts.iter().map(Vec::as_slice).collect::<Vec<_>>(), operator), expected);
        }
    }
}
