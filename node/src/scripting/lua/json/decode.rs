//! Reads JSON.

use std::borrow::Cow;

use mlua::{Lua, Table, Value};
use slotwise_common::text::Keyword;

use super::Settings;
use crate::scripting::lua::MAX_DEPTH;
use crate::scripting::lua::args::complaint;

pub(super) fn from_text(lua: &Lua, text: &[u8], settings: Settings) -> mlua::Result<Value> {
    if text.len() >= 2 && text[..2].contains(&0) {
        return complaint("JSON parser does not support UTF-16 or UTF-32");
    }
    let mut decoder = Decoder { lua, text, settings, next: 0, token_start: 0 };
    let first = decoder.token();
    let value = decoder.value(first, 0)?;
    match decoder.token() {
        Token::End => Ok(value),
        other => decoder.unexpected(&other, "the end"),
    }
}

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token<'_> {
    /// Scripts pass cjson's messages on, so these are its names.
    fn name(&self) -> &'static str {
        match self {
            Self::Mark(b'{') => "T_OBJ_BEGIN",
            Self::Mark(b'}') => "T_OBJ_END",
            Self::Mark(b'[') => "T_ARR_BEGIN",
            Self::Mark(b']') => "T_ARR_END",
            Self::Mark(b':') => "T_COLON",
            Self::Mark(_) => "T_COMMA",
            Self::String(_) => "T_STRING",
            Self::Number(_) => "T_NUMBER",
            Self::Boolean(_) => "T_BOOLEAN",
            Self::Null => "T_NULL",
            Self::End => "T_END",
            Self::Invalid(why) => why,
        }
    }
}

struct Decoder<'a> {
    lua: &'a Lua,
    text: &'a [u8],
    settings: Settings,
    next: usize,
    /// Where the last token began, or went wrong.
    token_start: usize,
}

impl<'a> Decoder<'a> {
    fn unexpected<T>(&self, token: &Token, expected: &str) -> mlua::Result<T> {
        complaint(format_args!(
            "Expected {expected} but found {} at character {}",
            token.name(),
            self.token_start + 1
        ))
    }

    fn value(&mut self, token: Token, depth: usize) -> mlua::Result<Value> {
        match token {
            Token::String(text) => self.lua.create_string(text).map(Value::String),
            Token::Number(number) => Ok(Value::Number(number)),
            Token::Boolean(flag) => Ok(Value::Boolean(flag)),
            Token::Null => Ok(Value::NULL),
            Token::Mark(b'{' | b'[') if depth >= MAX_DEPTH.min(self.settings.decode_depth as usize) => {
                complaint(format_args!(
                    "Found too many nested data structures ({}) at character {}",
                    depth + 1,
                    self.next
                ))
            }
            Token::Mark(b'{') => self.members(b'}', depth + 1).map(Value::Table),
            Token::Mark(b'[') => self.members(b']', depth + 1).map(Value::Table),
            other => self.unexpected(&other, "value"),
        }
    }

