//! The command line, and the plan that it comes to.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::{Parser, Subcommand, value_parser};

use crate::client::site::{Site, reach};
use crate::lanes::{self, Arena, Binaries, LaneKind, Role, Traffic};
use crate::suite::{Plan, REMOTE, is_cell};
use crate::workloads::{self, Load, Run, Workload};

/// Measures Ringway beside direct loopback and other proxies, or measures a deployment of your own.
///
/// The exit status is 1 if Ringway, or your deployment, stalled or gave a wrong answer. A peer that is
/// missing or fails, and a missed target, are only reported.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
pub struct Arguments {
    /// The ringway binary [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    ringway: Option<PathBuf>,
    /// Compare with this other ringway binary, in place of the peers
    #[arg(long, value_name = "PATH", conflicts_with_all = ["target", "url"])]
    baseline: Option<PathBuf>,
    /// Take about two minutes: the main lanes, and fewer and shorter rounds
    #[arg(long)]
    quick: bool,
    /// Lanes to run, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(lanes::ALL.iter().map(|lane| lane.name)))]
    lanes: Vec<String>,
    /// Workloads to run, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(workloads::ALL.iter().map(|workload| workload.name)))]
    workloads: Vec<String>,
    /// How often each cell is measured [default: 5; 3 with --quick]
    #[arg(long, value_parser = value_parser!(u32).range(1..=1000))]
    rounds: Option<u32>,
    /// How long one measurement lasts [default: 0.8; 0.3 with --quick]
    #[arg(long, value_parser = parse_seconds)]
    seconds: Option<Duration>,
    /// Requests a second in fixed-rate [default: 10000; 1000 with --url]
    #[arg(long, value_parser = value_parser!(u32).range(1..=1_000_000))]
    rate: Option<u32>,
    /// Requests in flight in the workloads with many connections [default: 1000; 100 with --url]
    #[arg(long, value_parser = value_parser!(u32).range(1..=25_000))]
    connections: Option<u32>,
    /// Shrink open-connections, active-connections and sandboxes to this fraction of their size
    #[arg(long, value_name = "FRACTION", default_value = "1", value_parser = parse_scale)]
    scale: f64,
    /// Stay in this machine's network, where the peers' sockets get its default congestion control
    #[arg(long)]
    host_network: bool,
    /// Print JSON instead of a table
    #[arg(long)]
    pub json: bool,
    /// Also write results.json and SVG charts to this folder
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    #[command(flatten)]
    deployment: Deployment,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Your own deployment")]
struct Deployment {
    /// Run the TCP workloads against this address, which must lead to `ringway-perf app`
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = ["url", "lanes", "ringway", "scale"])]
    target: Option<String>,
    /// Send GETs to any HTTP or HTTPS server
    #[arg(long, conflicts_with_all = ["lanes", "ringway", "scale"])]
    url: Option<String>,
    /// A field for each request to --url. `Host` also sets the name for TLS. May be repeated
    #[arg(long, short = 'H', value_name = "NAME: VALUE", requires = "url", conflicts_with = "target")]
    header: Vec<String>,
    /// The certificates to trust, in PEM [default: the system's]
    #[arg(long, value_name = "FILE", requires = "url", conflicts_with = "target")]
    ca_file: Option<PathBuf>,
    /// The status that every answer must have [default: any 2xx]
    #[arg(long, requires = "url", conflicts_with = "target", value_parser = value_parser!(u16).range(200..600))]
    status: Option<u16>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Serve as the far end of the workloads. It asks for no credential, so keep it from strangers
    App {
        /// A port on 127.0.0.1, or IP:PORT
        #[arg(value_parser = parse_listener)]
        address: SocketAddr,
    },
}

fn parse_seconds(text: &str) -> Result<Duration> {
    let seconds: f64 = text.parse()?;
    ensure!((0.01..=3600.0).contains(&seconds), "must be from 0.01 to 3600");
    Ok(Duration::from_secs_f64(seconds))
}

