//! Moves a connection's bytes through an inspector as the relay does.

use std::cell::RefCell;
use std::rc::Rc;

use ringway_inspect::{Budget, Inspector, Judge, Spoken, Want};

const PEEK_BYTES: usize = 1 << 10;

/// What stands in the log for a name that could not be read.
pub const UNREADABLE: &str = "(unreadable)";

type Log = Rc<RefCell<Vec<(Spoken, String)>>>;

/// Allows the names that start with `good`.
struct Rules {
    asked: Log,
    allows_unreadable: bool,
}

impl Judge for Rules {
    fn allows(&mut self, spoken: Spoken, name: &[u8]) -> bool {
        self.asked.borrow_mut().push((spoken, text(name)));
        name.starts_with(b"good")
    }

    fn allows_unreadable(&mut self, spoken: Spoken) -> bool {
        self.asked.borrow_mut().push((spoken, UNREADABLE.into()));
        self.allows_unreadable
    }
}

pub struct Wire {
    pub inspector: Inspector,
    pub to_server: Vec<u8>,
    pub to_client: Vec<u8>,
    /// How many bytes the inspector was shown, of both ends'.
    pub seen_bytes: usize,
    asked: Log,
    has_ended: bool,
}

impl Wire {
    fn new(inspector: Inspector) -> Self {
        let (to_server, to_client, asked) = Default::default();
        Self { inspector, to_server, to_client, seen_bytes: 0, asked, has_ended: false }
    }

    pub fn host_port() -> Self {
        Self::new(Inspector::host_port(3845, None))
    }

    pub fn identity() -> Self {
        Self::new(Inspector::host_port(3845, Some("box-1")))
    }

    pub fn egress() -> Self {
        Self::judged(Inspector::egress, true)
    }

    pub fn watching() -> Self {
        Self::judged(Inspector::watching, true)
    }

    pub fn judged(new: fn(Box<dyn Judge>) -> Inspector, allows_unreadable: bool) -> Self {
        let asked = Log::default();
        let inspector = new(Box::new(Rules { asked: asked.clone(), allows_unreadable }));
        Self { asked, ..Self::new(inspector) }
    }

    pub fn sharing(self, budget: &Budget) -> Self {
        Self { inspector: self.inspector.sharing(budget), ..self }
    }

    pub fn asked(&self, spoken: Spoken) -> Vec<String> {
        self.asked.borrow().iter().filter(|it| it.0 == spoken).map(|it| it.1.clone()).collect()
    }

    /// One batch.
    pub fn client(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let mut bytes = bytes.as_ref();
        while !bytes.is_empty() {
            let taken = match self.inspector.client_run().min(bytes.len() as u64) as usize {
                0 => {
                    let shown = &bytes[..bytes.len().min(PEEK_BYTES)];
                    let taken = self.inspector.read_from_client(shown, &mut self.to_server);
                    assert!((1..=shown.len()).contains(&taken));
                    self.seen_bytes += taken;
                    taken
                }
                run => {
                    self.inspector.pass_from_client(run);
                    self.to_server.extend_from_slice(&bytes[..run]);
                    run
                }
            };
            bytes = &bytes[taken..];
        }
        self.settle()
    }

    pub fn client_in_batches(&mut self, bytes: impl AsRef<[u8]>, batch_bytes: usize) -> &mut Self {
        bytes.as_ref().chunks(batch_bytes).fold(self, |wire, batch| wire.client(batch))
    }

    pub fn client_ends(&mut self) -> &mut Self {
        self.has_ended = true;
        self.settle()
    }

    pub fn server(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let mut bytes = bytes.as_ref();
        while !bytes.is_empty() && !self.is_cut() {
            let taken = match self.inspector.server_want() {
                Want::Run(most @ 1..) => {
                    let run = most.min(bytes.len() as u64) as usize;
                    self.inspector.pass_from_server(run);
                    self.to_client.extend_from_slice(&bytes[..run]);
                    run
                }
                Want::Copy(most @ 1..) => {
                    let copy = &bytes[..most.min(bytes.len())];
                    self.inspector.read_from_server(copy);
                    self.seen_bytes += copy.len();
                    self.settle();
                    copy.len()
                }
                want => panic!("the server is stalled by {want:?}"),
            };
            bytes = &bytes[taken..];
        }
        self
    }

    pub fn server_ends(&mut self) -> &mut Self {
        self.inspector.end_from_server();
        self.settle()
    }

    fn settle(&mut self) -> &mut Self {
        self.inspector.release(self.has_ended, &mut self.to_server);
        while let bytes @ [_, ..] = self.inspector.for_client() {
            assert_eq!(self.inspector.server_want(), Want::Nothing);
            let half = bytes.len().div_ceil(2);
            self.to_client.extend_from_slice(&bytes[..half]);
            self.inspector.consume_for_client(half);
        }
        self
    }

    /// What the server has got since the last call.
    pub fn got(&mut self) -> String {
        text(&std::mem::take(&mut self.to_server))
    }

    pub fn is_cut(&self) -> bool {
        self.inspector.is_cut()
    }

    pub fn is_raw(&self) -> bool {
        self.inspector.client_run() == u64::MAX && self.inspector.server_want() == Want::Run(u64::MAX)
    }

    /// The status of the error that the client got before the cut.
    pub fn refusal(&self) -> u16 {
        assert!(self.inspector.has_explained_cut(), "it is not refused");
        refusal(&self.to_client).0
    }
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// The status and the cause of a whole answer that has Ringway's error body.
pub fn refusal(answer: &[u8]) -> (u16, String) {
    let answer = text(answer);
    let (head, body) = answer.split_once("\r\n\r\n").unwrap_or_else(|| panic!("no answer: {answer:?}"));
    assert!(head.contains(&format!("\r\nContent-Length: {}\r\nConnection: close", body.len())), "{head}");
    let error = &serde_json::from_str::<serde_json::Value>(body).unwrap()["error"];
    assert!(["code", "message", "remediation"].iter().all(|key| error[key].is_string()), "{error}");
    (head[9..12].parse().unwrap(), error["cause"].as_str().unwrap().into())
}

/// Runs `check` on a new wire for each way to cut `input` in two, and for one byte at a time.
pub fn for_each_split(new: fn() -> Wire, input: impl AsRef<[u8]>, check: impl Fn(&mut Wire)) {
    let input = input.as_ref();
    for at in 0..input.len() {
        check(new().client(&input[..at]).client(&input[at..]));
    }
    check(new().client_in_batches(input, 1));
}

/// First messages of other protocols, each of whose senders then waits.
pub const OTHER_STARTS: &[&[u8]] = &[
    b"G",
    b"GET ",
    b"GET /",
    b"GET key\r\n",
    b"get http://bad.test/key\r\n",
    b"PING\r\nHost: bad.test\r\n\r\n",
    b"*1\r\n$4\r\nPING\r\n",
    b"SSH-2.0-OpenSSH_9.2\r\n",
    b"OPTIONS rtsp://bad.test/ RTSP/1.0\r\nHost: good.test\r\n\r\n",
    b"INVITE sip:a@bad.test SIP/2.0\r\nHost: bad.test\r\n\r\n",
    b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
    b"\r\n",
    b"\0\0\0\x08\x04\xd2\x16\x2f",
    b"\x16",
    b"\x16\x03\x01",
    b"\x16\x03\x00\x00\x07\x01\x00\x00\x00\x00\x00\x00\xdd\x07\x00\x00",
    b"\x15\x00\x00\x00\x04user",
];
