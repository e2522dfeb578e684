//! A terminal group chat.

mod screen;

use std::{fs::File, io::Write, os::unix::fs::OpenOptionsExt, path::PathBuf};

use anyhow::{Context, Result, bail};
use clap::Parser;
use crossterm::event::{Event, EventStream, KeyCode, KeyEvent, KeyEventKind, KeyModifiers};
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use tine::{Address, Node};
use tine_chat::{Chat, Transfer};

use crate::screen::{Screen, View};

const HELP: &str = "/send FILE /save N /invite /remove NAME /members /device /lost /link /offline /online /quit · PgUp scrolls";

/// A group chat in the terminal, with no server.
#[derive(Parser)]
struct Args {
    /// Where this member's keys and history are kept
    home: PathBuf,
    /// What others see you as; needed the first time
    #[arg(long)]
    name: Option<String>,
    /// Use the invite in this file; a second device needs two
    #[arg(long, value_name = "FILE")]
    join: Vec<PathBuf>,
    /// Stay connected to this node, such as a mirror
    #[arg(long, value_name = "ADDR")]
    peer: Vec<Address>,
    /// Listen here, instead of on every interface
    #[arg(long, value_name = "ADDR")]
    listen: Vec<Address>,
    /// A public tine node, through which members behind NATs find and reach each other
    #[arg(long, value_name = "ADDR")]
    bootstrap: Vec<Address>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let args = Args::parse();
    let mut builder = Node::builder(&args.home);
    if args.listen.is_empty() {
        builder = builder.listen_anywhere();
    }
    let builder = args.listen.iter().cloned().fold(builder, tine::Builder::listen);
    let builder = args.peer.iter().cloned().fold(builder, tine::Builder::peer);
    let node = args.bootstrap.iter().cloned().fold(builder, tine::Builder::bootstrap).start().await?;
    let outcome = run(node.clone(), &args).await;
    node.shutdown().await;
    outcome
}

async fn run(node: Node, args: &Args) -> Result<()> {
    let read = |path: &PathBuf| anyhow::Ok(String::from_utf8_lossy(&std::fs::read(path)?).parse()?);
    let invites =
        args.join.iter().map(|path| read(path).with_context(|| format!("cannot use {}", path.display())));
    let mut chat = Chat::open(node.clone(), args.name.as_deref(), invites.collect::<Result<_>>()?).await?;
    let screen = Screen::enter().context("the chat needs a terminal")?;
    let mut keys = EventStream::new();
    let mut view = View { notice: HELP.into(), ..View::default() };
    let mut transfers = FuturesUnordered::new();
    loop {
        screen.draw(&chat, &mut view)?;
        let outcome = tokio::select! {
            news = chat.next() => catch_up(&mut chat, news).await,
            event = keys.next() => match edit(&mut view, event.context("the terminal has closed")??) {
                Some(line) if line == "/quit" => return Ok(()),
                Some(line) if let Some(transfer) = transfer(&chat, &line, args) => {
                    transfers.push(transfer);
                    view.notice = "Under way. You can go on writing.".into();
                    Ok(())
                }
                Some(line) => {
                    let outcome = submit(&chat, &line, args).await;
                    // A message that was not sent goes back into the input line.
                    if outcome.is_err() && !line.starts_with('/') {
                        view.input += &line;
                    }
                    outcome.map(|notice| view.notice = notice)
                }
                None => Ok(()),
            },
            Some(outcome) = transfers.next() => outcome.map(|notice| view.notice = notice),
            () = node.stopped() => bail!("the node has stopped"),
        };
        if let Err(error) = outcome {
            view.notice = format!("{error:#}");
        }
    }
}

/// Applies `first` and all other news that is ready, so that a long history is not drawn once for each message.
async fn catch_up(chat: &mut Chat, first: Result<tine_chat::News>) -> Result<()> {
    let mut next = Some(first);
    while let Some(news) = next {
        chat.apply(news?).await?;
        next = chat.next().now_or_never();
    }
    Ok(())
}

/// Applies a key to the view, and returns the line if it was entered.
fn edit(view: &mut View, event: Event) -> Option<String> {
    match event {
        Event::Paste(text) => view.input += &text.replace(['\r', '\n'], " "),
        Event::Key(KeyEvent { code, modifiers, kind: KeyEventKind::Press, .. }) => match (code, modifiers) {
            (KeyCode::Char('c' | 'd'), KeyModifiers::CONTROL) => return Some("/quit".into()),
            (KeyCode::Char('u'), KeyModifiers::CONTROL) => view.input.clear(),
            (KeyCode::Char(c), KeyModifiers::NONE | KeyModifiers::SHIFT) => view.input.push(c),
            (KeyCode::Backspace, _) => _ = view.input.pop(),
            (KeyCode::PageUp, _) => view.scrolled += 10,
            (KeyCode::PageDown, _) => view.scrolled = view.scrolled.saturating_sub(10),
            (KeyCode::Enter, _) if !view.input.trim().is_empty() => {
                view.scrolled = 0;
                return Some(std::mem::take(&mut view.input).trim().into());
            }
            _ => {}
        },
        _ => {}
    }
    None
}

/// The transfer that a line asks for, if any.
fn transfer(chat: &Chat, line: &str, args: &Args) -> Option<Transfer> {
    match line.split_once(' ').unwrap_or((line, "")) {
        ("/send", "") => None,
        // A terminal puts quotes around a file that is dropped on it.
        ("/send", path) => Some(chat.send(path.trim().trim_matches(['\'', '"']).into())),
        ("/save", "") => Some(chat.save(None, args.home.join("files"))),
        ("/save", number) => Some(chat.save(Some(number.trim().parse().ok()?), args.home.join("files"))),
        _ => None,
    }
}

/// Runs a command or says the line, and returns the notice to show next.
async fn submit(chat: &Chat, line: &str, args: &Args) -> Result<String> {
    let save = |name: &str, text: String, advice: &str| {
        let path = args.home.join(name);
        writeln!(File::options().write(true).create(true).truncate(true).mode(0o600).open(&path)?, "{text}")?;
        Ok(format!("Saved {}. {advice}", path.display()))
    };
    match line.split_once(' ').unwrap_or((line, "")) {
        ("/invite", "") => {
            let advice = "Send it privately to one person, who starts with --join FILE while you are online.";
            return save("invite.txt", chat.invite().await?.to_string(), advice);
        }
        ("/device", "") => {
            let advice =
                "Start your other device with your --name, --join for this file, and --join for an invite.";
            return save("device.txt", chat.invite_device().await?.to_string(), advice);
        }
        ("/link", "") => {
            return save("link.txt", chat.link().await?.to_string(), "A mirror runs `tine follow` on it.");
        }
        ("/members", "") => {
            let members = chat
                .members()
                .map(|(name, is_here)| format!("{name} ({})", if is_here { "here" } else { "away" }));
            return Ok(members.collect::<Vec<_>>().join(", "));
        }
        ("/remove", name) => chat.remove(name.trim()).await?,
        ("/lost", "") => {
            chat.revoke_other_devices().await?;
            return Ok("Your other devices are shut out.".into());
        }
        ("/offline", "") => {
            chat.node().go_offline().await?;
            return Ok("Offline. What you write is sent after /online.".into());
        }
        ("/online", "") => chat.node().go_online().await?,
        _ if line.starts_with('/') => bail!("No such command. {HELP}"),
        _ => chat.say(line).await?,
    }
    Ok(HELP.into())
}
