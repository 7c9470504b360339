//! A sandbox that can be given orders while no daemon runs, and what must survive in any that Ringway starts.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Daemon, ECHO_PORT, Sandbox, accept, assert_echoes, dial, python, wait_for_within};

/// What an emulated guest may need on a busy machine.
const SLOW: Duration = Duration::from_secs(200);

const KEPT_BYTES: usize = 1 << 20;

pub struct Resident {
    pub sandbox: Sandbox,
    pub echo: SocketAddr,
    /// On a host port.
    service: TcpListener,
    orders: usize,
}

impl Resident {
    pub fn start(daemon: &Daemon, mut fields: Value) -> Self {
        let service = TcpListener::bind("127.0.0.1:0").unwrap();
        fields["command"] = json!(python(include_str!("resident.py")));
        fields["host_ports"] = json!([service.local_addr().unwrap().port()]);
        let sandbox = daemon.create(fields);
        let mut resident = Self { echo: sandbox.forward(ECHO_PORT), sandbox, service, orders: 0 };
        resident.eval("None");
        resident
    }

    /// Gives it a Python expression, and does not wait.
    pub fn order(&mut self, expression: &str) {
        let (workdir, name) = (self.sandbox.workdir(), format!("order-{}", self.orders));
        fs::write(workdir.join("order"), expression).unwrap();
        fs::rename(workdir.join("order"), workdir.join(name)).unwrap();
        self.orders += 1;
    }

    #[track_caller]
    pub fn eval(&mut self, expression: &str) -> String {
        let answer = self.sandbox.workdir().join(format!("answer-{}", self.orders));
        self.order(expression);
        wait_for_within(SLOW, &format!("the guest answers {expression}"), || fs::read_to_string(&answer).ok())
    }

    /// With `is_long`, the next daemon starts only once the app has seen its connections reset, and has written
    /// more than the log keeps.
    pub fn survive(&mut self, daemon: &mut Daemon, signal: Signal, is_long: bool) {
        let instance = self.eval("errors.clear() or INSTANCE");
        let dial_out = format!("dial({})", self.service.local_addr().unwrap().port());
        self.eval(&dial_out);
        let connections = [dial(self.echo), accept(&self.service)];
        connections.iter().for_each(|connection| assert_echoes(connection, b"before"));
        self.eval("print('before the outage')");

        daemon.stop(signal);
        let last = if is_long { 200_000 } else { 10 };
        if is_long {
            self.wait_for_resets();
        }
        self.eval(&format!("count(0, {last})"));
        daemon.start_again();
        self.sandbox.wait_for_state("running");
        self.wait_for_resets();

        assert_eq!(self.eval("print('after it') or INSTANCE"), instance);
        let counted = String::from_iter((0..last).map(|number| format!("{number}\n")));
        let written = format!("before the outage\n{counted}after it\n");
        // A machine's console may add a few lines.
        let kept = &written[written.len().saturating_sub(KEPT_BYTES - 4096)..];
        wait_for_within(SLOW, "the log has all that fits", || {
            let logs = self.sandbox.logs();
            assert!(logs.len() <= KEPT_BYTES);
            logs.contains(kept).then_some(())
        });

        self.eval(&dial_out);
        for mut connection in [dial(self.echo), accept(&self.service)] {
            assert_echoes(&connection, b"after");
            connection.shutdown(std::net::Shutdown::Write).unwrap();
            assert_eq!(std::io::read_to_string(&mut connection).unwrap(), "");
        }
    }

    fn wait_for_resets(&mut self) {
        wait_for_within(SLOW, "the app sees two resets", || {
            (self.eval("errors") == "['ECONNRESET', 'ECONNRESET']").then_some(())
        });
    }
}
