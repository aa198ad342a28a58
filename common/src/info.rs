//! The text format of INFO.

use std::fmt::{Display, Write};

use crate::text::Keyword;

/// Builds an INFO reply out of the sections that a request asks for.
pub struct InfoText<'a> {
    requested: &'a [&'a [u8]],
    text: String,
}

impl<'a> InfoText<'a> {
    pub fn new(requested: &'a [&'a [u8]]) -> Self {
        Self { requested, text: String::new() }
    }

    /// Adds a section that a bare INFO shows too.
    pub fn section(&mut self, title: &str, fill: impl FnOnce(&mut Self)) {
        if self.requested.is_empty() || self.asks_for(&["default", "all", "everything", title]) {
            self.open(title, fill);
        }
    }

    /// Adds a section that is shown only when it, or everything, is asked for.
    pub fn extra_section(&mut self, title: &str, fill: impl FnOnce(&mut Self)) {
        if self.asks_for(&["all", "everything", title]) {
            self.open(title, fill);
        }
    }

    fn asks_for(&self, names: &[&str]) -> bool {
        self.requested.iter().any(|request| names.iter().any(|name| request.is(name)))
    }

    fn open(&mut self, title: &str, fill: impl FnOnce(&mut Self)) {
        let gap = if self.text.is_empty() { "" } else { "\r\n" };
        let _ = write!(self.text, "{gap}# {title}\r\n");
        fill(self);
    }

    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.text, "{name}:{value}\r\n");
    }

    /// Adds a size in bytes, and its `_human` twin.
    pub fn bytes_field(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let unit = bytes.max(1).ilog(1024).min(5);
        let scaled = bytes as f64 / 1024f64.powi(unit as i32);
        let decimals = if unit == 0 { 0 } else { 2 };
        let suffix = char::from(b"BKMGTP"[unit as usize]);
        self.field(format_args!("{name}_human"), format_args!("{scaled:.decimals$}{suffix}"));
    }

    /// Adds the fields of the Server section that describe the program and its process.
    pub fn process_fields(&mut self, mode: &str, port: u16, started: std::time::Instant) {
        let system = rustix::system::uname();
        let os = [system.sysname(), system.release(), system.machine()].map(|part| part.to_string_lossy());
        let uptime = started.elapsed().as_secs();
        self.field("redis_version", crate::REDIS_VERSION);
        self.field("server_name", "slotwise");
        self.field("slotwise_version", crate::VERSION);
        self.field("redis_mode", mode);
        self.field("os", os.join(" "));
        self.field("arch_bits", usize::BITS);
        self.field("process_id", std::process::id());
        self.field("tcp_port", port);
        self.field("server_time_usec", std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros());
        self.field("uptime_in_seconds", uptime);
        self.field("uptime_in_days", uptime / 86_400);
    }

    pub fn finish(self) -> String {
        self.text
    }
}

/// The `name:value` pairs of an INFO or CLUSTER INFO text.
pub fn fields(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.lines().filter_map(|line| line.split_once(':'))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn render(requested: &[&[u8]]) -> String {
        let mut info = InfoText::new(requested);
        info.section("Memory", |info| info.bytes_field("used", 1536));
        info.extra_section("Commandstats", |info| info.field("calls", 1));
        info.finish()
    }

    #[test]
    fn sections_follow_the_request() {
        let memory = "# Memory\r\nused:1536\r\nused_human:1.50K\r\n";
        let extra = "# Commandstats\r\ncalls:1\r\n";
        assert_eq!(render(&[]), memory);
        assert_eq!(render(&[b"COMMANDSTATS"]), extra);
        assert_eq!(render(&[b"all"]), format!("{memory}\r\n{extra}"));
        assert_eq!(render(&[b"nothing"]), "");
    }
}
