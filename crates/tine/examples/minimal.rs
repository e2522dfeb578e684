//! Two devices exchange verified, encrypted messages.

use tine::{Cursor, Node};

#[tokio::main]
async fn main() -> Result<(), tine::Error> {
    // On real devices: Node::builder(directory).listen_anywhere()
    let laptop = Node::in_memory().listen("/ip4/127.0.0.1/tcp/0".parse()?).start().await?;
    let phone = Node::in_memory().start().await?;

    // Each writes its own feed, and follows the other's by a link, which is also one string.
    let (from_laptop, from_phone) = (laptop.create_private("me").await?, phone.create_private("me").await?);
    phone.follow(laptop.link(from_laptop).await?).await?;
    laptop.follow(phone.link(from_phone).await?).await?;

    laptop.append(from_laptop, "ping").await?;
    phone.append(from_phone, "pong").await?;
    for (node, feed) in [(&phone, from_laptop), (&laptop, from_phone)] {
        if let Some(entry) = node.subscribe_to([feed], Cursor::default()).next().await {
            println!("{:?}", entry?.data);
        }
    }
    Ok(())
}
