//! `move`: taking a stopped node to another directory or disk.

use std::path::Path;

use anyhow::{Result, anyhow};
use serde_json::json;
use tine::Node;

use crate::{
    home::Home,
    output::{Escaped, Output, note},
};

pub async fn run(old: &Home, new: &Path, output: Output) -> Result<()> {
    let new = Home::locate(Some(std::path::absolute(new)?))?;
    Node::move_home(old.directory(), new.directory()).await.map_err(|error| match error {
        tine::Error::HomeInUse(_) => anyhow!("{error}; stop it first"),
        tine::Error::Store(_) | tine::Error::Open { .. } => anyhow!(
            "{error}. Run the same command again once that is mended; a store that stays damaged can be copied with `cp -a`"
        ),
        other => other.into(),
    })?;
    let path = new.directory().display().to_string();
    output.show(&json!({ "home": path }), |_| format!("moved the node to {}", Escaped(&path)))?;
    new.warn_unless_owned_like(old.directory());
    note(format_args!(
        "start it with: {}\nthe old home no longer runs, and still has the secret keys; delete it once the new one works",
        new.run_command()
    ));
    Ok(())
}
