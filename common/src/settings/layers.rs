//! Reads settings in layers: defaults, then the TOML file, then `SLOTWISE_*` variables, then flags.

use std::ffi::OsString;
use std::path::Path;

use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, ArgMatches};

use super::{Secret, Settings, Spec};
use crate::process::Fatal;

const ENVIRONMENT_PREFIX: &str = "SLOTWISE_";
const FILE_SETTING: &str = "config";

/// A value, and where the user wrote it.
struct Assignment {
    name: String,
    text: String,
    origin: String,
}

/// The settings that `flags` and this process's environment give. `--help` and `--version` print and exit.
pub fn load<S: Settings>(
    program: &'static str,
    about: &'static str,
    flags: Vec<OsString>,
) -> Result<S, Fatal> {
    let matches = command_line(program, about, S::SPECS).try_get_matches_from(flags).map_err(flag_error)?;
    layer(from_environment(std::env::vars_os())?, from_flags(&matches, S::SPECS))
}

fn layer<S: Settings>(environment: Vec<Assignment>, flags: Vec<Assignment>) -> Result<S, Fatal> {
    let (files, overrides): (Vec<_>, Vec<_>) =
        environment.into_iter().chain(flags).partition(|assignment| assignment.name == FILE_SETTING);
    let file = files.last().map(|file| from_file(Path::new(&file.text))).transpose()?;
    let mut settings = S::default();
    for Assignment { mut name, mut text, origin } in file.into_iter().flatten().chain(overrides) {
        if let Some(secret) =
            S::SPECS.iter().find(|spec| spec.secret && name.strip_suffix("-file") == Some(spec.name))
        {
            let read = Secret::from_file(Path::new(&text))
                .map_err(Fatal::during(format!("cannot read {text} for {name} ({origin})")))?;
            (name, text) = (secret.name.to_owned(), read.reveal().to_owned());
        }
        if !S::SPECS.iter().flat_map(Spec::names).any(|known| known == name) {
            return Err(Fatal(format!("unknown setting '{name}' ({origin}){}", suggestion(&name, S::SPECS))));
        }
        // A URL may have a password in it.
        let shown = text.rsplit('@').next().unwrap_or_default();
        settings
            .set(&name, &text)
            .map_err(Fatal::during(format!("bad value '{shown}' for {name} ({origin})")))?;
    }
    Ok(settings)
}

fn suggestion(unknown: &str, specs: &[Spec]) -> String {
    let distances = specs.iter().map(|spec| (strsim::damerau_levenshtein(unknown, spec.name), spec.name));
    match distances.min() {
        Some((distance, name)) if distance <= 1 + name.len() / 4 => format!("; did you mean '{name}'?"),
        _ => String::new(),
    }
}

fn command_line(program: &'static str, about: &'static str, specs: &[Spec]) -> clap::Command {
    let flag = |name: &'static str| Arg::new(name).long(name).action(ArgAction::Append);
    let flags = specs.iter().map(|spec| {
        let default =
            if spec.default.is_empty() { String::new() } else { format!(" [default: {}]", spec.default) };
        let arg =
            flag(spec.name).aliases(spec.aliases).value_name("VALUE").help(format!("{}{default}", spec.help));
        if spec.list {
            arg.num_args(1..)
        } else {
            arg.allow_negative_numbers(true).allow_hyphen_values(spec.secret)
        }
    });
    let files = specs.iter().filter(|spec| spec.secret).map(|spec| {
        let name = format!("{}-file", spec.name);
        Arg::new(name.clone())
            .long(name)
            .action(ArgAction::Append)
            .value_name("FILE")
            .help(format!("A file with the value of {}.", spec.name))
    });
    clap::Command::new(program)
        .about(about)
        .version(crate::VERSION)
        .no_binary_name(true)
        .after_help("Settings layer as defaults < TOML file < SLOTWISE_* environment < flags.")
        .arg(flag(FILE_SETTING).value_name("FILE").help("A TOML file of settings."))
        .args(flags)
        .args(files)
}

fn flag_error(error: clap::Error) -> Fatal {
    match (error.kind(), error.get(ContextKind::InvalidArg), error.get(ContextKind::SuggestedArg)) {
        (ErrorKind::DisplayHelp | ErrorKind::DisplayVersion, ..) => error.exit(),
        (ErrorKind::UnknownArgument, Some(flag), Some(nearest)) => {
            Fatal(format!("unknown setting '{flag}'; did you mean '{nearest}'?"))
        }
        (ErrorKind::UnknownArgument, Some(flag), None) => Fatal(format!("unknown setting '{flag}'")),
        _ => Fatal(
            error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ").to_owned(),
        ),
    }
}

/// Of a repeated flag the last one counts, unless it takes a list, to which they all add.
fn from_flags(matches: &ArgMatches, specs: &[Spec]) -> Vec<Assignment> {
    let assignment = |name: &str| {
        let mut values = matches.get_many::<String>(name)?.cloned();
        let is_list = specs.iter().any(|spec| spec.name == name && spec.list);
        let text = if is_list { values.collect::<Vec<_>>().join(" ") } else { values.next_back()? };
        Some(Assignment { name: name.to_owned(), text, origin: format!("flag --{name}") })
    };
    matches.ids().filter_map(|id| assignment(id.as_str())).collect()
}

