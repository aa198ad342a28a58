//! Commands whose keys are in several slots. The real handler runs on the coordinator's bench, over samples, so the
//! reply and the errors are a single server's. Then the members are told what it has changed.

use hashbrown::HashMap;
use slotwise_common::command::KeyFlags;
use slotwise_common::resp::{Element, Protocol, elements};
use slotwise_common::slot::Slot;
use slotwise_common::text::Keyword;

use super::crew::Crew;
use super::rehearsal::{place, remove};
use super::runner::Operand;
use super::sample::{Extent, SMALL, Sample};
use super::setback::Setback;
use super::steps::{Answer, Delivery};
use crate::commands::{dispatch, sort};
use crate::persistence::rdb;
use crate::request::Context;
use crate::request::routing::Step;
use crate::spanning::{Item, ItemKind};
use crate::store::{Entry, Event, EventClass, Value};

/// The samples to take, each with the members that it has to include.
#[derive(Default)]
struct Wanted<'a>(HashMap<Operand<'a>, Wish<'a>>);

type Wish<'a> = (Extent, Vec<&'a [u8]>);

impl<'a> Wanted<'a> {
    fn add(&mut self, operand: Operand<'a>, extent: Extent, named: &[&'a [u8]]) {
        let wish = self.0.entry(operand).or_insert((extent, Vec::new()));
        wish.0 = wish.0.max(extent);
        wish.1.extend(named);
    }
}

type Samples<'a> = HashMap<Operand<'a>, Sample>;

/// What a command has done on the bench.
struct Trial<'a> {
    reply: Vec<u8>,
    entries: HashMap<Operand<'a>, Option<Entry>>,
    events: Vec<Event>,
}

