//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` escapes, over bytes.

/// Whether `text` matches `pattern`. Takes at most the product of their lengths in steps.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    // Only the latest `*` ever needs to take more text: what an earlier one could take, it can too.
    let mut retry: Option<(&[u8], &[u8])> = None;
    let (mut pattern, mut text) = (pattern, text);
    loop {
        match (pattern, text) {
            ([b'*'], _) => return true,
            ([b'*', rest @ ..], _) => {
                pattern = rest;
                retry = Some((rest, text));
                continue;
            }
            (_, []) => return pattern.is_empty(),
            (_, [byte, later @ ..]) => {
                if let Some(rest) = match_one(pattern, *byte) {
                    (pattern, text) = (rest, later);
                    continue;
                }
            }
        }
        let Some((after_star, [_, later @ ..])) = retry else { return false };
        (pattern, text) = (after_star, later);
        retry = Some((after_star, later));
    }
}

/// Matches one byte against the pattern's first element, and returns the pattern after it.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (matched, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = search_class(class, byte);
            (!found, rest)
        }
        [b'[', class @ ..] => search_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    matched.then_some(rest)
}

/// A class that is never closed ends with the pattern.
fn search_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (*literal, *literal, rest),
            [from, b'-', to, rest @ ..] => (*from.min(to), *from.max(to), rest),
            [literal, rest @ ..] => (*literal, *literal, rest),
        };
        found |= (low..=high).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn documented_patterns() {
        for (pattern, text, expected) in [
            ("h?llo", "hallo", true),
            ("h*llo", "hllo", true),
            ("h[ae]llo", "hillo", false),
            ("h[^e]llo", "hello", false),
            ("h[b-a]llo", "hallo", true),
            ("h\\*", "h*", true),
            ("h\\*", "ha", false),
            ("[\\]]", "]", true),
            ("[ab", "b", true),
            ("a\\", "a\\", true),
            ("", "a", false),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
        }
    }

    #[test]
    fn many_stars_do_not_backtrack_exponentially() {
        assert!(!matches(&[b"a*".repeat(200), b"b".to_vec()].concat(), &[b'a'; 2000]));
    }

    #[test]
    fn agrees_with_exhaustive_search() {
        fn exhaustive(pattern: &[u8], text: &[u8]) -> bool {
            match (pattern, text) {
                ([b'*', rest @ ..], _) => (0..=text.len()).any(|skip| exhaustive(rest, &text[skip..])),
                (_, []) => pattern.is_empty(),
                (_, [byte, later @ ..]) => {
                    match_one(pattern, *byte).is_some_and(|rest| exhaustive(rest, later))
                }
            }
        }
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let pattern: Vec<u8> =
                (0..random.usize(..8)).map(|_| b"aab**?[]^-\\"[random.usize(..11)]).collect();
            let text: Vec<u8> = (0..random.usize(..7)).map(|_| b"aab*"[random.usize(..4)]).collect();
            assert_eq!(matches(&pattern, &text), exhaustive(&pattern, &text), "{pattern:?} on {text:?}");
        }
    }
}
