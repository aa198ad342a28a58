//! Turns a template into random requests.
//!
//! Tokens are separated by spaces. `[ a b ]` is optional, `{ a b }` comes one or more times,
//! `( a | b c )` is a choice, and `;` starts another request. `@hash` is a key that usually holds that
//! type, and `@` alone one of any type. `$word` is drawn from `WORDS` or from a family's own.

use fastrand::Rng;

pub(super) type Request = Vec<Vec<u8>>;
pub(super) type Draw = fn(&mut Rng) -> Vec<u8>;

pub const KEY_KINDS: &[&str] =
    &["string", "number", "bits", "hll", "hash", "list", "set", "ints", "zset", "geo", "stream"];
pub const TAGS: [&str; 3] = ["{a}", "{b}", "{c}"];
const JUNK: &[&str] = &["", "x", "-", "1.5x", " 1", "99999999999999999999"];

pub(super) fn pick(random: &mut Rng, options: &[&str]) -> Vec<u8> {
    options[random.usize(..options.len())].into()
}

pub(super) fn text(value: impl ToString) -> Vec<u8> {
    value.to_string().into_bytes()
}

const WORDS: &[(&str, Draw)] = &[
    // A value of any shape: short, empty, binary, numeric, or past the packing limit.
    ("value", |random| match random.u8(..12) {
        0 => Vec::new(),
        1 => (0..random.usize(1..9)).map(|_| random.u8(..)).collect(),
        2 => vec![random.alphabetic() as u8; random.usize(62..68)],
        3 => edge_integer(random),
        4..7 => text(random.i8(-9..10)),
        _ => text(format_args!("v{}", random.u8(..6))),
    }),
    // A member or field, from few enough to meet again.
    ("member", |random| match random.u8(..40) {
        0 => Vec::new(),
        1 => vec![0, 255, b'\r', b'\n', random.u8(..2)],
        2 => vec![b'l'; random.usize(64..66)],
        3..12 => text(random.i8(-3..6)),
        _ => text(format_args!("m{}", random.u8(..16))),
    }),
    ("int", |random| if random.u8(..8) == 0 { edge_integer(random) } else { text(random.i8(-12..13)) }),
    // An integer that is safe as a size or a repeat count.
    ("small", |random| text(random.i8(-2..14))),
    ("float", |random| match random.u8(..10) {
        0 => pick(
            random,
            &["inf", "-inf", "+inf", "nan", "-0", "1e308", "1e-7", "1e17", "1e400", ".5", "5.", "0x10"],
        ),
        1 => text(random.f64() * 200.0 - 100.0),
        2 => edge_integer(random),
        _ => text(f64::from(random.i8(-20..20)) / 4.0),
    }),
    ("glob", |random| {
        pick(random, &["*", "m*", "*1", "m?", "[a-m]*", "*[^0-4]", "\\m1", "{a}*", "", "*s*t*"])
    }),
];

fn edge_integer(random: &mut Rng) -> Vec<u8> {
    let magnitude = 1i128 << random.choice([7, 15, 31, 32, 53, 63, 63, 64]).unwrap();
    text(if random.bool() { magnitude } else { -magnitude } + random.i128(-1..=1))
}

pub(super) struct Expansion<'a> {
    random: &'a mut Rng,
    own_words: &'static [(&'static str, Draw)],
    tag: &'static str,
    requests: Vec<Request>,
}

impl<'a> Expansion<'a> {
    /// One request in twenty is damaged.
    pub(super) fn of(
        template: &str,
        own_words: &'static [(&'static str, Draw)],
        random: &'a mut Rng,
    ) -> Vec<Request> {
        let tag = TAGS[random.usize(..TAGS.len())];
        let mut expansion = Self { random, own_words, tag, requests: vec![Vec::new()] };
        expansion.sequence(&template.split_whitespace().collect::<Vec<_>>());
        let Self { random, mut requests, .. } = expansion;
        for request in requests.iter_mut().filter(|request| request.len() > 1) {
            let position = random.usize(1..request.len());
            match random.u8(..60) {
                0 => request.truncate(position),
                1 => request.push(pick(random, JUNK)),
                2 => request[position] = pick(random, JUNK),
                _ => {}
            }
        }
        requests
    }

    fn sequence(&mut self, mut tokens: &[&str]) {
        while let [token, rest @ ..] = tokens {
            if !matches!(*token, "[" | "{" | "(") {
                self.word(token);
                tokens = rest;
                continue;
            }
            let (alternatives, after) = group(rest);
            let times = match *token {
                "[" => self.random.usize(..2),
                "{" if self.random.u8(..12) == 0 => self.random.usize(4..14),
                "{" => self.random.usize(1..4),
                _ => 1,
            };
            for _ in 0..times {
                let chosen = alternatives[self.random.usize(..alternatives.len())];
                self.sequence(chosen);
            }
            tokens = after;
        }
    }

    fn word(&mut self, token: &str) {
        let word = if token == ";" {
            return self.requests.push(Vec::new());
        } else if let Some(kind) = token.strip_prefix('@') {
            let is_any = kind.is_empty() || self.random.u8(..25) == 0;
            let kind = if is_any { KEY_KINDS[self.random.usize(..KEY_KINDS.len())] } else { kind };
            let ending: &[u8] = [&b"0"[..], b"1", b"\0\xff\r\n"][self.random.usize(..3)];
            [self.tag.as_bytes(), kind.as_bytes(), ending].concat()
        } else if let Some(name) = token.strip_prefix('$').filter(|name| !name.is_empty()) {
            let found = self.own_words.iter().chain(WORDS).find(|(word, _)| *word == name);
            found.unwrap_or_else(|| panic!("there is no word ${name}")).1(self.random)
        } else {
            token.into()
        };
        self.requests.last_mut().unwrap().push(word);
    }
}

/// The alternatives of the group that has just been opened, and the tokens after it.
fn group<'a, 't>(tokens: &'a [&'t str]) -> (Vec<&'a [&'t str]>, &'a [&'t str]) {
    let (mut alternatives, mut start, mut depth) = (Vec::new(), 0, 0);
    for (index, token) in tokens.iter().enumerate() {
        match (*token, depth) {
            ("[" | "{" | "(", _) => depth += 1,
            ("|" | "]" | "}" | ")", 0) => {
                alternatives.push(&tokens[start..index]);
                start = index + 1;
                if *token != "|" {
                    return (alternatives, &tokens[start..]);
                }
            }
            ("]" | "}" | ")", _) => depth -= 1,
            _ => {}
        }
    }
    panic!("a group is not closed in {tokens:?}")
}
