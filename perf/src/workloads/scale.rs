//! Whether a request costs Ringway more when it has ten times the connections, or the sandboxes.

use std::time::Duration;

use anyhow::Result;

use super::{Load, Relay, Run, Sample, Workload};
use crate::client::crowd::{Crowd, Dialogue, Echo};
use crate::daemon::Daemon;
use crate::lanes::Traffic;
use crate::metric::{Bound, Metric, Target};
use crate::os;

const FEW: Metric = Metric::lower("CPU with a tenth", "µs/request");
const ALL: Metric = Metric::lower("CPU with all", "µs/request");
const GROWTH: Metric = Metric::lower("CPU growth", "times");

pub const CONNECTIONS: Workload = Workload {
    name: "active-connections",
    traffic: Traffic::Tcp,
    metrics: &[FEW, ALL, GROWTH.aiming_for(Target::Value(Bound::AtMost(1.5)))],
    run: Run::Alone { run: connections, seconds: |load| 2.0 * load.seconds_of_rounds() + 5.0 * load.scale },
};

pub const SANDBOXES: Workload = Workload {
    name: "sandboxes",
    traffic: Traffic::Http,
    metrics: &[
        FEW,
        ALL,
        GROWTH.aiming_for(Target::Value(Bound::AtMost(1.2))),
        Metric::lower("CPU with all, a tenth busy", "µs/request"),
        Metric::lower("CPU growth, a tenth busy", "times"),
        Metric::lower("memory", "MiB/sandbox").aiming_for(Target::Value(Bound::AtMost(3.0))),
    ],
    run: Run::Alone { run: sandboxes, seconds: |load| 3.0 * load.seconds_of_rounds() + 12.0 * load.scale },
};

const CONNECTION_COUNTS: [usize; 2] = [1000, 10_000];
const SANDBOX_COUNTS: [usize; 2] = [50, 500];
/// A crowd rests for four of the others' turns, and the gateway closes a connection after 75 idle seconds.
const MAX_TURN: Duration = Duration::from_secs(15);

/// Some clients, and the processes of their daemon.
struct Side<D> {
    crowd: Crowd<D>,
    processes: Vec<u32>,
}

/// Measures each side in each round, starting with each in turn. Gives the first one's CPU, and then each other's with
/// its ratio to that.
fn compare(sides: &mut [Side<impl Dialogue>], load: &Load) -> Result<Vec<Sample>> {
    let round = |number: u32| {
        let mut cpu = vec![None; sides.len()];
        for index in (0..cpu.len()).cycle().skip(number as usize).take(cpu.len()) {
            let Side { crowd, processes } = &mut sides[index];
            cpu[index] =
                Relay::Processes(processes).serving(crowd, load.warm_up(), load.duration.min(MAX_TURN))?[1];
        }
        let others = cpu[1..].iter().flat_map(|&all| [all, all.zip(cpu[0]).map(|(all, few)| all / few)]);
        Ok([cpu[0]].into_iter().chain(others).collect())
    };
    (0..load.rounds).map(round).collect()
}

fn connections(load: &Load) -> Result<Vec<Sample>> {
    let [few, all] = CONNECTION_COUNTS.map(|count| load.scaled(count));
    os::need_descriptors(few + all)?;
    let (small, large) = (Daemon::start(&load.binaries)?, Daemon::start(&load.binaries)?);
    let start = |daemon: &Daemon, count| {
        let crowd = Crowd::connect(daemon.start_app("active")?, count, |_| Echo::default())?;
        anyhow::Ok(Side { crowd, processes: daemon.relay_processes()? })
    };
    let mut sides = [start(&small, few)?, start(&large, all)?];
    let samples = compare(&mut sides, load)?;
    sides.into_iter().try_for_each(|side| side.crowd.close())?;
    Ok(samples)
}

fn sandboxes(load: &Load) -> Result<Vec<Sample>> {
    let [few, all] = SANDBOX_COUNTS.map(|count| load.scaled(count));
    // Every sandbox gets a share of the work.
    let connections = load.connections.max(all);
    os::need_descriptors(3 * connections + 16 * all)?;
    let (small, large) = (Daemon::start(&load.binaries)?, Daemon::start(&load.binaries)?);
    let before = os::proportional_memory(&[large.id()])?;
    let hosts = [small.start_sites(few)?, large.start_sites(all)?];
    let visit = |daemon: &Daemon, hosts: &[String]| {
        let crowd = Crowd::visit(daemon.gateway(), connections, hosts)?;
        anyhow::Ok(Side { crowd, processes: daemon.relay_processes()? })
    };
    // The last tells the cost of having many sandboxes from that of switching between them.
    let mut sides = [visit(&small, &hosts[0])?, visit(&large, &hosts[1])?, visit(&large, &hosts[1][..few])?];
    let mut samples = compare(&mut sides, load)?;
    // After the load, when the rings have been touched.
    let memory = (os::proportional_memory(&sides[1].processes)? - before).max(0.0) / 1024.0 / all as f64;
    samples[0].push(Some(memory));
    sides.into_iter().try_for_each(|side| side.crowd.close())?;
    Ok(samples)
}