fn from_environment(variables: impl Iterator<Item = (OsString, OsString)>) -> Result<Vec<Assignment>, Fatal> {
    let mut assignments = Vec::new();
    for (variable, value) in variables {
        let variable = variable.to_string_lossy();
        let Some(name) = variable.strip_prefix(ENVIRONMENT_PREFIX) else { continue };
        assignments.push(Assignment {
            name: name.to_ascii_lowercase().replace('_', "-"),
            text: value.into_string().map_err(|_| Fatal(format!("{variable} is not valid UTF-8")))?,
            origin: format!("environment variable {variable}"),
        });
    }
    Ok(assignments)
}

fn from_file(path: &Path) -> Result<Vec<Assignment>, Fatal> {
    let origin = format!("file {}", path.display());
    let text = read_text(path).map_err(Fatal::during(format!("cannot read settings {origin}")))?;
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let line = 1 + text
            .bytes()
            .take(error.span().map_or(0, |span| span.start))
            .filter(|&byte| byte == b'\n')
            .count();
        Fatal(format!("settings {origin}, line {line}: {}", error.message()))
    })?;
    let assignment = |(name, value): (String, toml::Value)| match flatten(&value) {
        Some(text) => Ok(Assignment { name: name.replace('_', "-"), text, origin: origin.clone() }),
        None => Err(Fatal(format!("'{name}' ({origin}) must be a string, an integer, a boolean or a list"))),
    };
    table.into_iter().map(assignment).collect()
}

pub(crate) fn read_text(path: &Path) -> std::io::Result<String> {
    decode(&std::fs::read(path)?).ok_or_else(|| std::io::Error::other("it is neither UTF-8 nor UTF-16"))
}

/// Windows editors save with a byte-order mark, and often as UTF-16.
fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = bytes.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    }
}

fn flatten(value: &toml::Value) -> Option<String> {
    match value {
        toml::Value::String(text) => Some(text.clone()),
        toml::Value::Integer(number) => Some(number.to_string()),
        toml::Value::Boolean(flag) => Some(if *flag { "yes" } else { "no" }.to_owned()),
        toml::Value::Array(items) => Some(items.iter().map(flatten).collect::<Option<Vec<_>>>()?.join(" ")),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::address::Address;

    crate::settings! {
        struct Sample {
            /// One.
            first: u16 = "first", "1", fixed;
            /// Two.
            second: u16 = "second-port", "1", fixed;
            /// Three.
            third: u16 = "third", "1", live;
            /// Many.
            seeds: Vec<Address> = "seed", "", fixed;
        }
    }

    fn sample(file: &[u8], environment: &[(&str, &str)], flags: &[&str]) -> Result<Sample, String> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("settings.toml");
        std::fs::write(&path, file).unwrap();
        let flags = [&["--config", path.to_str().unwrap()], flags].concat();
        let variables = environment.iter().map(|(name, value)| (name.into(), value.into()));
        let matches = command_line("test", "", Sample::SPECS).try_get_matches_from(flags).map_err(flag_error);
        matches
            .and_then(|matches| layer(from_environment(variables)?, from_flags(&matches, Sample::SPECS)))
            .map_err(|failure| failure.0.replace(path.to_str().unwrap(), "FILE"))
    }

    #[test]
    fn later_layers_win() {
        let environment = [("SLOTWISE_SECOND_PORT", "3"), ("SLOTWISE_THIRD", "3"), ("OTHER", "x")];
        let settings =
            sample(b"first = 2\nsecond-port = 2\nthird = 2", &environment, &["--third", "4"]).unwrap();
        assert_eq!((settings.first, settings.second, settings.third), (2, 3, 4));
        assert_eq!(sample(b"", &[], &[]).unwrap().first, 1);
    }

    #[test]
    fn lists_gather_within_a_layer_and_replace_across_layers() {
        let settings = sample(b"seed = ['x:1']", &[], &["--seed", "a:1", "b:2", "--seed", "c:3"]).unwrap();
        assert_eq!(settings.get("seed").unwrap(), "a:1 b:2 c:3");
    }

    #[test]
    fn files_from_windows_read_the_same() {
        let text = "\u{feff}first = 7\r\n";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for file in [text.as_bytes(), &little, &big] {
            assert_eq!(sample(file, &[], &[]).unwrap().first, 7);
        }
    }

    #[test]
    fn errors_name_the_setting_and_its_origin() {
        let error =
            |file: &[u8], environment: &[_], flags: &[_]| sample(file, environment, flags).unwrap_err();
        assert_eq!(
            error(b"frist = 1", &[], &[]),
            "unknown setting 'frist' (file FILE); did you mean 'first'?"
        );
        assert_eq!(error(b"", &[], &["--zzz", "1"]), "unknown setting '--zzz'");
        assert_eq!(
            error(b"", &[("SLOTWISE_THIRD", "-1")], &[]),
            "bad value '-1' for third (environment variable SLOTWISE_THIRD): argument must be between 0 and 65535 inclusive"
        );
        assert!(error(b"\nfirst = ", &[], &[]).starts_with("settings file FILE, line 2: "));
        assert!(error(b"", &[], &["--first"]).contains("--first"));
    }
}
