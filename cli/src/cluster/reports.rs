//! `status`, `check` and `migrations`.

use std::time::Duration;

use console::{Color, Term, style};
use serde_json::{Value, json};
use slotwise_common::address::Address;
use slotwise_common::slot::Slot;
use slotwise_common::slot_set::SlotSet;

use super::failure::{Failure, Outcome};
use super::health;
use super::moves::summary;
use super::survey::{Node, Survey};
use super::terminal::{Terminal, tame};

const WATCH_PERIOD: Duration = Duration::from_millis(500);
const CELL_SLOTS: usize = 32;
const ROW_CELLS: usize = 64;
const COLORS: [Color; 6] =
    [Color::Cyan, Color::Green, Color::Magenta, Color::Blue, Color::Yellow, Color::White];

pub(super) async fn check(survey: &Survey, terminal: &Terminal) -> Outcome {
    let problems = health::problems(survey).await?;
    problems.iter().for_each(|problem| terminal.say(problem));
    terminal.record("problems", problems.iter().map(|problem| Value::from(&**problem)));
    if !problems.is_empty() {
        return Err(Failure::Problems(problems.len()));
    }
    terminal
        .say(format!("All {} nodes agree, and every slot has its keys on one owner.", survey.nodes.len()));
    Ok(())
}

struct Migration<'a> {
    source: &'a Node,
    target: &'a str,
    slots: SlotSet,
    method: &'static str,
    state: &'a str,
    message: &'a str,
    is_active: bool,
}

fn list_migrations(survey: &Survey) -> Vec<Migration<'_>> {
    let mut all = Vec::<Migration>::new();
    for source in survey.primaries() {
        for (slot, target) in &source.migrating {
            match all.last_mut().filter(|last| {
                last.method == "setslot" && last.source.id == source.id && last.target == target
            }) {
                Some(last) => _ = last.slots.insert(*slot),
                None => all.push(Migration {
                    source,
                    target,
                    slots: [*slot].into_iter().collect(),
                    method: "setslot",
                    state: "open",
                    message: "",
                    is_active: true,
                }),
            }
        }
        all.extend(source.exports().map(|job| Migration {
            source,
            target: &job.target,
            slots: job.slots.clone(),
            method: "atomic",
            state: &job.state,
            message: &job.message,
            is_active: job.is_active(),
        }));
    }
    all
}

impl Migration<'_> {
    fn line(&self, survey: &Survey) -> String {
        let Self { source, target, slots, method, state, message, .. } = self;
        let target = survey.get(target).map_or((*target).to_owned(), Node::to_string);
        tame(format!("{source} -> {target}  {method}  {state}  {}  {message}", summary(slots)))
    }

    fn json(&self) -> Value {
        let Self { source, target, slots, method, state, message, .. } = self;
        json!({"from": source.id, "to": target, "slots": slots.to_string(), "method": method, "state": state, "message": message})
    }
}

pub(super) fn migrations(survey: &Survey, terminal: &Terminal) -> Outcome {
    let all = list_migrations(survey);
    terminal.record("migrations", all.iter().map(Migration::json));
    all.iter().for_each(|migration| terminal.say(migration.line(survey)));
    if all.is_empty() {
        terminal.say("No migration is under way, or remembered.");
    }
    Ok(())
}

pub(super) async fn status(seed: &Address, watches: bool, terminal: &Terminal) -> Outcome {
    loop {
        let text = match Survey::take(seed).await {
            Ok(survey) => picture(&survey, terminal),
            Err(failure) if watches => tame(failure),
            Err(failure) => return Err(failure),
        };
        if watches && !terminal.is_json && Term::stdout().is_term() {
            let _ = Term::stdout().clear_screen();
        }
        if !terminal.show(&text) || !watches || !terminal.flush_report() {
            return Ok(());
        }
        tokio::time::sleep(WATCH_PERIOD).await;
    }
}

/// A shard's letter, in its colour.
fn badge(place: usize) -> String {
    style(char::from(b'A' + (place % 26) as u8)).fg(COLORS[place % COLORS.len()]).to_string()
}

/// Also records the same facts for the JSON object.
fn picture(survey: &Survey, terminal: &Terminal) -> String {
    let heads: Vec<_> = survey
        .nodes
        .iter()
        .filter(|node| survey.get(&node.follows).is_none_or(|primary| !primary.is_primary()))
        .collect();
    let mut lines =
        vec![format!("  {:<22} {:<8} {:<8} {:<8} {:>10}  slots", "address", "id", "role", "server", "keys")];
    for (place, head) in heads.iter().enumerate() {
        for node in [*head].into_iter().chain(survey.replicas_of(head).filter(|_| head.is_primary())) {
            let role = if node.is_primary() { "primary" } else { "replica" };
            let slots = if node.slots.is_empty() { String::new() } else { summary(&node.slots) };
            let (kind, mark) = (
                if node.fault.is_some() { "down" } else { node.kind() },
                if node.id == head.id { badge(place) } else { " ".into() },
            );
            lines.push(format!(
                "{mark} {}",
                tame(format!("{node:<22} {:<8.8} {role:<8} {kind:<8} {:>10}  {slots}", node.id, node.keys()))
            ));
            terminal.record("nodes", [json!({
                "id": node.id, "address": node.to_string(), "role": role, "primary": survey.get(&node.follows).map(|primary| &primary.id),
                "server": node.kind(), "reachable": node.fault.is_none(), "keys": node.keys(), "slots": node.slots.to_string(), "slot_count": node.slots.len(),
            })]);
        }
    }
    lines.push(String::new());
    lines.extend(slot_map(survey, &heads));
    let (mut migrations, problems) = (list_migrations(survey), health::evident_problems(survey));
    migrations.retain(|migration| migration.is_active);
    terminal.record("migrations", migrations.iter().map(Migration::json));
    terminal.record("problems", problems.iter().map(|problem| Value::from(&**problem)));
    lines.extend(migrations.iter().map(|migration| migration.line(survey)));
    lines.extend(problems.iter().map(|problem| style(tame(problem)).red().to_string()));
    lines.join("\n")
}

fn slot_map(survey: &Survey, heads: &[&Node]) -> Vec<String> {
    let (slots, moving): (Vec<_>, _) = (Slot::all().collect(), survey.moving());
    let cell = |slots: &[Slot]| {
        let count = |place: &usize| slots.iter().filter(|slot| heads[*place].slots.contains(**slot)).count();
        match (0..heads.len()).max_by_key(count) {
            _ if slots.iter().any(|slot| moving.contains(*slot)) => style('>').yellow().bold().to_string(),
            Some(place) if slots.iter().all(|slot| survey.owner(*slot).is_some()) => badge(place),
            _ => style('.').red().to_string(),
        }
    };
    let row = |slots: &[Slot]| {
        format!("{:>5} {}", slots[0].index(), slots.chunks(CELL_SLOTS).map(cell).collect::<String>())
    };
    let legend = format!(
        "      Each mark is {CELL_SLOTS} slots: the shard with most of them, > if any is moving, . if any has no owner."
    );
    slots.chunks(CELL_SLOTS * ROW_CELLS).map(row).chain([legend]).collect()
}
