//! A client and an app at the two ends of one stream, and what they are entitled to.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};

use fastrand::Rng;
use ringway_relay::Conduit;
use ringway_relay::limits::PIPE_BYTES;
use ringway_relay::pipe::{Far, Near, pipe};

use crate::trace::{Time, Trace};

const MAX_BYTES: usize = 1 << 20;

/// Each direction carries a part of this, from a random place.
pub static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 2 * MAX_BYTES];
    Rng::with_seed(0).fill(&mut noise);
    noise
});

/// A pipe at each end, and a window that is no larger than its reader's pipe.
const MAX_BYTES_UNDER_WAY: usize = 3 * PIPE_BYTES;

struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

struct End {
    /// `None` once it has closed.
    far: Option<Far>,
    is_woken: Arc<Flag>,
    data: &'static [u8],
    /// So much of it lay in the reader's pipe from the start. Only then is a window larger than the room, and the
    /// relay has to spill.
    head_start: usize,
    sent: usize,
    has_finished: bool,
    /// It sends this much, and the rest only after the other's FIN.
    holds_at: Option<usize>,
    /// It resets the connection once it has sent and received this much in all.
    aborts_at: Option<usize>,
    received: usize,
    has_seen_fin: bool,
    /// While it does not write, and does not read.
    mute_until: Time,
    deaf_until: Time,
    last_step: Time,
}

pub struct Stream {
    pub id: usize,
    /// The opener's, and the other.
    ends: [End; 2],
    /// The link has failed in its lifetime.
    pub has_lost_link: bool,
    is_aborted: bool,
}

/// Mostly short, but at times longer than a reset waits.
fn nap(now: Time, random: &mut Rng) -> Time {
    let longest = [1000, 1000, 50_000, 900_000][random.usize(..4)];
    if random.u8(..8) == 0 { now + random.u64(..longest) } else { 0 }
}

impl End {
    fn new(far: Far, may_hold: bool, random: &mut Rng) -> Self {
        let most = [0, 100, 100, 20_000, 20_000, 200_000, MAX_BYTES][random.usize(..7)];
        let data = &NOISE[random.usize(..MAX_BYTES)..][..random.usize(..=most)];
        let head_start = if data.len() > PIPE_BYTES && random.bool() {
            random.usize(PIPE_BYTES / 2..=PIPE_BYTES)
        } else {
            0
        };
        Self {
            far: Some(far),
            is_woken: Arc::new(Flag(AtomicBool::new(true))),
            data,
            head_start,
            sent: head_start,
            has_finished: false,
            holds_at: (may_hold && random.bool()).then(|| random.usize(head_start..=data.len())),
            aborts_at: (random.u8(..8) == 0).then(|| random.usize(..=2 * data.len())),
            received: 0,
            has_seen_fin: false,
            mute_until: 0,
            deaf_until: 0,
            last_step: 0,
        }
    }

    fn due(&self) -> Option<Time> {
        let naps = [self.mute_until, self.deaf_until].into_iter().filter(|&until| until > self.last_step);
        self.far.as_ref().and(self.is_woken.0.load(Relaxed).then_some(0).or(naps.min()))
    }

    /// Says whether anything happened. An error means that the stream is reset.
    fn write(&mut self, context: &mut Context<'_>, random: &mut Rng) -> std::io::Result<bool> {
        let (far, hold) = (self.far.as_ref().unwrap(), self.holds_at.filter(|_| !self.has_seen_fin));
        match &self.data[self.sent..hold.unwrap_or(self.data.len())] {
            [] if hold.is_some() || self.has_finished => return Ok(false),
            [] => {
                far.finish();
                self.has_finished = true;
            }
            rest => {
                let most = [100, 20_000, PIPE_BYTES, PIPE_BYTES][random.usize(..4)].min(rest.len());
                let Poll::Ready(bytes) = far.poll_send(context, &rest[..random.usize(1..=most)]) else {
                    return Ok(false);
                };
                self.sent += bytes?;
            }
        }
        Ok(true)
    }

    fn read(&mut self, context: &mut Context<'_>, writer: &Self) -> std::io::Result<bool> {
        let Poll::Ready(bytes) = self.far.as_ref().unwrap().poll_receive(context) else { return Ok(false) };
        let bytes = bytes?;
        assert!(writer.data[self.received..writer.sent].starts_with(&bytes), "wrong bytes have arrived");
        self.received += bytes.len();
        self.has_seen_fin = bytes.is_empty();
        let is_whole = writer.has_finished && self.received == writer.data.len();
        assert!(is_whole || !self.has_seen_fin, "a cut stream looks finished");
        Ok(true)
    }
}

