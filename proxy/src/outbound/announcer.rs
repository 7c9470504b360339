//! Tells the agent on which host ports to listen, and waits until it does.

use ringway_relay::Notice;
use ringway_tunnel::control::Message;
use tokio::sync::oneshot;

#[derive(Default)]
pub(crate) struct Announcer {
    ports: Vec<u16>,
    id: u64,
    is_connected: bool,
    is_sent: bool,
    /// Each waits for the answer to the list with this id, or to a later one.
    callers: Vec<(u64, oneshot::Sender<Vec<u16>>)>,
}

impl Announcer {
    /// The answer names the ports that the agent could not bind. It is dropped if there is no session.
    pub(crate) fn change(&mut self, ports: Vec<u16>) -> oneshot::Receiver<Vec<u16>> {
        (self.ports, self.id, self.is_sent) = (ports, self.id + 1, false);
        let (caller, answer) = oneshot::channel();
        self.callers.retain(|(_, caller)| !caller.is_closed());
        self.callers.extend(self.is_connected.then_some((self.id, caller)));
        answer
    }

    pub(crate) fn note(&mut self, notice: &Notice) {
        match notice {
            Notice::Up => (self.is_connected, self.is_sent) = (true, false),
            Notice::Down => (self.is_connected, self.callers) = (false, Vec::new()),
            Notice::Message(Message::HostPortsOpen { id, busy }) => {
                for (_, caller) in self.callers.extract_if(.., |(awaited, _)| *awaited <= *id) {
                    let _ =
                        caller.send(self.ports.iter().copied().filter(|port| busy.contains(port)).collect());
                }
            }
            _ => {}
        }
    }

    /// Offers `send` the list, if this session has not had it.
    pub(crate) fn announce(&mut self, send: impl FnOnce(&Message) -> bool) {
        if self.is_connected && !self.is_sent {
            self.is_sent = send(&Message::HostPorts { id: self.id, ports: self.ports.clone() });
        }
    }
}
