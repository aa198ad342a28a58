//! What the clients do: use registers, append to lists in pipelines, and move money between accounts.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fastrand::Rng;
use slotwise_common::slot::Slot;
use slotwise_tests::{Value, wait_for, wait_until};

use super::history::{Access, Append, Fate, History};
use crate::proxy::rig::tag;
use crate::spanning::bank::Teller;

pub const SLOTS: usize = 9;
const CLIENTS: usize = 6;
/// The checker's time grows steeply with the length of one register's history.
const ACCESSES_PER_REGISTER: usize = 60;
const PAUSE: Duration = Duration::from_millis(8);
const TRANSFER: &str = "redis.call('DECRBY', KEYS[1], 3) return redis.call('INCRBY', KEYS[2], 3)";

pub fn busy_slot(number: usize) -> Slot {
    Slot::new(number % SLOTS * Slot::COUNT / SLOTS + 1).unwrap()
}

fn key(kind: &str, number: usize) -> String {
    format!("{}{kind}{number}", tag(busy_slot(number)))
}

fn words(line: &str) -> Vec<String> {
    line.split(' ').map(str::to_owned).collect()
}

/// A fault of the way to the proxy, planted to show that the checks can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    None,
    LosesWrites,
    Reorders,
}

pub struct Workload {
    proxies: [SocketAddr; 2],
    seed: u64,
    flaw: Flaw,
    pub clock: Instant,
    accesses: AtomicUsize,
    /// Gives each written value its number.
    values: AtomicUsize,
    successes: [AtomicUsize; CLIENTS],
}

impl Workload {
    pub fn prepare(proxies: [SocketAddr; 2], seed: u64, flaw: Flaw) -> Self {
        let mut teller = Teller::at(proxies[0]);
        wait_until("a flush", || teller.call(&[words("FLUSHALL")]).is_some_and(|reply| reply == "OK"));
        Self {
            proxies,
            seed,
            flaw,
            clock: Instant::now(),
            accesses: AtomicUsize::new(0),
            values: AtomicUsize::new(1),
            successes: Default::default(),
        }
    }

    pub fn wait_for_progress(&self) {
        let before = self.successes.each_ref().map(|count| count.load(Relaxed));
        wait_until("every client to get answers", || {
            self.successes.iter().zip(before).all(|(count, before)| count.load(Relaxed) > before + 5)
        });
    }

    pub fn run(&self, stop: &AtomicBool) -> History {
        let work = |client: usize| {
            let (mut teller, mut history) = (Teller::at(self.proxies[client % 2]), History::default());
            let mut random = Rng::with_seed(self.seed * CLIENTS as u64 + client as u64);
            while !stop.load(Relaxed) {
                let is_answered = match random.u8(..8) {
                    0..5 => self.access(&mut teller, &mut random, &mut history),
                    5 => self.append(client, &mut teller, &mut random, &mut history),
                    _ => self.bank(&mut teller, &mut random, &mut history),
                };
                self.successes[client].fetch_add(is_answered.into(), Relaxed);
                std::thread::sleep(PAUSE);
            }
            history
        };
        std::thread::scope(|scope| {
            let clients: Vec<_> = (0..CLIENTS).map(|client| scope.spawn(move || work(client))).collect();
            clients.into_iter().map(|client| client.join().unwrap()).fold(History::default(), History::merge)
        })
    }

    /// Sends requests, with the planted flaw now and then, and gives the replies that come.
    fn send(&self, teller: &mut Teller, random: &mut Rng, mut requests: Vec<Vec<String>>) -> Vec<Value> {
        let write = requests.iter().position(|request| {
            ["SET", "RPUSH", "DECRBY"].contains(&request[0].as_str()) && request.len() == 3
        });
        match (self.flaw, write.filter(|_| random.u8(..6) == 0)) {
            (Flaw::LosesWrites, Some(place)) => requests[place] = words("ECHO OK"),
            (Flaw::Reorders, Some(0)) => requests.reverse(),
            _ => {}
        }
        teller.exchange(&requests)
    }