    fn members(&mut self, closing: u8, depth: usize) -> mlua::Result<Table> {
        let (table, mut token) = (self.lua.create_table()?, self.token());
        if matches!(token, Token::Mark(mark) if mark == closing) {
            return Ok(table);
        }
        for index in 1.. {
            if closing == b']' {
                table.raw_seti(index, self.value(token, depth)?)?;
            } else {
                let Token::String(key) = token else { return self.unexpected(&token, "object key string") };
                match self.token() {
                    Token::Mark(b':') => token = self.token(),
                    other => return self.unexpected(&other, "colon"),
                }
                table.raw_set(self.lua.create_string(key)?, self.value(token, depth)?)?;
            }
            match self.token() {
                Token::Mark(b',') => token = self.token(),
                Token::Mark(mark) if mark == closing => break,
                other if closing == b']' => return self.unexpected(&other, "comma or array end"),
                other => return self.unexpected(&other, "comma or object end"),
            }
        }
        Ok(table)
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.next..]
    }

    fn token(&mut self) -> Token<'a> {
        self.next += self.rest().iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.token_start = self.next;
        let (token, len) = match self.rest() {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            rest => match leading_number(rest) {
                Some((number, len)) if self.settings.decodes_invalid == 1 || is_standard(&rest[..len]) => {
                    (Token::Number(number), len)
                }
                None if self.settings.decodes_invalid == 1 && rest[0] == b'+' => {
                    (Token::Invalid("invalid number"), 0)
                }
                _ if rest[0] == b'-' || rest[0].is_ascii_digit() => (Token::Invalid("invalid number"), 0),
                _ => (Token::Invalid("invalid token"), 0),
            },
        };
        self.next += len;
        token
    }

    fn string(&mut self) -> Token<'a> {
        self.next += 1;
        let mut unescaped = Vec::new();
        loop {
            let rest = self.rest();
            let (plain, rest) = rest.split_at(memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len()));
            self.next += plain.len();
            let escape = match rest {
                [b'"', ..] => {
                    self.next += 1;
                    let text =
                        if unescaped.is_empty() { plain.into() } else { [&unescaped, plain].concat().into() };
                    return Token::String(text);
                }
                [b'\\', b'u', ..] => unicode_escape(rest).ok_or("invalid unicode escape code"),
                [b'\\', after @ ..] => {
                    let known = br#""\/bfnrt"#.iter().position(|letter| after.first() == Some(letter));
                    known.map(|index| (b"\"\\/\x08\x0C\n\r\t"[index].into(), 2)).ok_or("invalid escape code")
                }
                _ => Err("unexpected end of string"),
            };
            match escape {
                Ok((character, len)) => {
                    unescaped.extend_from_slice(plain);
                    unescaped.extend(character.encode_utf8(&mut [0; 4]).bytes());
                    self.next += len;
                }
                Err(why) => {
                    self.token_start = self.next;
                    return Token::Invalid(why);
                }
            }
        }
    }
}

/// The character of one `\uXXXX`, or of a surrogate pair, and the length of that.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let units = text.chunks_exact(6).map_while(|escape| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter().map(|digit| char::from(*digit).to_digit(16));
        digits.try_fold(0, |unit, digit| Some(unit << 4 | digit? as u16))
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((character, character.len_utf16() * 6))
}

/// The longest number at the start, and its length. Like C, it takes hexadecimal, `inf` and `nan`.
fn leading_number(text: &[u8]) -> Option<(f64, usize)> {
    let run = |from: usize, is_digit: fn(&u8) -> bool| {
        from + text[from..].iter().take_while(|byte| is_digit(byte)).count()
    };
    let after_sign = |from: usize| from + usize::from(matches!(text.get(from), Some(b'+' | b'-')));
    let start = after_sign(0);
    let starts_with = |word: &&str| text[start..].get(..word.len()).is_some_and(|found| found.is(word));
    let end = if let Some(word) = ["infinity", "inf", "nan"].into_iter().find(starts_with) {
        start + word.len()
    } else if starts_with(&"0x") && text.get(start + 2).is_some_and(u8::is_ascii_hexdigit) {
        let end = run(start + 2, u8::is_ascii_hexdigit);
        let digits = text[start + 2..end].iter().filter_map(|digit| char::from(*digit).to_digit(16));
        let magnitude = digits.fold(0.0, |number, digit| number * 16.0 + f64::from(digit));
        return Some((if text[0] == b'-' { -magnitude } else { magnitude }, end));
    } else if text[0] == b'.' {
        return None;
    } else {
        let mut end = run(start, u8::is_ascii_digit);
        if text.get(end) == Some(&b'.') {
            end = run(end + 1, u8::is_ascii_digit);
        }
        let has_exponent = matches!(text.get(end), Some(b'e' | b'E'))
            && text.get(after_sign(end + 1)).is_some_and(u8::is_ascii_digit);
        if has_exponent { run(after_sign(end + 1), u8::is_ascii_digit) } else { end }
    };
    Some((str::from_utf8(&text[..end]).ok()?.parse().ok()?, end))
}

/// Whether JSON itself allows the number's start.
fn is_standard(number: &[u8]) -> bool {
    match number.strip_prefix(b"-").unwrap_or(number) {
        [b'0', b'0'..=b'9' | b'x' | b'X', ..] => false,
        digits => digits.first().is_some_and(u8::is_ascii_digit),
    }
}
