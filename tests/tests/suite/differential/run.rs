//! Drives one differential run.

use std::collections::{BTreeSet, VecDeque};

use slotwise_common::command::{Flags, table};
use slotwise_common::resp::encode;
use slotwise_tests::{Client, Value};

use super::grammar::{Expansion, Request};
use super::{Compare, FAMILIES, Family};

const PIPELINE_DEPTH: usize = 40;
/// Contents are compared, and the protocol and the database chosen anew, after this many commands.
const ROUND: usize = 3000;
const DATABASES: [&str; 2] = ["0", "9"];
/// Their results are random, so Valkey is sent another command to the same effect.
const MIRRORED: [&str; 1] = ["spop"];

/// Runs the requests in its arguments, each of which starts with its length.
const RUN_ALL: &str = "local replies, at = {}, 1 \
    while at <= #ARGV do \
        replies[#replies + 1] = redis.pcall(unpack(ARGV, at + 1, at + ARGV[at])) \
        at = at + ARGV[at] + 1 \
    end \
    return replies";

pub struct Pair {
    pub ours: Client,
    pub theirs: Client,
}

impl Pair {
    /// Our reply and theirs.
    pub(super) fn call<T: AsRef<[u8]>>(&mut self, request: &[T]) -> [Value; 2] {
        self.theirs.send_args(request);
        [self.ours.call_args(request), self.theirs.receive()]
    }

    /// The reply that both give.
    pub(super) fn agree<T: AsRef<[u8]>>(&mut self, request: &[T], compare: Compare) -> Result<Value, String> {
        let [ours, theirs] = self.call(request);
        compare.check(ours, theirs)
    }
}

impl Compare {
    pub(super) fn check(self, ours: Value, theirs: Value) -> Result<Value, String> {
        let agree = match (self, &ours, &theirs) {
            (Self::After(normalize), ..) if !ours.is_error() && !theirs.is_error() => {
                normalize(&ours) == normalize(&theirs)
            }
            (Self::Within(slack), Value::Scalar(b':', _), Value::Scalar(b':', _))
                if theirs.integer() >= 0 =>
            {
                ours.integer() >= 0 && (ours.integer() - theirs.integer()).abs() <= slack
            }
            _ => ours == theirs,
        };
        if agree { Ok(ours) } else { Err(format!("  ours: {ours:?}\ntheirs: {theirs:?}")) }
    }
}

pub struct Run {
    pub commands: usize,
    pub seed: u64,
    /// Removes, from the requests of one template, those that are not to be sent.
    pub sift: fn(&mut Vec<Request>),
    /// Whether requests are also bundled into transactions and scripts.
    pub bundles: bool,
}

impl Run {
    pub fn from_environment(commands: usize) -> Self {
        let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
        let commands = number("DIFFERENTIAL_COMMANDS").map_or(commands, |count| count as usize);
        Self { commands, seed: number("DIFFERENTIAL_SEED").unwrap_or(1), sift: |_| {}, bundles: false }
    }

    /// Panics at the first difference. Returns the commands that succeeded at least once.
    pub fn against(&self, pair: Pair) -> BTreeSet<&'static str> {
        self.drive(pair, None)
    }

    /// Like `against`, and after each command compares the messages that two subscribers have been sent.
    pub(super) fn with_listeners(&self, pair: Pair, listeners: Pair) {
        self.drive(pair, Some(listeners));
    }

    fn drive(&self, pair: Pair, listeners: Option<Pair>) -> BTreeSet<&'static str> {
        let only = std::env::var("DIFFERENTIAL_ONLY").ok();
        let is_wanted = |family: &&&Family| {
            only.as_ref().is_none_or(|only| only.split(',').any(|name| name == family.name))
        };
        let templates: Vec<_> = (FAMILIES.iter().filter(is_wanted))
            .flat_map(|family| {
                family.templates.iter().map(|(template, compare)| (*template, *compare, family.words))
            })
            .collect();
        let mut random = fastrand::Rng::with_seed(self.seed);
        let mut driver = Driver {
            pair,
            listeners,
            queued: Vec::new(),
            history: VecDeque::new(),
            sent: 0,
            seed: self.seed,
            succeeded: BTreeSet::new(),
        };
        while driver.sent < self.commands {
            driver.pair.call(&["HELLO", if random.bool() { "2" } else { "3" }]);
            driver.submit(vec![b"SELECT".into(), DATABASES[random.usize(..2)].into()], Compare::Exact);
            let round_end = driver.sent + ROUND;
            while driver.sent < round_end {
                let kind = if self.bundles { random.u8(..12) } else { u8::MAX };
                let mut drawn = Vec::new();
                for _ in 0..if kind < 2 { random.usize(1..12) } else { 1 } {
                    let (template, compare, words) = templates[random.usize(..templates.len())];
                    let mut requests = Expansion::of(template, words, &mut random);
                    (self.sift)(&mut requests);
                    drawn.extend(requests.into_iter().map(|request| (request, compare)));
                }
                match kind {
                    0 | 1 => driver.bundle(drawn, kind == 1),
                    _ => drawn.into_iter().for_each(|(request, compare)| driver.submit(request, compare)),
                }
            }
            driver.compare_contents();
            if random.u8(..4) == 0 {
                driver.submit(vec![b"FLUSHALL".into()], Compare::Exact);
            }
            driver.drain();
        }
        driver.succeeded
    }
}

