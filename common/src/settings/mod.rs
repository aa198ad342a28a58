//! Settings, each declared once. The declaration gives the struct field, the flag, the file key,
//! the environment variable, the help text and CONFIG GET and SET.

mod layers;
mod seed;
mod server;
mod value;

pub use layers::load;
pub(crate) use layers::read_text;
pub use seed::Seed;
pub use value::{Bytes, Ranged, Secret, SettingValue, Threads};

/// The settings of any kind of node that hold a credential.
pub const CREDENTIALS: [&str; 9] = [
    "requirepass",
    "masterauth",
    "masteruser",
    "primaryauth",
    "primaryuser",
    "migration-user",
    "migration-password",
    "tls-key-file-pass",
    "tls-client-key-file-pass",
];

/// One setting, as users see it.
#[derive(Clone, Copy, Debug)]
pub struct Spec {
    pub name: &'static str,
    /// Older names that still work.
    pub aliases: &'static [&'static str],
    pub default: &'static str,
    pub help: &'static str,
    /// Whether it can change while the process runs.
    pub live: bool,
    /// Whether its flag takes several values.
    pub list: bool,
    pub secret: bool,
}

impl Spec {
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }
}

/// A struct made by `settings!`.
pub trait Settings: Default {
    const SPECS: &'static [Spec];

    /// Parses and stores a value. The error says what was expected.
    fn set(&mut self, name: &str, text: &str) -> Result<(), String>;

    fn get(&self, name: &str) -> Option<String>;
}

/// Declares a settings struct. Each field reads `field: Type = "name" | "alias", "default", fixed|live;`.
#[macro_export]
macro_rules! settings {
    (@live live) => { true };
    (@live fixed) => { false };
    (
        $(#[$attribute:meta])* $visibility:vis struct $settings:ident {
            $( $(#[doc = $help:literal])+ $field:ident: $kind:ty = $name:literal $(| $alias:literal)*, $default:literal, $when:ident; )+
        }
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Debug)]
        $visibility struct $settings { $( $(#[doc = $help])+ $visibility $field: $kind, )+ }

        impl Default for $settings {
            fn default() -> Self {
                use $crate::settings::SettingValue;
                Self { $( $field: <$kind as SettingValue>::parse($default).expect("defaults are valid"), )+ }
            }
        }

        impl $crate::settings::Settings for $settings {
            const SPECS: &'static [$crate::settings::Spec] = &[$(
                $crate::settings::Spec {
                    name: $name,
                    aliases: &[$($alias),*],
                    default: $default,
                    help: concat!($($help),+).trim_ascii(),
                    live: $crate::settings!(@live $when),
                    list: <$kind as $crate::settings::SettingValue>::LIST,
                    secret: <$kind as $crate::settings::SettingValue>::SECRET,
                },
            )+];

            fn set(&mut self, name: &str, text: &str) -> Result<(), String> {
                match name {
                    $( $name $(| $alias)* => self.$field = $crate::settings::SettingValue::parse(text)?, )+
                    _ => return Err("there is no such setting".to_owned()),
                }
                Ok(())
            }

            fn get(&self, name: &str) -> Option<String> {
                match name {
                    $( $name $(| $alias)* => Some($crate::settings::SettingValue::show(&self.$field)), )+
                    _ => None,
                }
            }
        }
    };
}

/// Declares an enum that a setting chooses from by name.
#[macro_export]
macro_rules! choice {
    ($(#[$attribute:meta])* $visibility:vis enum $choice:ident { $( $variant:ident = $name:literal, )+ }) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $visibility enum $choice { $( $variant, )+ }

        impl $crate::settings::SettingValue for $choice {
            fn parse(text: &str) -> Result<Self, String> {
                $( if text.eq_ignore_ascii_case($name) { return Ok(Self::$variant); } )+
                Err(format!("argument(s) must be one of the following: {}", [$($name),+].join(", ")))
            }

            fn show(&self) -> String {
                match self { $( Self::$variant => $name, )+ }.to_owned()
            }
        }
    };
}

/// The names and values that CONFIG GET gives for these patterns. An alias has to be asked for by name.
pub fn matching_settings<S: Settings>(settings: &S, patterns: &[&[u8]]) -> Vec<(&'static str, String)> {
    let patterns: Vec<_> = patterns.iter().map(|pattern| pattern.to_ascii_lowercase()).collect();
    let matches = |name: &&str| patterns.iter().any(|pattern| crate::glob::matches(pattern, name.as_bytes()));
    let is_named = |name: &&str| patterns.iter().any(|pattern| pattern == name.as_bytes());
    let aliases = S::SPECS.iter().flat_map(|spec| spec.aliases).copied().filter(is_named);
    let names = S::SPECS.iter().map(|spec| spec.name).filter(matches).chain(aliases);
    names.filter_map(|name| Some((name, settings.get(name)?))).collect()
}
