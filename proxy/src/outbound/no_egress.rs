//! A guest whose kernel cannot do egress. Only a user who has allowed something needs to hear of that.

use ringway_egress::Egress;
use ringway_relay::Notice;
use ringway_tunnel::control::Message;

/// The most that is kept of the agent's reason.
const MAX_REASON_CHARS: usize = 200;

#[derive(Default)]
pub(crate) enum NoEgress {
    #[default]
    Unreported,
    Reported(String),
    Told,
}

impl NoEgress {
    /// Says whether this was the report.
    pub(crate) fn note(&mut self, notice: &Notice) -> bool {
        let (Self::Unreported, Notice::Message(Message::NoEgress { reason })) = (&self, notice) else {
            return false;
        };
        *self = Self::Reported(reason.chars().take(MAX_REASON_CHARS).collect());
        true
    }

    /// Warns once, when there is both a report and a rule that allows.
    pub(crate) fn tell(&mut self, egress: &Egress, span: &tracing::Span) {
        if let Self::Reported(reason) = self
            && egress.allows_something()
        {
            tracing::warn!(
                parent: span,
                "the sandbox reaches nothing that its policy allows, as its agent reports {reason:?}. Its kernel \
                 needs the modules nf_tables, nfnetlink_log, nft_log, nft_socket and nft_tproxy."
            );
            *self = Self::Told;
        }
    }
}
