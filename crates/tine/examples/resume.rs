//! An app that is started twice, and goes on where it stopped.

use std::{error::Error, fs, path::Path};

use tine::{Cursor, Link, Node};

/// One run of the app: it shows the next entry that it has not shown yet.
async fn show_next(directory: &Path, link: Link) -> Result<String, Box<dyn Error>> {
    let node = Node::builder(directory.join("tine")).start().await?;
    node.follow(link).await?;

    let saved = directory.join("cursor.json");
    let cursor = if saved.exists() { serde_json::from_slice(&fs::read(&saved)?)? } else { Cursor::default() };
    let mut entries = node.subscribe(cursor);
    let entry = entries.next().await.ok_or("the node has stopped")??;
    fs::write(&saved, serde_json::to_vec(&entries.cursor())?)?;

    node.shutdown().await;
    Ok(String::from_utf8_lossy(&entry.data).into())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let server = Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse()?).start().await?;
    let feed = server.create("log").await?;
    server.append(feed, "first").await?;
    server.append(feed, "second").await?;

    let (app, link) = (tempfile::tempdir()?, server.link(feed).await?);
    assert_eq!(show_next(app.path(), link.clone()).await?, "first");
    assert_eq!(show_next(app.path(), link).await?, "second");
    Ok(())
}
