//! Splices that have a filter: what it is shown of the socket, and how what it makes of that gets out.

use ringway_vsock::Link;
use rustix::io::Errno;

use super::Relay;
use crate::limits::MAX_FILTERED_OUTPUT_BYTES;
use crate::loan::Want;
use crate::reactor::Reactor;
use crate::splice::{Key, Splice};

impl<L: Link> Relay<L> {
    /// Reads the socket for the filter, if that wants it, and queues what the filter has for either side.
    pub(super) fn advance_filter(&mut self, reactor: &mut Reactor, key: Key) {
        let Some(splice) = self.splices.get(key).filter(|splice| splice.filter.is_some()) else { return };
        let mut tunnel = self.tunnels.get(splice.channel);
        if let (Some(Want::Copy(most)), Some(tunnel)) = (splice.want(), &mut tunnel) {
            self.reads.push((), &splice.socket, most);
            self.reads.run(reactor, |_, (), result, has_more| match result {
                Ok(bytes @ [_, ..]) => {
                    splice.filter.iter_mut().for_each(|filter| filter.read_from_socket(bytes));
                    splice.is_readable = has_more || splice.has_hung_up;
                }
                Err(Errno::AGAIN) if !splice.closing.socket_failed() => splice.is_readable = false,
                end => splice.note_end(end.err(), &mut tunnel.connection),
            });
        }
        if splice.is_outbound() {
            splice.release_filtered();
        }
        let (Some(tunnel), Some(filter)) = (tunnel, &splice.filter) else { return };
        if !filter.outgoing().is_empty() {
            if !std::mem::replace(&mut splice.is_backlogged, true) {
                tunnel.backlog.push_back(key);
            }
        } else if splice.closing.socket_failed() && filter.socket_want() == Want::Nothing {
            splice.closing.socket_drained = true;
        } else if matches!(splice.want(), Some(Want::Copy(_))) {
            self.splices.touch(key);
        }
    }

    /// Copies what filters have for a tunnel into its output, as far as that has room.
    pub(super) fn write_filtered(&mut self, index: usize) {
        let tunnel = &mut self.tunnels.0[index];
        while tunnel.connection.output().len() < MAX_FILTERED_OUTPUT_BYTES
            && let Some(key) = tunnel.backlog.pop_front()
        {
            let Some(Splice { filter: Some(filter), stream, is_backlogged, .. }) = self.splices.get(key)
            else {
                continue;
            };
            let bytes = tunnel.connection.write(*stream, filter.outgoing());
            filter.consume_outgoing(bytes);
            *is_backlogged = false;
            self.counters.parsed_bytes += bytes as u64;
            self.tally.own_events += u64::from(bytes > 0);
            self.tally.own_bytes += bytes as u64;
            // Otherwise it is touched when its window opens.
            if filter.outgoing().is_empty() {
                self.splices.touch(key);
            }
        }
    }
}
