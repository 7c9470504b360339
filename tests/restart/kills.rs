//! `kill -9` at random moments, while several callers write.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::Value;

use crate::model::{Caller, Dice, Kind, ROUND};
use crate::support::{Daemon, PATIENCE, eventually, names_in, wait_for};
use crate::{SANDBOXES, ids, list, sleeper, sleepers, workdirs};

/// More than any caller makes before the kill, unless the test has gone wrong.
const MOST_CALLS: usize = 10_000;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a whole number"))
}

/// Kills the daemon `delay` after the callers' answer number `answers`. Returns what was acknowledged.
fn write_until_killed(
    daemon: &mut Daemon,
    callers: &mut [Caller],
    answers: usize,
    delay: Duration,
) -> Vec<Kind> {
    let (api, command) = (daemon.api.address(), sleeper(daemon, ""));
    let command_of = |id: &str| {
        let mut command = command.clone();
        command[3] = format!("{}{id}", command[3].as_str().unwrap()).into();
        command
    };
    let (sender, acknowledged) = mpsc::channel();
    std::thread::scope(|scope| {
        for (caller, sender) in callers.iter_mut().zip(std::iter::repeat(sender)) {
            scope.spawn(move || {
                let calls = std::iter::from_fn(|| caller.call(api, command_of));
                calls.take(MOST_CALLS).for_each(|kind| sender.send(kind).unwrap());
            });
        }
        let first: Result<Vec<_>, _> = (0..answers).map(|_| acknowledged.recv_timeout(PATIENCE)).collect();
        std::thread::sleep(delay);
        daemon.stop(Signal::KILL);
        first.unwrap().into_iter().chain(acknowledged.iter()).collect()
    })
}

/// Asserts that the processes and folders are those of `records`, and that no command has been replaced.
fn check_host(daemon: &Daemon, records: &[Value], commands: &mut BTreeMap<String, u32>) {
    let running = Vec::from_iter(records.iter().filter(|record| record["runtime"] == "process"));
    let found = wait_for("each sandbox, and nothing else, has a command", || {
        let found = sleepers(daemon);
        found
            .iter()
            .map(|(id, _)| id.as_str())
            .eq(running.iter().map(|it| it["id"].as_str().unwrap()))
            .then_some(found)
    });
    for (record, (_, pid)) in running.iter().zip(found) {
        assert_eq!(*commands.entry(record["workdir"].to_string()).or_insert(pid), pid);
    }
    assert_eq!(names_in(&daemon.state_dir().join("sandboxes")), ids(daemon));
    assert_eq!(workdirs(daemon).len(), running.len());
}

#[test]
fn no_kill_loses_what_was_acknowledged() {
    let (kills, mut dice) = (setting("RESTART_TEST_KILLS", 6), Dice(setting("RESTART_TEST_SEED", 1)));
    let mut callers = ["a", "b", "c"].map(|name| Caller::new(name, dice.below(1 << 30) as u64));
    let (mut daemon, mut commands) = (Daemon::start(), BTreeMap::new());
    let (mut acknowledged, mut cut, mut applied) = (Vec::new(), BTreeMap::<Kind, usize>::new(), 0);
    for _ in 0..kills {
        let (answers, delay) = (10 + dice.below(40), Duration::from_micros(dice.below(5000) as u64));
        acknowledged.extend(write_until_killed(&mut daemon, &mut callers, answers, delay));
        daemon.start_again();
        let records = wait_for("every agent is back", || {
            let records = list(&daemon);
            records.iter().all(|record| record["state"] != "disconnected").then_some(records)
        });
        for caller in &mut callers {
            *cut.entry(caller.doubt.as_ref().expect("the kill came first").kind).or_default() += 1;
            applied += usize::from(caller.check(&records));
        }
        check_host(&daemon, &records, &mut commands);
    }
    assert_eq!(BTreeSet::from_iter(&acknowledged), BTreeSet::from_iter(&ROUND), "too few kills");
    println!(
        "{kills} kills: {} calls acknowledged and none lost; of {} unanswered, {applied} were made whole and the \
         rest not at all: {cut:?}",
        acknowledged.len(),
        cut.values().sum::<usize>(),
    );

    ids(&daemon).iter().for_each(|id| _ = daemon.api.delete(&format!("{SANDBOXES}/{id}")).json(200));
    eventually("no command is left", || sleepers(&daemon).is_empty());
}
