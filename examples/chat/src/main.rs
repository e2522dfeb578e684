//! A terminal group chat.

mod screen;

use std::{io::Write, os::unix::fs::OpenOptionsExt, path::PathBuf};

use anyhow::{Context, Result, bail};
use clap::Parser;
use crossterm::event::{Event, EventStream, KeyCode, KeyEvent, KeyEventKind, KeyModifiers};
use futures::{FutureExt, StreamExt};
use tine::{Address, Node};
use tine_chat::Chat;

use crate::screen::{Screen, View};

const HELP: &str = "/invite makes an invite · /offline and /online · PgUp and PgDn scroll · /quit";

/// A group chat in the terminal, with no server.
#[derive(Parser)]
struct Args {
    /// Where this member's keys and history are kept
    home: PathBuf,
    /// What others see you as; needed the first time
    #[arg(long)]
    name: Option<String>,
    /// Join a group, with the invite in this file
    #[arg(long, value_name = "FILE")]
    join: Option<PathBuf>,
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
    let builder = if args.listen.is_empty() {
        Node::builder(&args.home).listen_anywhere()
    } else {
        Node::builder(&args.home)
    };
    let builder = args.listen.iter().cloned().fold(builder, tine::Builder::listen);
    let node = args.bootstrap.iter().cloned().fold(builder, tine::Builder::bootstrap).start().await?;
    let outcome = run(node.clone(), &args).await;
    node.shutdown().await;
    outcome
}

async fn run(node: Node, args: &Args) -> Result<()> {
    let mut chat = Chat::open(node.clone(), args.name.as_deref()).await?;
    if let Some(path) = &args.join {
        chat.join(&std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?)
            .await?;
    }
    let (screen, mut keys) = (Screen::enter().context("the chat needs a terminal")?, EventStream::new());
    let mut view = View { notice: HELP.into(), ..View::default() };
    loop {
        screen.draw(&chat, &mut view)?;
        let outcome = tokio::select! {
            news = chat.next() => catch_up(&mut chat, news).await,
            event = keys.next() => match edit(&mut view, event.context("the terminal has closed")??) {
                Some(line) if line == "/quit" => return Ok(()),
                Some(line) => submit(&mut chat, &line, args).await.map(|notice| view.notice = notice).inspect_err(|_| view.input = line),
                None => Ok(()),
            },
            () = node.stopped() => bail!("the node has stopped"),
        };
        if let Err(error) = outcome {
            view.notice = format!("{error:#}");
        }
    }
}

/// Takes all that is ready, so that a long history is not drawn once for each message.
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

/// Returns the notice to show next.
async fn submit(chat: &mut Chat, line: &str, args: &Args) -> Result<String> {
    match line {
        "/invite" => {
            let (invite, path) = (chat.invite().await?, args.home.join("invite.txt"));
            let mut file =
                std::fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(&path)?;
            writeln!(file, "{invite}")?;
            return Ok(format!(
                "Send {} privately to one person, who starts with --join FILE.",
                path.display()
            ));
        }
        "/offline" => {
            chat.node().go_offline().await?;
            return Ok("Offline. What you write is sent after /online.".into());
        }
        "/online" => chat.node().go_online().await?,
        _ if line.starts_with('/') => bail!("No such command. {HELP}"),
        text => chat.say(text).await?,
    }
    Ok(HELP.into())
}