impl Stream {
    /// Also gives the relays' ends of the two pipes.
    pub fn new(id: usize, now: Time, random: &mut Rng) -> (Self, [Near; 2]) {
        let ([(opener, client), (acceptor, app)], client_holds) = ([pipe(), pipe()], random.bool());
        let mut ends = [End::new(client, client_holds, random), End::new(app, !client_holds, random)];
        for reader in 0..2 {
            ends[reader].deaf_until =
                if ends[1 - reader].head_start > 0 { now + random.u64(..3000) } else { 0 };
        }
        let pipes = [(opener, &ends[1]), (acceptor, &ends[0])].map(|(pipe, writer)| {
            let conduit = Conduit::Pipe(pipe);
            assert_eq!(conduit.send(&writer.data[..writer.head_start]).unwrap_or(0), writer.head_start);
            let Conduit::Pipe(pipe) = conduit else { unreachable!() };
            pipe
        });
        (Self { id, ends, has_lost_link: false, is_aborted: false }, pipes)
    }

    pub fn due(&self, end: usize) -> Option<Time> {
        self.ends[end].due()
    }

    pub fn step(&mut self, index: usize, now: Time, random: &mut Rng, trace: &mut Trace) {
        let [end, other] = self.ends.get_disjoint_mut([index, 1 - index]).unwrap();
        let waker = Waker::from(end.is_woken.clone());
        let context = &mut Context::from_waker(&waker);
        end.last_step = now;
        let wrote = if end.mute_until <= now { end.write(context, random) } else { Ok(false) };
        let read =
            if end.deaf_until <= now && !end.has_seen_fin { end.read(context, other) } else { Ok(false) };
        trace.note(
            now,
            format_args!("stream {}.{index}: {wrote:?} {}, {read:?} {}", self.id, end.sent, end.received),
        );
        assert!(
            end.sent - other.received <= MAX_BYTES_UNDER_WAY || self.is_aborted || self.has_lost_link,
            "bytes pile up"
        );

        let (has_written, has_read) = (matches!(wrote, Ok(true)), matches!(read, Ok(true)));
        end.is_woken.0.store(has_written || has_read, Relaxed);
        if has_written {
            end.mute_until = nap(now, random);
        }
        if has_read {
            end.deaf_until = nap(now, random);
            trace.count("whole directions", end.has_seen_fin.into());
        }
        let is_reset = wrote.is_err() || read.is_err();
        assert!(
            !is_reset || self.has_lost_link || self.is_aborted,
            "stream {} is reset without cause",
            self.id
        );
        let aborts = end.aborts_at.is_some_and(|bytes| end.sent + end.received >= bytes);
        // One that cannot write still reads what has arrived.
        if aborts || read.is_err() || end.has_seen_fin && (end.has_finished || wrote.is_err()) {
            (end.far, self.is_aborted) = (None, self.is_aborted || aborts);
            trace.count("aborts", aborts.into());
            trace.count("cut directions", read.is_err().into());
            trace.count("checked bytes", end.received as u64);
        }
    }

    /// Call it when nothing can run, though the link works. Whatever was sent has then reached a willing reader.
    pub fn check_at_rest(&self, now: Time) {
        for (writer, reader) in [(&self.ends[0], &self.ends[1]), (&self.ends[1], &self.ends[0])] {
            if !self.has_lost_link && !self.is_aborted && reader.deaf_until <= now {
                let (arrived, sent) =
                    ((reader.received, reader.has_seen_fin), (writer.sent, writer.has_finished));
                assert_eq!(arrived, sent, "stream {} has stalled", self.id);
            }
        }
    }

    pub fn is_over(&self) -> bool {
        self.ends.iter().all(|end| end.far.is_none())
    }

    /// Its request was lost with the link, so that its second end waits for a stream that will never come.
    pub fn was_never_accepted(&self) -> bool {
        let [opener, acceptor] = &self.ends;
        self.has_lost_link
            && opener.far.is_none()
            && opener.received <= acceptor.head_start
            && acceptor.received <= opener.head_start
    }
}