impl Crew<'_> {
    pub(super) async fn gather(&mut self, step: Step<'_>, delivery: Delivery) -> Result<Answer, Setback> {
        let (name, operands) = (step.command.name, step.operands());
        let patterns = step.command.sort_patterns(step.request);
        if let Some(event) = stored_range_event(name).filter(|_| patterns.is_empty() && operands.len() == 2) {
            return self.store_range(step, event).await.map(Answer::Ready);
        }
        let is_pop = name.ends_with("mpop") || matches!(name, "blpop" | "brpop" | "bzpopmin" | "bzpopmax");
        let moves_element = matches!(name, "lmove" | "blmove" | "rpoplpush" | "brpoplpush" | "smove");
        let filters = ["sinter", "zinter", "sdiff", "zdiff"].iter().any(|family| name.starts_with(family));
        let mut wanted = Wanted::default();
        for &(operand, is_target) in &operands {
            match is_target || is_pop || moves_element {
                true => {
                    wanted.add(operand, Extent::Named, if name == "smove" { &step.request[3..] } else { &[] })
                }
                false => wanted.add(operand, if filters { Extent::Small } else { Extent::Whole }, &[]),
            }
        }
        let mut samples = self.sample(wanted).await?;
        if filters {
            let sources: Vec<_> =
                operands.iter().filter(|(_, is_target)| !is_target).map(|(operand, _)| *operand).collect();
            self.narrow_down(&sources, name.contains("inter"), &mut samples).await?;
        }
        // Without all of its slots, SORT refuses the patterns as it does on any node.
        let may_follow = patterns.iter().all(|pattern| {
            self.covers_all()
                || !pattern.contains(&b'*')
                || Slot::of_pattern(pattern).is_some_and(|slot| self.covers(slot))
        });
        let sorted = operands
            .first()
            .filter(|_| may_follow && !patterns.is_empty())
            .and_then(|(operand, _)| samples.get(operand)?.entry.as_ref()?.value());
        let lookups = sorted.map(|value| sort::lookups(&patterns, value)).unwrap_or_default();
        let (mut wanted, mut samples): (_, Samples) = (Wanted::default(), samples);
        for (key, field) in lookups.iter().filter(|(key, _)| *key != step.request[1]) {
            wanted.add(Operand { db: step.db, key }, Extent::Text, field.as_slice());
        }
        samples.extend(self.sample(wanted).await?);

        let Trial { reply, entries, events } = self.trial(step, delivery.protocol, may_follow, samples);
        match name {
            _ if reply.starts_with(b"-") => {}
            _ if is_pop => {
                let served = elements(&reply).next().and_then(Element::text_of);
                if let Some(index) = operands.iter().position(|(operand, _)| Some(operand.key) == served) {
                    let member = self.locate(&[operands[index].0]).await?[0];
                    return self
                        .send(
                            member,
                            Step { request: &step.command.narrowed(step.request, index), ..step },
                            delivery,
                        )
                        .await;
                }
            }
            "smove" | "msetnx" if reply != b":1\r\n" => {}
            "smove" => {
                self.command(operands[0].0, "SREM", &step.request[3..]).await?;
                self.command(operands[1].0, "SADD", &step.request[3..]).await?;
            }
            "msetnx" => {
                for pair in step.request[1..].chunks(2) {
                    self.command(Operand { db: step.db, key: pair[0] }, "SET", &pair[1..]).await?;
                }
            }
            _ if moves_element => {
                if let Some(element) = Element::text_of(&reply) {
                    let [from_left, to_left] = if name.ends_with("lmove") {
                        [3, 4].map(|end| step.request[end].is("left"))
                    } else {
                        [false, true]
                    };
                    self.command(operands[1].0, if to_left { "LPUSH" } else { "RPUSH" }, &[element]).await?;
                    self.command(operands[0].0, if from_left { "LPOP" } else { "RPOP" }, &[]).await?;
                }
            }
            _ => self.scatter(entries, &events).await?,
        }
        Ok(Answer::Ready(reply))
    }

    async fn sample<'a>(&mut self, Wanted(wanted): Wanted<'a>) -> Result<Samples<'a>, Setback> {
        let operands: Vec<_> = wanted.keys().copied().collect();
        let question = |(member, (operand, (extent, named))): (usize, (&Operand, &Wish))| {
            let heading = [
                b"SAMPLE".to_vec(),
                operand.db.to_string().into(),
                operand.key.to_vec(),
                vec![*extent as u8],
            ];
            (member, heading.into_iter().chain(named.iter().map(|name| name.to_vec())).collect())
        };
        let questions = self.locate(&operands).await?.into_iter().zip(&wanted).map(question).collect();
        let replies = self.ask_all(questions).await?;
        operands
            .into_iter()
            .zip(replies)
            .map(|(operand, reply)| Ok((operand, Sample::read(&reply, &self.runner.settings)?)))
            .collect()
    }

    /// An intersection is within its smallest source, and a difference within its first. Of the other large sources,
    /// only those members matter.
    async fn narrow_down<'a>(
        &mut self,
        sources: &[Operand<'a>],
        is_intersection: bool,
        samples: &mut Samples<'a>,
    ) -> Result<(), Setback> {
        let size =
            |samples: &Samples, operand: &Operand| samples.get(operand).map_or(0, |sample| sample.members);
        let pivot = if is_intersection {
            sources.iter().min_by_key(|source| size(samples, source))
        } else {
            sources.first()
        };
        let Some(pivot) = pivot else { return Ok(()) };
        let (bound, mut whole) = (size(samples, pivot), Wanted::default());
        let (cheap, large): (Vec<Operand>, Vec<_>) = sources
            .iter()
            .filter(|source| size(samples, source) > SMALL)
            .partition(|source| size(samples, source) <= bound);
        cheap.into_iter().for_each(|source| whole.add(source, Extent::Whole, &[]));
        samples.extend(self.sample(whole).await?);
        let members: Vec<_> = match samples
            .get(pivot)
            .and_then(|sample| sample.entry.as_ref()?.value())
            .filter(|_| !large.is_empty())
        {
            Some(Value::Set(set)) => set.iter().map(|member| member.to_vec()).collect(),
            Some(Value::SortedSet(set)) => set.iter().map(|scored| scored.member.to_vec()).collect(),
            _ => return Ok(()),
        };
        let (members, mut named): (Vec<_>, _) =
            (members.iter().map(Vec::as_slice).collect(), Wanted::default());
        large.iter().for_each(|source| named.add(*source, Extent::Named, &members));
        let mut narrowed = self.sample(named).await?;
        samples.extend(large.into_iter().filter_map(|source| Some((source, narrowed.remove(&source)?))));
        Ok(())
    }

    fn trial<'a>(
        &mut self,
        step: Step,
        protocol: Protocol,
        may_follow: bool,
        samples: Samples<'a>,
    ) -> Trial<'a> {
        let mut bench = self.runner.bench(crate::store::unix_millis());
        // The members have judged what has expired.
        bench.is_replaying = true;
        bench.recorded_events = EventClass::all() - EventClass::KEY_MISS;
        let operands: Vec<_> = samples.keys().copied().collect();
        samples.into_iter().for_each(|(operand, sample)| place(&mut bench, operand.db, sample.entry));
        let reply = self.runner.call(&mut bench, step, protocol, |call| {
            (call.db.routed_slot, call.context) =
                (None, if may_follow { Context::Gathered } else { Context::Nested });
            dispatch::run_nested(call)
        });
        let entries = operands.into_iter().map(|operand| (operand, remove(&mut bench, operand))).collect();
        Trial { reply, entries, events: std::mem::take(&mut bench.events) }
    }

    /// Each key that has had an event has been replaced or removed.
    async fn scatter(
        &mut self,
        mut entries: HashMap<Operand<'_>, Option<Entry>>,
        events: &[Event],
    ) -> Result<(), Setback> {
        for event in events {
            let operand = Operand { db: event.db, key: &event.key };
            let member = self.locate(&[operand]).await?[0];
            match entries.extract_if(|other, _| *other == operand).next() {
                Some((_, Some(entry))) => self.add(member, &restoration(operand, &entry)),
                Some((_, None)) => {
                    self.add(member, &Item::new(ItemKind::Apply, operand.db, &[b"UNLINK", operand.key]))
                }
                None => {}
            }
            self.add(member, &Item::announcing(event));
        }
        Ok(())
    }

    /// Gives what a command with one key would reply, and make of that key.
    pub(super) async fn derive(
        &mut self,
        member: usize,
        step: Step<'_>,
        extent: Extent,
    ) -> Result<(Vec<u8>, Option<Entry>), Setback> {
        let heading = [b"DERIVE".to_vec(), step.db.to_string().into(), vec![extent as u8]];
        let words = heading.into_iter().chain(step.request.iter().map(|word| word.to_vec())).collect();
        let answer = self.ask_all(vec![(member, words)]).await?.pop().unwrap_or_default();
        let mut parts = elements(&answer);
        let (reply, sample) =
            parts.next().and_then(Element::text_of).zip(parts.next()).ok_or_else(Setback::malformed)?;
        Ok((reply.to_vec(), Sample::read(sample, &self.runner.settings)?.entry))
    }

    /// The source's node works the result out, as if it were to be stored over the source.
    async fn store_range(
        &mut self,
        step: Step<'_>,
        (class, name): (EventClass, &'static str),
    ) -> Result<Vec<u8>, Setback> {
        let runs = step.command.key_runs(step.request);
        let position = |is_target| {
            runs.iter()
                .find(|run| run.flags.contains(KeyFlags::OW) == is_target)
                .and_then(|run| run.positions().next())
        };
        let (from, to) = position(false).zip(position(true)).ok_or_else(Setback::malformed)?;
        let [source, target] =
            [from, to].map(|position| Operand { db: step.db, key: step.request[position] });
        let (members, mut request) = (self.locate(&[source, target]).await?, step.request.to_vec());
        request[to] = source.key;
        let (reply, result) =
            self.derive(members[0], Step { request: &request, ..step }, Extent::Whole).await?;
        match result {
            _ if !reply.starts_with(b":") => {}
            None => self.command(target, "DEL", &[]).await?,
            Some(entry) => {
                self.add(members[1], &restoration(target, &entry));
                self.add(
                    members[1],
                    &Item::announcing(&Event {
                        class,
                        name: name.into(),
                        db: step.db,
                        key: target.key.to_vec(),
                    }),
                );
            }
        }
        Ok(reply)
    }
}

/// For the commands that store a part of one key in another.
fn stored_range_event(name: &str) -> Option<(EventClass, &'static str)> {
    match name {
        "zrangestore" => Some((EventClass::SORTED_SET, "zrangestore")),
        "geosearchstore" => Some((EventClass::SORTED_SET, "geosearchstore")),
        "georadius" | "georadiusbymember" => Some((EventClass::SORTED_SET, "georadiusstore")),
        "sort" => Some((EventClass::LIST, "sortstore")),
        _ => None,
    }
}

fn restoration(Operand { db, key }: Operand, entry: &Entry) -> Item {
    let (deadline, mut payload) = (entry.deadline().unwrap_or(0).to_string(), Vec::new());
    rdb::write_payload(entry, &mut payload);
    Item::new(ItemKind::Apply, db, &[b"RESTORE", key, deadline.as_bytes(), &payload, b"REPLACE", b"ABSTTL"])
}
