//! A group of two exchanges verified, encrypted messages.

use std::time::Duration;

use tine::Node;

#[tokio::main]
async fn main() -> Result<(), tine::Error> {
    // On real devices: Node::builder(directory).listen_anywhere()
    let ann = Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse()?).start().await?;
    let bob = Node::in_memory().start().await?;

    // An invite is one string, and lets one member in.
    let group = ann.create_group("lunch").await?;
    let invite = ann.invite(group, Duration::from_secs(600)).await?;
    bob.join(invite, "lunch").await?;

    ann.append(group, "ping").await?;
    if let Some(message) = bob.read(group, ..).live().next().await {
        println!("{:?}", message?.data);
    }
    Ok(())
}
