//! Three members, on loopback.
#![cfg(test)]

use std::{path::Path, time::Duration};

use futures::future::select_all;
use tine::Node;
use tine_chat::Chat;

async fn member(home: &Path, name: Option<&str>) -> Chat {
    let node = Node::builder(home).listen("/ip4/127.0.0.1/tcp/0".parse().unwrap()).start().await.unwrap();
    Chat::open(node, name).await.unwrap()
}

/// Lets all members take in their news until `holds`.
async fn until(chats: &mut [Chat], holds: impl Fn(&[Chat]) -> bool) {
    let run = async {
        while !holds(chats) {
            let (news, position, others) =
                select_all(chats.iter_mut().map(|chat| Box::pin(chat.next()))).await;
            drop(others);
            chats[position].apply(news.unwrap()).await.unwrap();
        }
    };
    tokio::time::timeout(Duration::from_secs(60), run)
        .await
        .unwrap_or_else(|_| panic!("stuck at {:?}", chats.iter().map(shown).collect::<Vec<_>>()));
}

fn shown(chat: &Chat) -> Vec<String> {
    let mark = |message| if chat.is_disputed(message) { "!" } else { "" };
    chat.messages()
        .map(|message| format!("{}{}: {}", mark(message), chat.name(message.author), message.text))
        .collect()
}

/// The first invites the second, who invites the third.
async fn group(directory: &Path) -> Vec<Chat> {
    let mut chats: Vec<Chat> = Vec::new();
    for name in ["one", "two", "three"] {
        let mut chat = member(&directory.join(name), Some(name)).await;
        if let Some(host) = chats.last() {
            chat.join(&host.invite().await.unwrap()).await.unwrap();
        }
        chats.push(chat);
    }
    until(&mut chats, |chats| {
        chats.iter().all(|chat| chat.members().filter(|(_, is_online)| *is_online).count() == 2)
    })
    .await;
    chats
}

#[tokio::test]
async fn everyone_sees_one_order_through_offline_spells_and_restarts() {
    let directory = tempfile::tempdir().unwrap();
    let mut chats = group(directory.path()).await;
    let all_have = |count| move |chats: &[Chat]| chats.iter().all(|chat| chat.messages().count() == count);
    let ticks = |chat: &Chat| chat.messages().rev().find_map(|message| chat.delivery(message));
    chats[0].say("lunch?").await.unwrap();
    until(&mut chats, all_have(1)).await;

    chats[2].node().go_offline().await.unwrap();
    until(&mut chats, |chats| chats[2].members().all(|(_, is_online)| !is_online)).await;
    chats[2].say("from the tunnel").await.unwrap();
    chats[1].say("yes").await.unwrap();
    until(&mut chats, |chats| ticks(&chats[1]) == Some((1, 2)) && chats[0].messages().count() == 2).await;
    chats[0].say("at noon").await.unwrap();
    until(&mut chats, |chats| ticks(&chats[2]) == Some((0, 2))).await;

    chats[2].node().go_online().await.unwrap();
    until(&mut chats, |chats| all_have(4)(chats) && chats.iter().all(|chat| ticks(chat) == Some((2, 2))))
        .await;
    let history = shown(&chats[0]);
    assert_eq!((history[0].as_str(), history[3].as_str()), ("one: lunch?", "one: at noon"));
    assert!(chats.iter().all(|chat| shown(chat) == history));

    for chat in chats {
        chat.node().shutdown().await;
    }
    let mut alone = [member(&directory.path().join("three"), None).await];
    until(&mut alone, |chats| shown(&chats[0]) == history && ticks(&chats[0]) == Some((2, 2))).await;
}

#[tokio::test]
async fn a_member_who_forks_is_named_and_their_messages_are_marked() {
    let directory = tempfile::tempdir().unwrap();
    let mut chats = group(directory.path()).await;
    chats[0].say("agreed so far").await.unwrap();
    until(&mut chats, |chats| chats.iter().all(|chat| chat.messages().count() == 1)).await;

    let (cheat, double) = (chats[0].node().clone(), Node::in_memory().start().await.unwrap());
    let feed =
        double.import_key(&cheat.export_key(cheat.find("me").unwrap()).await.unwrap(), None).await.unwrap();
    double.connect(chats[2].node().addresses().await.unwrap().remove(0)).await.unwrap();
    double.sync(feed).await.unwrap();
    double.force_unlock(feed).await.unwrap();
    double.go_offline().await.unwrap();
    chats[0].say("I owe you 10").await.unwrap();
    until(&mut chats, |chats| chats.iter().all(|chat| chat.messages().count() == 2)).await;
    double.append(feed, "another story").await.unwrap();
    double.go_online().await.unwrap();

    until(&mut chats, |chats| {
        chats.iter().all(|chat| shown(chat) == ["one: agreed so far", "!one: I owe you 10"])
    })
    .await;
    assert!(chats[1].warnings()[0].starts_with("one has shown different messages to different people"));
    assert!(chats[0].warnings()[0].starts_with("Your key") && chats[0].say("oops").await.is_err());
}
