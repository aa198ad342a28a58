//! Reading a file of commands, and telling a write that was cut short from damage.

use std::io::{self, Read};

use super::batch::{self, Heading};
use crate::journal::Mark;
use crate::persistence::window::Window;

/// Redis reads no longer one.
const MAX_ANNOTATION_BYTES: usize = 1024;

/// Runs commands.
pub(crate) trait Player {
    /// Runs the command or the transaction at the start of `input`, and returns its length. After `None`,
    /// which says that it is not whole, the next call has the same bytes with more behind them.
    fn play(&mut self, input: &[u8]) -> Result<Option<usize>, String>;
}

/// Plays the rest of a file, and keeps `mark` at what has been played. If the file's last write was cut
/// short, gives the offset at which that began.
pub(crate) fn replay(
    window: &mut Window<impl Read>,
    player: &mut impl Player,
    mark: &mut Option<Mark>,
) -> io::Result<Option<u64>> {
    while window.fill(1)? {
        let start = window.offset();
        let is_whole = match window.pending()[0] {
            b'#' => play_annotated(window, player, mark),
            b'*' => play_plain(window, player).inspect(|is_whole| *mark = mark.filter(|_| !is_whole)),
            _ => torn_or_damaged(window, 0, "neither a command nor an annotation starts here"),
        };
        if !is_whole? {
            return Ok(Some(start));
        }
    }
    Ok(None)
}

/// After a power cut, a file can have its new length and not its new bytes.
fn only_zeros_follow(window: &mut Window<impl Read>, from: usize) -> io::Result<bool> {
    window.consume(from);
    while window.pending().iter().all(|byte| *byte == 0) {
        window.consume(window.pending().len());
        if !window.grow()? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Fails with `reason`, unless the file is all zeros from the pending byte at `last` on.
fn torn_or_damaged(window: &mut Window<impl Read>, last: usize, reason: &str) -> io::Result<bool> {
    let damage = window.fault(reason);
    if only_zeros_follow(window, last)? { Ok(false) } else { Err(damage) }
}

/// These return whether what they found was whole.
fn play_annotated(
    window: &mut Window<impl Read>,
    player: &mut impl Player,
    mark: &mut Option<Mark>,
) -> io::Result<bool> {
    window.fill(MAX_ANNOTATION_BYTES)?;
    let start = &window.pending()[..window.pending().len().min(MAX_ANNOTATION_BYTES)];
    let line = match memchr::memchr2(b'\n', 0, start) {
        Some(end) if start[end] == b'\n' => &start[..=end],
        Some(zero) => return torn_or_damaged(window, zero, "an annotation is damaged"),
        None if start.len() < MAX_ANNOTATION_BYTES => return Ok(false),
        None => return Err(window.fault("an annotation has no end")),
    };
    let line_len = line.len();
    if !line.starts_with(batch::TAG) {
        window.consume(line_len);
        return Ok(true);
    }
    let heading = Heading::parse(line).map_err(|reason| window.fault(reason))?;
    let end = line_len.saturating_add(heading.len);
    if !window.fill(end)? {
        return Ok(false);
    }
    if !heading.vouches_for(&window.pending()[line_len..end]) {
        return torn_or_damaged(window, end - 1, "a batch of commands does not match its checksum");
    }
    window.consume(line_len);
    let mut left = heading.len;
    while left > 0 {
        let played = player.play(&window.pending()[..left]).map_err(|reason| window.fault(reason))?;
        let len = played.ok_or_else(|| window.fault("a batch ends inside a command"))?;
        window.consume(len);
        left -= len;
    }
    *mark = heading.end(*mark);
    Ok(true)
}

/// A command that another server has logged.
fn play_plain(window: &mut Window<impl Read>, player: &mut impl Player) -> io::Result<bool> {
    loop {
        match player.play(window.pending()).map_err(|reason| window.fault(reason))? {
            Some(len) => {
                window.consume(len);
                return Ok(true);
            }
            None if window.grow()? => {}
            None => return Ok(false),
        }
    }
}

#[cfg(test)]
mod tests {
    use slotwise_common::resp::{Args, RequestLimits, RequestScanner, Scanned, encode};

    use super::*;
    use crate::journal::HistoryId;

    impl Player for Vec<u8> {
        fn play(&mut self, input: &[u8]) -> Result<Option<usize>, String> {
            match RequestScanner::default().scan(
                input,
                RequestLimits::with_bulk_bytes(1000),
                &mut Args::new(),
            ) {
                Ok(Scanned::Request { len }) => {
                    self.extend(&input[..len]);
                    Ok(Some(len))
                }
                Ok(Scanned::Incomplete) => Ok(None),
                other => Err(format!("{other:?}")),
            }
        }
    }

    /// What was played, the offset in the stream, and where the file is torn.
    type Reading = (Vec<u8>, Option<u64>, Option<u64>);

    fn read(file: &[u8]) -> io::Result<Reading> {
        let (mut played, mut mark) = (Vec::new(), None);
        let torn = replay(&mut Window::over(file), &mut played, &mut mark)?;
        Ok((played, mark.map(|mark| mark.offset), torn))
    }

    /// A log, and each batch's end with the commands up to there.
    fn sample() -> (Vec<u8>, Vec<(usize, Vec<u8>)>) {
        let (mut file, mut ends, mut previous) = (Vec::new(), vec![(0, Vec::new())], None);
        for number in 1..=6 {
            let set = |out: &mut Vec<u8>| encode::request(out, &["SET", "key", &"v".repeat(number)]);
            let commands = encode::frame(set).repeat(number % 3);
            let mark =
                Mark { history: HistoryId::parse(&[b'a'; 40]).unwrap(), offset: number as u64, db: None };
            batch::write(&mut file, &commands, mark, previous.replace(mark));
            ends.push((file.len(), [&ends[number - 1].1[..], &commands].concat()));
        }
        (file, ends)
    }

    #[test]
    fn a_cut_anywhere_leaves_the_whole_batches_even_with_zeros_behind_it() {
        let (file, ends) = sample();
        for (cut, zeros) in (0..=file.len()).flat_map(|cut| [(cut, 0), (cut, 3), (cut, 5000)]) {
            let number = ends.iter().rposition(|(end, _)| *end <= cut).unwrap();
            let (end, commands) = ends[number].clone();
            let expected =
                (commands, (number > 0).then_some(number as u64), (end < cut + zeros).then_some(end as u64));
            assert_eq!(
                read(&[&file[..cut], &vec![0; zeros]].concat()).unwrap(),
                expected,
                "{cut} and {zeros}"
            );
        }
    }

    #[test]
    fn a_changed_byte_is_refused_or_harmless() {
        let (file, ends) = sample();
        let (mut random, (_, commands)) = (fastrand::Rng::with_seed(1), ends.last().unwrap());
        for place in (0..20).flat_map(|_| 0..file.len()) {
            let mut changed = file.clone();
            changed[place] ^= random.u8(1..);
            match read(&changed) {
                Ok((played, ..)) => assert_eq!(&played, commands, "byte {place}"),
                Err(error) => assert!(error.to_string().starts_with("at offset "), "{error}"),
            }
        }
    }
}
