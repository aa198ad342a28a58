//! `slotwise cluster`. Each subcommand looks at the cluster as it is, and does what is still missing.

mod atomic;
mod balance;
mod failure;
pub(crate) mod formation;
mod handoff;
mod health;
mod members;
mod moves;
mod options;
pub(crate) mod peer;
mod repair;
mod reports;
mod survey;
mod terminal;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;
use slotwise_common::process::local_runtime;

use self::failure::Outcome;
use self::options::{Action, Options};
use self::survey::Survey;
use self::terminal::Terminal;

pub(crate) fn main(args: impl Iterator<Item = OsString>) -> ExitCode {
    let options = Options::parse_from([OsString::from("slotwise cluster")].into_iter().chain(args));
    let terminal = Terminal::new(&options);
    let outcome =
        local_runtime().map_err(Into::into).and_then(|runtime| runtime.block_on(run(options, &terminal)));
    terminal.conclude(outcome)
}

async fn run(options: Options, terminal: &Terminal) -> Outcome {
    let (seed, access) = options.target.load().map_err(|misuse| failure::Failure::Misuse(misuse.0))?;
    peer::ACCESS.get_or_init(|| access);
    let survey = || Survey::take(&seed);
    match options.action {
        Action::Create { nodes, replicas } => members::create(&nodes, replicas, terminal).await,
        Action::Status { watch } => reports::status(&seed, watch, terminal).await,
        Action::Check => reports::check(&survey().await?, terminal).await,
        Action::Migrations => reports::migrations(&survey().await?, terminal),
        Action::Cancel { node } => atomic::cancel(&survey().await?, node.as_deref(), terminal).await,
        Action::Fix => repair::fix(survey().await?, terminal).await,
        Action::Failover { replica, force, takeover } => {
            let mode = [(force, "FORCE"), (takeover, "TAKEOVER")].into_iter().find(|(is_given, _)| *is_given);
            members::fail_over(survey().await?, &replica, mode.map(|(_, mode)| mode), terminal).await
        }
        Action::AddNode { nodes, replica_of, rebalance, how } => {
            members::add(
                survey().await?,
                &nodes,
                replica_of.as_deref(),
                rebalance.then_some(how.method),
                terminal,
            )
            .await
        }
        Action::Grow { shards, dir, how } => members::grow(&dir, shards, how.method, terminal).await,
        Action::RemoveNode { nodes, force, how } => {
            members::remove(survey().await?, &nodes, force, how.method, terminal).await
        }
        Action::Move { slots, to, how } => {
            let survey = survey().await?;
            let goal = balance::Goal::Give(slots, survey.primary_named(&to).await?.id.clone());
            moves::pursue(survey, &goal, how.method, terminal).await.map(drop)
        }
        Action::Rebalance { by, weight, how } => {
            let survey = survey().await?;
            let mut weights = Vec::new();
            for (name, weight) in weight {
                weights.push((survey.primary_named(&name).await?.id.clone(), weight));
            }
            let goal = balance::Goal::Balance(by, weights);
            moves::pursue(survey, &goal, how.method, terminal).await.map(drop)
        }
    }
}
