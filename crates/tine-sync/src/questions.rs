//! Carrying the driver's own requests to peers, and their replies back. The driver checks what it gets.

use tine_feed::PeerId;
use tine_proto::Request;

use crate::{Action, QuestionId, context::Context, session::Asker};

pub(crate) fn ask(cx: &mut Context, id: QuestionId, peer: PeerId, request: Request) {
    match cx.sessions.values_mut().rfind(|session| session.peer == peer) {
        Some(session) => session.ask(request, Asker::Driver(id), cx.now),
        None => cx.actions.push_back(Action::Answered(id, None)),
    }
}
