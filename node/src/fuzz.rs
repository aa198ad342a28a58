//! Each parser with what has to hold for any input. `scripts/fuzz` has libFuzzer drive them.

use std::hint::black_box;
use std::sync::LazyLock;

use slotwise_common::command::table;
use slotwise_common::resp::{
    Args, ReplyScanner, RequestLimits, RequestScanner, Scanned, elements, encode, split_request,
};
use slotwise_common::slot::Slot;

use crate::migration::Statement;
use crate::migration::wire::Frame;
use crate::persistence::log::{self, Player};
use crate::persistence::rdb::{self, FileReader, Item};
use crate::persistence::window::Window;
use crate::settings::NodeSettings;
use crate::spanning::Record;
use crate::store::{self, Entry};

const LIMITS: RequestLimits = RequestLimits::with_bulk_bytes(1 << 20);
static SETTINGS: LazyLock<NodeSettings> = LazyLock::new(NodeSettings::default);

type Target = fn(&[u8]);

const TARGETS: [(&str, Target); 6] = [
    ("resp", resp),
    ("bus", crate::cluster::fuzz_bus),
    ("rdb", snapshot),
    ("log", commands),
    ("migration", migration),
    ("glob", glob),
];

/// Panics if `input` shows a fault in the parser of this name.
#[cfg_attr(test, allow(unreachable_pub))]
pub fn run(name: &str, input: &[u8]) {
    TARGETS.iter().find(|(own, _)| *own == name).expect("there is such a target").1(input);
}

/// Input that comes in pieces is read as if it had come at once.
fn resp(input: &[u8]) {
    let ends = |step: usize| (0..input.len()).step_by(step).chain([input.len()]);
    let request = |step| {
        let mut scanner = RequestScanner::default();
        ends(step).find_map(|end| match scanner.scan(&input[..end], LIMITS, &mut Args::new()) {
            Ok(Scanned::Incomplete) => None,
            Ok(Scanned::Request { len }) => Some(Some(input[..len].to_vec())),
            Ok(Scanned::Inline { frame, .. }) => Some(Some(frame)),
            Ok(Scanned::Blank { .. }) | Err(_) => Some(None),
        })
    };
    let reply = |step| {
        let mut scanner = ReplyScanner::default();
        ends(step).find_map(|end| scanner.scan(&input[..end]).map_err(drop).transpose())
    };
    assert_eq!((request(3), reply(3)), (request(usize::MAX), reply(usize::MAX)));
    black_box(reply(usize::MAX).and_then(Result::ok).map(|len| elements(&input[..len]).count()));
    request(usize::MAX).flatten().iter().for_each(|frame| route(&split_request(frame)));
}

fn route(request: &[&[u8]]) {
    match table().resolve(request) {
        Ok(command) => assert!(
            command
                .key_runs(request)
                .into_iter()
                .flat_map(|run| run.positions())
                .all(|position| position < request.len())
        ),
        Err(reason) => _ = black_box(reason.message(request)),
    }
}

/// What has been read can be written, and read again.
fn round_trip(entry: &Entry) {
    let written = encode::frame(|out| rdb::write_entry(entry, out));
    let again = rdb::read_entry(&mut &written[..], &SETTINGS).expect("what has been written can be read");
    assert_eq!((again.type_name(), again.deadline()), (entry.type_name(), entry.deadline()));
}

fn snapshot(input: &[u8]) {
    let mut window = Window::over(input);
    let Ok(mut file) = FileReader::new(&mut window, &SETTINGS) else { return };
    while let Ok(Some(item)) = file.next() {
        if let Item::Key { entry, .. } = item {
            round_trip(&entry);
        }
    }
}

struct Reading;

impl Player for Reading {
    fn play(&mut self, input: &[u8]) -> Result<Option<usize>, String> {
        let mut request = Args::new();
        let Scanned::Request { len } =
            RequestScanner::default().scan(input, LIMITS, &mut request).map_err(|error| error.to_string())?
        else {
            return Ok(None);
        };
        route(&request);
        for arg in request {
            black_box(Statement::in_ping(arg));
            Record::decode(arg)
                .into_iter()
                .for_each(|(id, record)| assert_eq!(Record::decode(&record.encode(id)), Some((id, record))));
        }
        Ok(Some(len))
    }
}

fn commands(input: &[u8]) {
    let torn = log::replay(&mut Window::over(input), &mut Reading, &mut None);
    assert!(torn.ok().flatten().is_none_or(|offset| offset < input.len() as u64));
}

fn migration(mut input: &[u8]) {
    while let Ok(Some((frame, len))) = Frame::read(input) {
        assert_eq!(encode::frame(|out| frame.write(out)), input[..len]);
        input = &input[len..];
        let (Frame::Keys(mut body) | Frame::Changes(mut body)) = frame else { continue };
        while store::read_place(&mut body).is_some() {
            let read = match frame {
                Frame::Keys(_) => rdb::read_entry(&mut body, &SETTINGS).ok().map(|entry| round_trip(&entry)),
                _ => Reading.play(body).ok().flatten().map(|len| body = &body[len..]),
            };
            if read.is_none() {
                break;
            }
        }
    }
}

/// The input is a pattern and a text, with a space between them.
fn glob(input: &[u8]) {
    let (pattern, text) = input.split_at(memchr::memchr(b' ', input).unwrap_or(0));
    let text = text.get(1..).unwrap_or_default();
    if slotwise_common::glob::matches(pattern, text) {
        assert!(Slot::of_pattern(pattern).is_none_or(|slot| slot == Slot::of_key(text)));
    }
    let escaped: Vec<_> = text.iter().flat_map(|byte| [b'\\', *byte]).collect();
    assert!(slotwise_common::glob::matches(&escaped, text));
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The fuzzer's starting points, and the inputs with which it has found faults.
    #[test]
    fn the_stored_inputs_and_variations_of_them_show_no_fault() {
        let mut random = fastrand::Rng::with_seed(1);
        for (name, _) in TARGETS {
            for file in
                std::fs::read_dir(format!("{}/../fuzz/inputs/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
            {
                let stored = std::fs::read(file.unwrap().path()).unwrap();
                run(name, &stored);
                for _ in 0..100 {
                    let mut input = stored.clone();
                    input[random.usize(..stored.len())] = random.u8(..);
                    run(name, &input);
                }
            }
        }
    }
}