struct Driver {
    pair: Pair,
    listeners: Option<Pair>,
    queued: Vec<(Request, Compare)>,
    /// The latest requests and their replies, to show what led to a difference.
    history: VecDeque<(Request, Value)>,
    sent: usize,
    seed: u64,
    succeeded: BTreeSet<&'static str>,
}

impl Driver {
    fn submit(&mut self, request: Request, compare: Compare) {
        self.sent += 1;
        if let Compare::Custom(check) = compare {
            self.drain();
            let verdict = check(&mut self.pair, &request);
            self.judge(&request, compare, verdict);
        } else {
            self.queued.push((request, compare));
            if self.queued.len() == PIPELINE_DEPTH || self.listeners.is_some() {
                self.drain();
            }
        }
    }

    /// Runs those of the requests that can be compared there in one transaction, or in one script.
    fn bundle(&mut self, mut drawn: Vec<(Request, Compare)>, is_script: bool) {
        self.drain();
        let mut keys = Vec::new();
        drawn.retain(|(request, compare)| {
            let args: Vec<_> = request.iter().map(Vec::as_slice).collect();
            let Ok(command) = table().resolve(&args) else { return false };
            keys.extend(command.key_args(&args).map(<[u8]>::to_vec));
            let is_sweeping = matches!(command.name, "dbsize" | "keys" | "flushdb");
            let fits = match is_script {
                true => {
                    command.takes_keys()
                        && !command.flags.contains(Flags::NOSCRIPT)
                        && !command.name.starts_with("sort")
                }
                false => is_sweeping || command.takes_keys() && command.name != "watch",
            };
            fits && !matches!(compare, Compare::Custom(_))
        });
        self.sent += drawn.len();
        let [ours, theirs] = if is_script {
            let heading = [b"EVAL".to_vec(), RUN_ALL.into(), keys.len().to_string().into()];
            let requests = drawn.iter().flat_map(|(request, _)| {
                [request.len().to_string().into()].into_iter().chain(request.clone())
            });
            self.pair.call(&heading.into_iter().chain(keys).chain(requests).collect::<Vec<_>>())
        } else {
            self.pair.call(&["MULTI"]);
            drawn.iter().for_each(|(request, _)| {
                assert_eq!(self.pair.agree(request, Compare::Exact).unwrap(), "QUEUED")
            });
            self.pair.call(&["EXEC"])
        };
        assert_eq!([ours.items().len(), theirs.items().len()], [drawn.len(); 2]);
        for ((request, compare), (ours, theirs)) in drawn.iter().zip(ours.items().iter().zip(theirs.items()))
        {
            let verdict = compare.check(ours.clone(), theirs.clone());
            self.judge(
                request,
                *compare,
                verdict.map_err(|difference| format!("in a bundle (script: {is_script})\n{difference}")),
            );
        }
    }