    fn access(&self, teller: &mut Teller, random: &mut Rng, history: &mut History) -> bool {
        let register = self.accesses.fetch_add(1, Relaxed) / ACCESSES_PER_REGISTER;
        let (name, value, kind) =
            (key("register", register), self.values.fetch_add(1, Relaxed), random.u8(..5));
        let lines = match kind {
            0 | 1 => format!("GET {name}"),
            2 => format!("SET {name} {value}"),
            3 => format!("SET {name} {value} GET"),
            _ => format!(
                "MULTI\nINCR {}\nSET {name} {value} GET\nEXEC",
                key("count", register + random.usize(1..SLOTS))
            ),
        };
        let began = self.clock.elapsed();
        let replies = self.send(teller, random, lines.lines().map(words).collect());
        let reply = replies
            .get(lines.lines().count() - 1)
            .map(|reply| if let Value::Aggregate(_, replies) = reply { &replies[1] } else { reply });
        let fate = history.judge(reply);
        let read = reply.filter(|_| fate == Fate::Done && kind != 2).map(number);
        history.accesses.push(Access {
            register,
            read,
            written: (kind > 1).then_some(value),
            fate,
            began,
            ended: self.clock.elapsed(),
        });
        fate == Fate::Done
    }

    fn append(&self, client: usize, teller: &mut Teller, random: &mut Rng, history: &mut History) -> bool {
        let (list, first) = (random.usize(..SLOTS), self.values.fetch_add(4, Relaxed));
        let replies = self.send(
            teller,
            random,
            (first..first + 4).map(|value| words(&format!("RPUSH {} {value}", key("list", list)))).collect(),
        );
        for (place, value) in (first..first + 4).enumerate() {
            let fate = history.judge(replies.get(place));
            history.appends.push(Append { client, list, value, fate });
        }
        replies.last().is_some_and(|reply| !reply.is_error())
    }

    fn bank(&self, teller: &mut Teller, random: &mut Rng, history: &mut History) -> bool {
        let [from, to] = [(); 2].map(|()| key("account", random.usize(..SLOTS)));
        let requests = match random.u8(..3) {
            0 => return self.audit(teller, history),
            1 => vec![["EVAL", TRANSFER, "2", &from, &to].map(str::to_owned).to_vec()],
            _ => format!("MULTI\nDECRBY {from} 5\nINCRBY {to} 5\nEXEC").lines().map(words).collect(),
        };
        let last = requests.len() - 1;
        history.judge(self.send(teller, random, requests).get(last)) == Fate::Done
    }

    fn audit(&self, teller: &mut Teller, history: &mut History) -> bool {
        let reply = teller.transact((0..SLOTS).map(|account| format!("GET {}", key("account", account))));
        let Some(Value::Aggregate(_, balances)) = reply else { return false };
        history.totals.push((
            self.clock.elapsed(),
            balances.iter().filter(|balance| !balance.is_null()).map(Value::integer).sum(),
        ));
        true
    }

    /// Adds a last look at everything.
    pub fn close(&self, mut history: History) -> History {
        let mut teller = Teller::at(self.proxies[0]);
        wait_until("a last audit", || self.audit(&mut teller, &mut history));
        let mut look = |line: String| {
            wait_for("a last read", || teller.call(&[words(&line)]).filter(|reply| !reply.is_error()))
        };
        for register in 0..=self.accesses.load(Relaxed) / ACCESSES_PER_REGISTER {
            let (began, read) =
                (self.clock.elapsed(), Some(number(&look(format!("GET {}", key("register", register))))));
            history.accesses.push(Access {
                register,
                read,
                written: None,
                fate: Fate::Done,
                began,
                ended: self.clock.elapsed(),
            });
        }
        history.lists = (0..SLOTS)
            .map(|list| {
                look(format!("LRANGE {} 0 -1", key("list", list))).items().iter().map(number).collect()
            })
            .collect();
        history
    }
}

/// A register that has never been written holds 0.
fn number(reply: &Value) -> usize {
    if reply.is_null() { 0 } else { reply.integer() as usize }
}
