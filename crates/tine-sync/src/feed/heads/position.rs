//! A witness or a sparse follower keeps the positional certificate of each head that it takes.
//!
//! Such a node lacks the entries from which to compute labels. These certificates let it link its heads to others, and
//! so prove a fork, without them.

use tine_feed::tree::{Checkpoint, PositionalCertificate};
use tine_proto::{Lane, Reply, Request};
use tine_store::LogOp;

use super::HeadChecks;
use crate::{Offence, evidence::outline_in, purpose::Purpose};

impl HeadChecks<'_> {
    /// Asks one peer for the positional certificate of our head, if the feed keeps those and lacks this one.
    pub(in crate::feed) fn fetch_position(&mut self) {
        let record = self.history.record();
        let (feed, to) = (record.id, record.checkpoint());
        let is_needed = record.keeps_positions()
            && record.log.head.is_some()
            && PositionalCertificate::gather(&record.log.outline, to.length, to.length).is_none();
        if !is_needed || self.remotes.is_position_awaited {
            return;
        }
        let able = self
            .remotes
            .in_asking_order(self.cx, |remote| remote.length() >= to.length && !remote.asked.for_position);
        if let Some(session) = able.into_iter().find(|&session| self.cx.may_ask(session, Lane::Control, feed))
            && let Some(remote) = self.remotes.get_mut(session)
        {
            remote.asked.for_position = true;
            self.remotes.is_position_awaited = true;
            let cuts = PositionalCertificate::cuts(to.length).into();
            self.remotes.ask(
                self.cx,
                session,
                feed,
                Request::Outline { feed, cuts, to },
                Purpose::Position(to),
            );
        }
    }

    /// Stores the labels that came, if `to` is still our head or one of the positions that we keep.
    pub(in crate::feed) fn receive_position(&mut self, to: Checkpoint, reply: Reply) -> Result<(), Offence> {
        if let Some(outline) = outline_in(reply, to)?
            && (self.history.record().log.positions.contains(&to.length)
                || self.history.record().checkpoint() == to)
        {
            self.cx.writes.push(self.history.id(), LogOp::Labels(outline));
        }
        Ok(())
    }
}