    fn drain(&mut self) {
        let mut frames = Vec::new();
        self.queued.iter().for_each(|(request, _)| encode::request(&mut frames, request));
        self.pair.ours.send_raw(&frames);
        self.pair.theirs.send_raw(&frames);
        for (request, compare) in std::mem::take(&mut self.queued) {
            let verdict = match (self.pair.ours.try_receive(), self.pair.theirs.try_receive()) {
                (Some(ours), Some(theirs)) => compare.check(ours, theirs),
                replies => Err(format!("a connection closed: {replies:?}")),
            };
            self.judge(&request, compare, verdict);
        }
    }

    fn judge(&mut self, request: &Request, compare: Compare, verdict: Result<Value, String>) -> Value {
        let verdict =
            verdict.and_then(|reply| self.compare_messages(request, compare, &reply).map(|()| reply));
        let reply = verdict.unwrap_or_else(|difference| {
            let shares_key = |earlier: &Request| {
                earlier
                    .iter()
                    .any(|arg| (arg.starts_with(b"{") || arg.starts_with(b"<")) && request.contains(arg))
            };
            for (earlier, reply) in self.history.iter().filter(|(earlier, _)| shares_key(earlier)) {
                println!("{} -> {:.200}", quoted(earlier), format!("{reply:?}"));
            }
            panic!("seed {}, near command {}: {}\n{difference}", self.seed, self.sent, quoted(request))
        });
        self.history.drain(..self.history.len().saturating_sub(ROUND));
        self.history.push_back((request.clone(), reply.clone()));
        let args: Vec<_> = request.iter().map(Vec::as_slice).collect();
        self.succeeded
            .extend(table().resolve(&args).ok().filter(|_| !reply.is_error()).map(|command| command.name));
        reply
    }

    fn compare_messages(&mut self, request: &Request, compare: Compare, reply: &Value) -> Result<(), String> {
        let Some(listeners) = &mut self.listeners else { return Ok(()) };
        let is = |name: &str| request[0].eq_ignore_ascii_case(name.as_bytes());
        // A custom check may read more on one side, and a node looks all keys up before it refuses
        // one's type.
        let with_misses = !matches!(compare, Compare::Custom(_)) && !reply.is_error();
        let [ours, theirs] = [&mut listeners.ours, &mut listeners.theirs].map(|listener| {
            listener.send("PING");
            let messages = std::iter::repeat_with(|| listener.receive());
            let mut messages: Vec<_> = messages.take_while(|message| message.items()[0] != "pong").collect();
            // Valkey looks some keys up twice, and tells of each miss.
            let mut misses = BTreeSet::new();
            messages.retain(|message| {
                !message.to_string().contains("keymiss") || with_misses && misses.insert(message.clone())
            });
            Value::Aggregate(b'*', messages)
        });
        // Valkey keeps quiet about a string that has grown for a write that then overflowed.
        let has_overflowed = is("bitfield") && !reply.is_error() && reply.items().iter().any(Value::is_null);
        if has_overflowed || MIRRORED.into_iter().any(is) {
            return Ok(());
        }
        Compare::Exact.check(ours, theirs).map(drop)
    }

    fn ask(&mut self, args: &[&[u8]], compare: Compare) -> Value {
        let request: Request = args.iter().map(|arg| arg.to_vec()).collect();
        let verdict = match compare {
            Compare::Custom(check) => check(&mut self.pair, &request),
            _ => self.pair.agree(args, compare),
        };
        self.judge(&request, compare, verdict)
    }

    fn compare_contents(&mut self) {
        self.drain();
        for db in DATABASES {
            self.ask(&[b"SELECT", db.as_bytes()], Compare::Exact);
            for key in self.ask(&[b"KEYS", b"*"], super::UNORDERED).items().iter().map(Value::bytes) {
                let type_name = self.ask(&[b"TYPE", key], Compare::Exact);
                let mut readers = FAMILIES.iter().filter_map(|family| family.contents);
                let (_, template, compare) =
                    readers.find(|(name, ..)| type_name == *name).expect("a reader for each type");
                let request: Vec<_> =
                    template.split(' ').map(|word| if word == "$" { key } else { word.as_bytes() }).collect();
                self.ask(&request, compare);
                self.ask(&[b"PEXPIRETIME", key], super::generic::SAME_MILLIS);
            }
        }
    }
}

fn quoted(request: &Request) -> String {
    request.iter().map(|arg| format!("\"{}\"", arg.escape_ascii())).collect::<Vec<_>>().join(" ")
}
