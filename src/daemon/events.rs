//! What has happened lately. There is one queue, and each reader has only its place in it, so a slow reader costs
//! nothing and holds up nobody. One that falls off the end is told so.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::SystemTime;

use serde_json::{Value, json};
use tokio::sync::watch;

use crate::console::ascii_json;
use crate::error::{Code, Result};
use crate::limits::{KEPT_EVENTS, LAST_EVENTS_TIMEOUT, MAX_EVENT_READERS};
use crate::sandbox::Id;

pub struct Event {
    pub name: &'static str,
    sandbox: Option<Id>,
    /// One line of JSON, in ASCII.
    pub data: String,
}

pub struct Events {
    queue: watch::Sender<Queue>,
    /// How many readers follow each sandbox, and under `None` all of them.
    audience: watch::Sender<Audience>,
}

type Audience = BTreeMap<Option<Id>, usize>;

struct Queue {
    /// Ids count up from the daemon's start in microseconds, so that one of an earlier daemon is known as such.
    first_id: u64,
    /// The id of the front of `kept`.
    oldest_id: u64,
    kept: VecDeque<Arc<Event>>,
    is_closed: bool,
}

pub struct Reader {
    queue: watch::Receiver<Queue>,
    /// `None` if it comes from another daemon, and has yet to be told.
    next_id: Option<u64>,
    only: Option<Id>,
    audience: watch::Sender<Audience>,
}

impl Event {
    /// `details` is an object.
    fn new(name: &'static str, sandbox: Option<&Id>, mut details: Value) -> Arc<Self> {
        details["type"] = name.into();
        details["sandbox"] = json!(sandbox);
        details["time"] = humantime::format_rfc3339_millis(SystemTime::now()).to_string().into();
        Arc::new(Self { name, sandbox: sandbox.cloned(), data: ascii_json(&details) })
    }
}

impl Queue {
    fn next_id(&self) -> u64 {
        self.oldest_id + self.kept.len() as u64
    }
}

impl Events {
    pub(super) fn new() -> Self {
        let first_id = 1 + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        let queue = Queue { first_id, oldest_id: first_id, kept: VecDeque::new(), is_closed: false };
        Self { queue: watch::Sender::new(queue), audience: watch::Sender::default() }
    }

    /// Cores call this too. The queue's lock is never held for more than one look at it.
    pub(super) fn publish(&self, name: &'static str, sandbox: &Id, details: Value) {
        let event = Event::new(name, Some(sandbox), details);
        self.queue.send_modify(|queue| {
            if queue.kept.len() == KEPT_EVENTS {
                queue.kept.pop_front();
                queue.oldest_id += 1;
            }
            queue.kept.push_back(event);
        });
    }

    /// Starts after the event `last_id`, where 0 is before the first. Without one, it starts now.
    pub fn read(&self, last_id: Option<u64>, only: Option<Id>) -> Result<Reader> {
        if self.readers() >= MAX_EVENT_READERS {
            let cause = format!("the events have {MAX_EVENT_READERS} readers already");
            return Err(
                Code::RateLimited.because(cause, "Close one. A single reader can follow every sandbox.")
            );
        }
        let queue = self.queue.borrow();
        let next_id = match last_id {
            None => Some(queue.next_id()),
            Some(0) => Some(queue.first_id),
            Some(id) => (queue.first_id - 1..queue.next_id()).contains(&id).then(|| id + 1),
        };
        self.audience.send_modify(|audience| *audience.entry(only.clone()).or_default() += 1);
        Ok(Reader { queue: self.queue.subscribe(), next_id, only, audience: self.audience.clone() })
    }

    /// Returns once some reader follows `sandbox`, or once none does.
    pub(super) async fn until_followed(&self, sandbox: &Id, is_followed: bool) {
        let keys = [None, Some(sandbox.clone())];
        let is_so = |audience: &Audience| keys.iter().any(|key| audience.contains_key(key)) == is_followed;
        let _ = self.audience.subscribe().wait_for(is_so).await;
    }

