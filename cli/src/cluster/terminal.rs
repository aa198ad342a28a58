//! What the user sees: text for a terminal, plain lines for a pipe, or one JSON object.

use std::cell::{Cell, RefCell};
use std::io::{IsTerminal, Write, stderr, stdin, stdout};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressState, ProgressStyle};
use serde_json::{Map, Value};

use super::failure::{Failure, Outcome};
use super::options::Options;

const BAR: &str = "{prefix} {wide_bar:.cyan/blue} {pos}/{len} slots, {rate}, {eta} left";
/// How often a pipe gets a line about progress.
const LINE_PERIOD: Duration = Duration::from_secs(5);

pub(super) struct Terminal {
    pub(super) is_json: bool,
    is_dry_run: bool,
    is_confirmed: Cell<bool>,
    report: RefCell<Map<String, Value>>,
}

/// Nodes' texts cannot steer the terminal.
pub(super) fn tame(text: impl ToString) -> String {
    text.to_string().replace(char::is_control, " ").trim_end().to_owned()
}

impl Terminal {
    pub(super) fn new(options: &Options) -> Self {
        Self {
            is_json: options.json,
            is_dry_run: options.dry_run,
            is_confirmed: options.yes.into(),
            report: RefCell::default(),
        }
    }

    /// Returns false if nobody reads it any more.
    pub(super) fn show(&self, text: &str) -> bool {
        self.is_json || writeln!(stdout(), "{text}").is_ok()
    }

    pub(super) fn say(&self, line: impl ToString) {
        self.show(&tame(line));
    }

    /// Adds to one of the JSON object's lists.
    pub(super) fn record(&self, list: &str, items: impl IntoIterator<Item = Value>) {
        if let Value::Array(list) = self.report.borrow_mut().entry(list).or_insert(Value::Array(Vec::new())) {
            list.extend(items);
        }
    }

    /// Prints the JSON object so far, on one line, and starts another. Returns false if nobody reads it any more.
    pub(super) fn flush_report(&self) -> bool {
        !self.is_json || writeln!(stdout(), "{}", Value::Object(self.report.take())).is_ok()
    }

    /// Shows a plan, and returns if it is to be carried out. One yes lasts for the whole command.
    pub(super) fn propose(&self, steps: &[String]) -> Outcome {
        self.record("plan", steps.iter().map(|step| Value::from(&**step)));
        steps.iter().for_each(|step| self.say(format!("- {step}")));
        if self.is_dry_run {
            return Err(Failure::DryRun);
        } else if steps.is_empty() || self.is_confirmed.get() {
            return Ok(());
        }
        let mut answer = String::new();
        if stdin().is_terminal() && !self.is_json {
            let _ = write!(stderr(), "Go ahead? [y/N] ").and_then(|()| stdin().read_line(&mut answer));
        }
        self.is_confirmed.set(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()));
        self.is_confirmed.get().then_some(()).ok_or(Failure::Unconfirmed)
    }

    pub(super) fn progress(&self, title: String, slots: usize) -> Progress<'_> {
        let rate = |state: &ProgressState, out: &mut dyn std::fmt::Write| {
            _ = write!(out, "{:.0} a second", state.per_sec())
        };
        let bar = if self.is_json || !stdout().is_terminal() {
            ProgressBar::hidden()
        } else {
            ProgressBar::no_length()
        };
        bar.set_style(
            ProgressStyle::with_template(BAR).expect("the template is valid").with_key("rate", rate),
        );
        bar.set_length(slots as u64);
        Progress { terminal: self, bar: bar.with_prefix(tame(title)), shown: Cell::new(Instant::now()) }
    }

    pub(super) fn conclude(&self, outcome: Outcome) -> ExitCode {
        let code = outcome.as_ref().map_or_else(Failure::exit_code, |()| 0);
        self.report.borrow_mut().insert("ok".to_owned(), (code == 0).into());
        match outcome {
            Ok(()) => {}
            Err(failure @ Failure::DryRun) => self.say(failure),
            Err(failure) => {
                let _ = writeln!(stderr(), "slotwise cluster: {}", tame(&failure));
                self.report.borrow_mut().insert("error".to_owned(), failure.to_string().into());
            }
        }
        self.flush_report();
        code.into()
    }
}

pub(super) struct Progress<'a> {
    terminal: &'a Terminal,
    bar: ProgressBar,
    shown: Cell<Instant>,
}

impl Progress<'_> {
    pub(super) fn reach(&self, slots: usize) {
        let bar = &self.bar;
        bar.set_position(slots as u64);
        if bar.is_hidden() && self.shown.get().elapsed() >= LINE_PERIOD {
            self.shown.set(Instant::now());
            let (total, rate, left) = (bar.length().unwrap_or(0), bar.per_sec(), bar.eta().as_secs());
            self.terminal
                .say(format!("{} {slots}/{total} slots, {rate:.0} a second, {left}s left", bar.prefix()));
        }
    }

    /// Returns the seconds that it took.
    pub(super) fn finish(self) -> f64 {
        let (bar, seconds) = (&self.bar, self.bar.elapsed().as_secs_f64());
        bar.finish_and_clear();
        self.terminal.say(format!(
            "{} {} slots moved in {seconds:.1}s",
            bar.prefix(),
            bar.length().unwrap_or(0)
        ));
        seconds
    }
}
