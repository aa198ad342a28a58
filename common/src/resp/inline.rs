//! Inline commands: a line of words with shell-like quotes, as typed into telnet.

/// The words of `line`, or `None` when a quote is left open or runs into the next word.
pub(super) fn split_words(mut line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(words);
        }
        let mut word = Vec::new();
        while let [byte, rest @ ..] = line
            && !byte.is_ascii_whitespace()
        {
            if matches!(byte, b'"' | b'\'') {
                line = read_quoted(rest, *byte, &mut word)?;
                if line.first().is_some_and(|next| !next.is_ascii_whitespace()) {
                    return None;
                }
            } else {
                word.push(*byte);
                line = rest;
            }
        }
        words.push(word);
    }
}

/// Reads up to the closing quote, and returns what follows it.
fn read_quoted<'a>(mut text: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, rest) = match (quote, text) {
            (_, []) => return None,
            (_, [byte, rest @ ..]) if *byte == quote => return Some(rest),
            (b'"', [b'\\', b'x', high, low, rest @ ..]) if hex(high).and(hex(low)).is_some() => {
                (hex(high)? << 4 | hex(low)?, rest)
            }
            (b'"', [b'\\', escaped, rest @ ..]) => (unescape(*escaped), rest),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 8,
        b'a' => 7,
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_escapes() {
        let words = split_words(br#"  set "a b\x41\n" 'it\'s \n' "" k"v"  "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"a bA\n", br"it's \n", b"", b"kv"]);
    }

    #[test]
    fn unbalanced_quotes_are_refused() {
        for line in [r#"get "a"#, "get 'a", r#"get "a"b"#, r#"get "a\"#] {
            assert_eq!(split_words(line.as_bytes()), None, "{line}");
        }
    }
}