fn parse_scale(text: &str) -> Result<f64> {
    let scale: f64 = text.parse()?;
    ensure!((0.001..=1.0).contains(&scale), "must be from 0.001 to 1");
    Ok(scale)
}

fn parse_listener(text: &str) -> Result<SocketAddr> {
    Ok(text.parse::<u16>().map(|port| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.parse())?)
}

impl Arguments {
    pub fn wants_own_network(&self) -> bool {
        !self.host_network && self.deployment.target.is_none() && self.deployment.url.is_none()
    }

    pub fn plan(&self) -> Result<Plan> {
        let Deployment { target, url, header, ca_file, status } = &self.deployment;
        let site = url.as_ref().map(|url| Site::at(url, header, ca_file.as_deref(), *status)).transpose()?;
        let target = target.as_ref().map(|name| reach(name).context("--target")).transpose()?;
        let remote = target.or(site.as_ref().map(|site| site.address));
        let workloads = self.choose_workloads(site.as_ref())?;
        let mut lanes = if remote.is_some() { vec![&REMOTE] } else { self.choose_lanes()? };
        lanes.retain(|lane| workloads.iter().any(|workload| is_cell(workload, lane)));
        ensure!(!lanes.is_empty(), "none of these lanes carries any of these workloads");

        let own_binary = std::env::current_exe().context("finding this program's own binary")?;
        let ringway = self.ringway.clone().unwrap_or_else(|| own_binary.with_file_name("ringway"));
        let (rounds, milliseconds) = if self.quick { (3, 300) } else { (5, 800) };
        // Any server may be behind a URL, so it gets less.
        let (rate, connections) = if site.is_some() { (1000, 100) } else { (10_000, 1000) };
        let load = Load {
            binaries: Binaries::new(own_binary, ringway, self.baseline.clone())?,
            rounds: self.rounds.unwrap_or(rounds),
            duration: self.seconds.unwrap_or(Duration::from_millis(milliseconds)),
            rate: self.rate.unwrap_or(rate),
            connections: self.connections.unwrap_or(connections) as usize,
            scale: self.scale,
            site,
        };
        Ok(Plan { lanes, workloads, load, remote })
    }

    fn choose_lanes(&self) -> Result<Vec<&'static LaneKind>> {
        let mut lanes: Vec<_> = lanes::ALL.iter().collect();
        lanes.retain(|lane| match self.lanes.as_slice() {
            [] if self.baseline.is_some() => (lane.role, lane.arena) == (Role::Subject, Arena::Host),
            [] => lane.is_quick || !self.quick,
            names => names.iter().any(|name| name == lane.name),
        });
        if self.baseline.is_some() {
            ensure!(
                lanes.iter().all(|lane| lane.role != Role::Peer),
                "--baseline takes the place of the peers"
            );
            for (name, twin) in lanes::BASELINES {
                if lanes.iter().any(|lane| lane.name == *name) {
                    lanes.push(twin);
                }
            }
        }
        Ok(lanes)
    }

    fn choose_workloads(&self, site: Option<&Site>) -> Result<Vec<&'static Workload>> {
        let mut offered: Vec<_> = site.map_or(workloads::ALL, |_| workloads::url::ALL).iter().collect();
        if let Some(site) = site
            && !site.chooses_http2()?
        {
            offered.retain(|workload| workload.traffic != Traffic::Tls);
        }
        offered.retain(|workload| self.deployment.target.is_none() || workload.suits_any_address());
        offered.retain(|workload| self.baseline.is_none() || matches!(workload.run, Run::Interleaved(_)));
        let names: Vec<_> = offered.iter().map(|workload| workload.name).collect();
        for name in &self.workloads {
            ensure!(
                names.contains(&name.as_str()),
                "{name} cannot run there; these can: {}",
                names.join(", ")
            );
        }
        offered
            .retain(|each| self.workloads.is_empty() || self.workloads.iter().any(|name| name == each.name));
        Ok(offered)
    }
}
