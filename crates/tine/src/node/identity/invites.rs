//! The manager's side of joining: giving out invites, and answering those who present one.

use std::time::Duration;

use tine_feed::FeedId;
use tine_identity::{Invites, Row};
use tine_proto::{InviteSecret, Join, JoinAnswer};
use tine_store::Change;
use tine_sync::INVITES_NOTE;

use crate::{Error, Invite, Node};

impl Node {
    /// An invite with which one device can [`join`](Self::join) an identity or a group that this
    /// node manages. It works once, within `lifetime`, while this node is running.
    pub async fn invite(&self, identity: FeedId, lifetime: Duration) -> Result<Invite, Error> {
        let (draft, mut secret) = (self.draft(identity).await?, InviteSecret([0; 32]));
        getrandom::fill(&mut secret.0).map_err(|error| Error::System(std::io::Error::other(error)))?;
        let mut invites = self.invites()?;
        invites.add(identity, &secret, self.0.hub.clock.now(), lifetime);
        self.commit(note(&invites)).await?;
        let addresses = self.link(identity).await?.addresses().to_vec();
        let (name, is_group) = (self.name(identity), draft.is_group());
        Ok(Invite { identity, manager: self.peer_id(), addresses, secret, name, is_group })
    }

    /// Withdraws an invite to an identity, or with `None` all of them. Says how many were still open.
    pub async fn withdraw(&self, identity: FeedId, invite: Option<&Invite>) -> Result<usize, Error> {
        self.identity_record(identity)?;
        self.managed_roster(identity).ok_or(Error::NotManager(identity))?;
        let _turn = self.0.managing.lock().await;
        let mut invites = self.invites()?;
        let count = invites.withdraw(identity, invite.map(|invite| &invite.secret), self.0.hub.clock.now());
        self.commit(note(&invites)).await.map(|_| count)
    }

    pub(in crate::node) async fn answer(&self, join: Join) -> JoinAnswer {
        match self.admit(join).await {
            Ok(answer) => answer,
            Err(Error::UnknownFeed(_) | Error::NotIdentity(_) | Error::NotManager(_)) => {
                JoinAnswer::NotManager
            }
            Err(Error::RosterFull(_)) => JoinAnswer::RosterFull,
            Err(_) => JoinAnswer::Busy,
        }
    }

    async fn admit(&self, Join { identity, secret, row }: Join) -> Result<JoinAnswer, Error> {
        self.managed_roster(identity).ok_or(Error::NotManager(identity))?;
        // Before any costly work, since any peer can ask.
        if self.invites()?.redeem(identity, &secret, self.0.hub.clock.now()) == Err(JoinAnswer::Unknown) {
            return Ok(JoinAnswer::Unknown);
        }
        let is_directory = |feed: FeedId| feed == identity || self.managed_roster(identity) == Some(feed);
        let Some(row) = Row::of_joiner(identity, row).filter(|row| !is_directory(row.feed())) else {
            return Ok(JoinAnswer::BadRow);
        };
        let (mut draft, feed) = (self.draft(identity).await?, row.feed());
        let (before, mut after) = (self.invites()?, self.invites()?);
        match after.redeem(identity, &secret, self.0.hub.clock.now()) {
            // Its first answer may have been lost.
            Err(JoinAnswer::Used) if draft.roster.row(feed).is_some_and(|row| row.pin().is_none()) => {
                return Ok(JoinAnswer::Admitted);
            }
            Err(refusal) => return Ok(refusal),
            // What it wrote after its removal stays disowned, and its device key may be stolen.
            Ok(()) if draft.is_group() && draft.roster.row(feed).is_some_and(|row| row.pin().is_some()) => {
                return Ok(JoinAnswer::BadRow);
            }
            Ok(()) => draft.put(row)?,
        }
        if let Err(error) = self.commit_together(vec![note(&after), draft.append().await?]).await {
            // A refused append leaves the invite used, and a failed commit may have landed.
            if !matches!(error, Error::Store(_)) {
                self.commit(note(&before)).await?;
            }
            return Err(error);
        }
        tracing::info!(%identity, %feed, "a feed has joined this identity");
        Ok(JoinAnswer::Admitted)
    }

    fn invites(&self) -> Result<Invites, Error> {
        Ok(Invites::decode(&self.0.store.note(INVITES_NOTE)?.unwrap_or_default()))
    }
}

fn note(invites: &Invites) -> Change {
    Change::Note(INVITES_NOTE, invites.encode())
}
