//! What the agent has reported, published to the control plane.

use ringway_relay::Notice;
use ringway_tunnel::control::{MAX_PORTS, Message, Port};
use tokio::sync::{oneshot, watch};

/// The most characters kept of any text that the guest chooses.
const MAX_TEXT_CHARS: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The agent has said hello and streams can be opened.
    pub connected: bool,
    /// How many times `connected` has become true.
    pub connections: u64,
    /// Its clients [wait for the agent](crate::Guest::await_agent).
    pub is_awaited: bool,
    pub ports: Vec<Port>,
    pub exit_code: Option<i32>,
}

pub(crate) struct Reports {
    status: watch::Sender<Status>,
    last_scan: u64,
    is_watched: bool,
    /// This session has yet to be told that.
    owes_watch: bool,
    /// Callers that wait for a scan, by its id.
    scans: Vec<(u64, oneshot::Sender<Vec<Port>>)>,
}

impl Reports {
    pub(crate) fn new(status: watch::Sender<Status>) -> Self {
        Self { status, last_scan: 0, is_watched: true, owes_watch: false, scans: Vec::new() }
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.status.borrow().connected
    }

    pub(crate) fn ports(&self) -> Vec<Port> {
        self.status.borrow().ports.clone()
    }

    /// Gives `send` a request for a scan and, if that goes, returns where the answer will come.
    pub(crate) fn scan(
        &mut self,
        send: impl FnOnce(&Message) -> bool,
    ) -> Option<oneshot::Receiver<Vec<Port>>> {
        self.scans.retain(|(_, caller)| !caller.is_closed());
        self.last_scan += 1;
        send(&Message::ScanPorts { id: self.last_scan }).then(|| {
            let (caller, answer) = oneshot::channel();
            self.scans.push((self.last_scan, caller));
            answer
        })
    }

    pub(crate) fn set_watched(&mut self, is_watched: bool) {
        self.owes_watch |= std::mem::replace(&mut self.is_watched, is_watched) != is_watched;
    }

    /// Offers `send` the news of whether ports are watched, if this session has not had it.
    pub(crate) fn announce(&mut self, send: impl FnOnce(&Message) -> bool) {
        if self.owes_watch && self.is_connected() {
            self.owes_watch = !send(&Message::WatchPorts { wanted: self.is_watched });
        }
    }

    pub(crate) fn note(&mut self, notice: Notice) {
        match notice {
            Notice::Up => {
                self.owes_watch = true;
                self.status.send_modify(|status| {
                    status.connected = true;
                    status.connections += 1;
                });
            }
            Notice::Down => {
                self.scans.clear();
                self.status.send_modify(|status| (status.connected, status.ports) = (false, Vec::new()));
            }
            Notice::Message(Message::Exit { code }) => {
                self.status.send_if_modified(|status| status.exit_code.replace(code) != Some(code));
            }
            Notice::Message(Message::Ports { ports, scan }) => {
                let ports = tidy(ports);
                self.status
                    .send_if_modified(|status| std::mem::replace(&mut status.ports, ports.clone()) != ports);
                for (_, caller) in self.scans.extract_if(.., |(id, _)| *id <= scan) {
                    let _ = caller.send(ports.clone());
                }
            }
            Notice::Message(_) | Notice::Knock | Notice::Answer { .. } => {}
        }
    }
}

fn tidy(mut ports: Vec<Port>) -> Vec<Port> {
    ports.retain(|port| port.port != 0);
    ports.truncate(MAX_PORTS);
    for text in ports.iter_mut().flat_map(|port| [&mut port.protocol, &mut port.process]) {
        *text = text.chars().take(MAX_TEXT_CHARS).collect();
    }
    ports
}
