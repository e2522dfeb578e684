//! `ui`: a page on loopback that is one more client of the admin socket. Its source is in the crate's `page/`.

mod assets;
mod drawing;
mod guard;
mod link;
mod proxy;

use std::{net::Ipv4Addr, sync::Arc};

use anyhow::{Context, Result};
use axum::{
    Router,
    extract::DefaultBodyLimit,
    middleware,
    routing::{get, post},
};
use serde_json::json;
use tine_os::process::Signals;
use tokio::net::TcpListener;

use self::guard::Guard;
use super::client::Client;
use crate::{
    api::verdict::MAX_PROOF_FILE,
    home::Home,
    output::{Output, note},
};

/// How to serve the page.
#[derive(Clone, Copy)]
pub struct Page {
    /// 0 means any free port.
    pub port: u16,
    /// Whether to start a browser.
    pub opens_browser: bool,
}

impl Page {
    /// Prints the secret address of the page, perhaps opens it in a browser, and serves it until a signal comes. `view`
    /// is the fragment to add to the address, such as `#/fork/ID`, or empty.
    pub async fn serve(self, home: Home, view: &str, output: Output) -> Result<()> {
        let mut signals = Signals::interrupt_or_terminate()?;
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, self.port)).await;
        let listener = listener
            .with_context(|| format!("cannot serve the page on port {}; choose another --port", self.port))?;
        let guard = Arc::new(Guard::new(listener.local_addr()?.port())?);
        let url = guard.address() + view;
        output.show(&json!({ "url": url }), |_| &url)?;
        note("Whoever has this address can use the node, so keep it to yourself. Press Ctrl-C to stop.");
        // A missing daemon is only a warning: each request of the page connects anew, so it may start later.
        if let Err(error) = Client::connect(&home).await {
            note(format_args!("warning: {error}"));
        }
        if self.opens_browser
            && let Err(error) = open::that_detached(guard.issue_ticket()? + view)
        {
            note(format_args!("warning: no browser could be started, so open the address yourself: {error}"));
        }

        let routes = Router::new()
            .route("/link/{feed}", get(link::with_qr_code))
            .route("/drawing", post(drawing::work_out).layer(DefaultBodyLimit::max(MAX_PROOF_FILE)))
            .merge(proxy::routes())
            .fallback(assets::serve)
            .with_state(home);
        // The guard takes the token out of the path, and so has to come before the routing.
        let guarded =
            Router::new().fallback_service(routes).layer(middleware::from_fn_with_state(guard, guard::admit));
        tokio::select! {
            outcome = axum::serve(listener, guarded) => Ok(outcome?),
            () = signals.next() => Ok(()),
        }
    }
}