    pub fn readers(&self) -> usize {
        self.queue.receiver_count()
    }

    /// Ends every stream, and gives its reader a moment to take the rest.
    pub(super) async fn close(&self) {
        self.queue.send_modify(|queue| queue.is_closed = true);
        let _ = tokio::time::timeout(LAST_EVENTS_TIMEOUT, self.queue.closed()).await;
    }
}

impl Reader {
    /// The next event and its id, or `None` once the daemon stops.
    pub async fn next(&mut self) -> Option<(u64, Arc<Event>)> {
        loop {
            let step = {
                let queue = self.queue.borrow_and_update();
                match self.next_id {
                    Some(id) if id >= queue.oldest_id => {
                        match queue.kept.get((id - queue.oldest_id) as usize) {
                            Some(event) => Step::Event(id, Arc::clone(event)),
                            None if queue.is_closed => return None,
                            None => Step::Wait,
                        }
                    }
                    _ => Step::Skip { oldest_id: queue.oldest_id },
                }
            };
            match step {
                Step::Event(id, event) => {
                    self.next_id = Some(id + 1);
                    if self.only.is_none() || self.only == event.sandbox {
                        return Some((id, event));
                    }
                }
                Step::Skip { oldest_id } => {
                    let count = self.next_id.replace(oldest_id).map(|id| oldest_id - id);
                    return Some((oldest_id - 1, Event::new("missed", None, json!({ "count": count }))));
                }
                Step::Wait => self.queue.changed().await.ok()?,
            }
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.audience.send_modify(|audience| {
            audience.entry(self.only.take()).and_modify(|count| *count -= 1);
            audience.retain(|_, count| *count > 0);
        });
    }
}

enum Step {
    Event(u64, Arc<Event>),
    Skip { oldest_id: u64 },
    Wait,
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn publish(events: &Events, sandbox: &str, count: usize) {
        let id = sandbox.parse().unwrap();
        (0..count).for_each(|number| events.publish("test", &id, json!({ "number": number })));
    }

    /// All that waits for `reader`.
    fn take(reader: &mut Reader) -> Vec<(u64, Value)> {
        let events = std::iter::from_fn(|| reader.next().now_or_never()?);
        events.map(|(id, event)| (id, serde_json::from_str(&event.data).unwrap())).collect()
    }

    #[test]
    fn a_slow_reader_is_told_how_many_it_missed() {
        let events = Events::new();
        let [mut slow, mut quick] = [(); 2].map(|()| events.read(None, None).unwrap());
        for count in [KEPT_EVENTS, 5] {
            publish(&events, "a", count);
            assert_eq!(take(&mut quick).len(), count);
        }
        let seen = take(&mut slow);
        assert_eq!((&seen[0].1["type"], &seen[0].1["count"]), (&json!("missed"), &json!(5)));
        assert_eq!((seen.len(), &seen[1].1["number"]), (1 + KEPT_EVENTS, &json!(5)));
        assert!(seen.windows(2).all(|pair| pair[0].0 + 1 == pair[1].0));
        // The notice's own id is a place to come back to.
        assert_eq!(take(&mut events.read(Some(seen[0].0), None).unwrap()), seen[1..]);
    }

    #[test]
    fn an_id_of_another_daemon_is_a_gap_of_unknown_size() {
        let events = Events::new();
        publish(&events, "a", 2);
        let all = take(&mut events.read(Some(0), None).unwrap());
        assert_eq!(all.len(), 2);
        for id in [1, all[0].0 - 2, all[1].0 + 1, u64::MAX] {
            let seen = take(&mut events.read(Some(id), None).unwrap());
            assert_eq!((&seen[0].1["type"], &seen[0].1["count"]), (&json!("missed"), &Value::Null));
            assert_eq!(seen[1..], all);
        }
    }
}
