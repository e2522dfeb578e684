//! Drawing the chat. All that members write is escaped before it reaches the terminal.

use std::io::{self, Write};

use crossterm::{
    cursor::MoveTo,
    event::{DisableBracketedPaste, EnableBracketedPaste},
    execute, queue,
    style::{Color, ContentStyle, Print, Stylize},
    terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen},
};
use textwrap::core::display_width;
use tine_chat::{Chat, Message};

#[derive(Default)]
pub struct View {
    pub input: String,
    pub notice: String,
    /// How many lines lie below the bottom of the screen.
    pub scrolled: usize,
}

/// Gives the terminal back when it is dropped.
pub struct Screen;

type Line = (String, ContentStyle);

impl Screen {
    pub fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        execute!(io::stdout(), EnterAlternateScreen, EnableBracketedPaste)?;
        Ok(Self)
    }

    pub fn draw(&self, chat: &Chat, view: &mut View) -> io::Result<()> {
        let (columns, rows) = terminal::size()?;
        let width = usize::from(columns.max(10)) - 1;
        let height = usize::from(rows);
        let plain = ContentStyle::new();
        let mut title = String::from("tine chat");
        for (name, is_online) in chat.members() {
            title += &format!("  {} {name}", if is_online { '●' } else { '○' });
        }
        let mut top = wrap(&title, width, plain.bold());
        for warning in chat.warnings() {
            top.extend(wrap(&format!("WARNING: {warning}"), width, plain.red().bold()));
        }
        let mut bottom = wrap(&view.notice, width, plain.dim());
        bottom.push((format!("> {}", tail(&escape(&view.input), width - 2)), plain));

        let room = height.saturating_sub(top.len() + bottom.len());
        let newest_first =
            chat.messages().rev().flat_map(|message| lines_of(&message, width).into_iter().rev());
        let mut middle: Vec<Line> = newest_first.take(room + view.scrolled).collect();
        view.scrolled = middle.len().saturating_sub(room);
        middle.drain(..view.scrolled);
        middle.resize(room, (String::new(), plain));

        let mut stdout = io::stdout().lock();
        let lines = top.into_iter().chain(middle.into_iter().rev()).chain(bottom);
        for (row, (text, style)) in (0..).zip(lines) {
            queue!(stdout, MoveTo(0, row), Print(style.apply(text)), Clear(ClearType::UntilNewLine))?;
        }
        stdout.flush()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        _ = execute!(io::stdout(), DisableBracketedPaste, LeaveAlternateScreen);
        _ = terminal::disable_raw_mode();
    }
}

fn lines_of(message: &Message, width: usize) -> Vec<Line> {
    let (ticks, colour) = match message.ticks {
        None => (String::new(), Color::Reset),
        Some((0, _)) => ("  ✓".into(), Color::Cyan),
        Some((stored, all)) if stored == all => ("  ✓✓".into(), Color::Cyan),
        Some((stored, all)) => (format!("  ✓✓ {stored}/{all}"), Color::Cyan),
    };
    let (mark, colour) = if message.is_disputed { ("DISPUTED ", Color::Red) } else { ("", colour) };
    wrap(
        &format!("{mark}{}: {}{ticks}", message.author, message.text),
        width,
        ContentStyle::new().with(colour),
    )
}

/// Later lines are indented, so that no message can pass for the start of another.
fn wrap(text: &str, width: usize, style: ContentStyle) -> Vec<Line> {
    let options = textwrap::Options::new(width).subsequent_indent("    ");
    textwrap::wrap(&escape(text), options).into_iter().map(|line| (line.into_owned(), style)).collect()
}

fn escape(text: &str) -> String {
    let is_unsafe =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if is_unsafe(c) { c.escape_default().to_string() } else { c.into() }).collect()
}

/// The longest end of `text` that fits `width` columns.
fn tail(text: &str, width: usize) -> &str {
    let fitting = text
        .char_indices()
        .rev()
        .map(|(start, _)| &text[start..])
        .take_while(|tail| display_width(tail) <= width);
    fitting.last().unwrap_or("")
}
