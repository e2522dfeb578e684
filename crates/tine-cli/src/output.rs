//! Writing to stdout and stderr. Entries and names come from other people, so a terminal gets them escaped.

use std::{
    fmt::{self, Display, Write as _},
    io::{self, IsTerminal, Write},
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use serde::Serialize;
use tine::{FeedId, FeedStatus, FileInfo};
use unicode_width::UnicodeWidthStr;

/// The reader of stdout has closed it, as `head` does. The command still exits with success.
#[derive(Debug, thiserror::Error)]
#[error("stdout was closed")]
pub struct PipeClosed;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
    pub is_terminal: bool,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, is_terminal: io::stdout().is_terminal() }
    }

    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        let mut stdout = io::stdout().lock();
        match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(PipeClosed.into()),
            other => other.context("cannot write to stdout"),
        }
    }

    pub fn line(&self, text: impl Display) -> Result<()> {
        self.write(format!("{text}\n").as_bytes())
    }

    /// Prints `value` as JSON under `--json`, and otherwise prints `text(value)`.
    pub fn show<T: Serialize, D: Display>(&self, value: &T, text: impl FnOnce(&T) -> D) -> Result<()> {
        if self.json {
            let mut line = Vec::new();
            self.push_json(&mut line, value)?;
            self.write(&line)
        } else {
            let text = text(value).to_string();
            if text.is_empty() { Ok(()) } else { self.line(text.trim_end()) }
        }
    }

    /// Adds `value` to `buffer` as a line of JSON. For a terminal, every character that could act on it is escaped.
    pub fn push_json(&self, buffer: &mut Vec<u8>, value: &impl Serialize) -> Result<()> {
        if self.is_terminal {
            // JSON escapes only the first 32 control characters by itself.
            for c in serde_json::to_string(value)?.chars() {
                if is_unsafe(c) { write!(buffer, "\\u{:04x}", u32::from(c))? } else { write!(buffer, "{c}")? }
            }
        } else {
            serde_json::to_writer(&mut *buffer, value)?;
        }
        buffer.push(b'\n');
        Ok(())
    }
}

/// Prints a line to stderr: a warning, a hint, or anything else that is not the command's output.
pub fn note(text: impl Display) {
    // In one write, so that it stays whole in a log that other processes share.
    _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}

/// Control characters, and those that reorder or break the text around them.
fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Bytes as text that cannot act on a terminal.
pub struct Escaped<T>(pub T);

impl<T: AsRef<[u8]>> Display for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.as_ref().utf8_chunks() {
            for c in chunk.valid().chars() {
                if is_unsafe(c) { write!(f, "{}", c.escape_default())? } else { f.write_char(c)? }
            }
            chunk.invalid().iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))?;
        }
        Ok(())
    }
}

const TABLE_WIDTH: usize = 80;
const NARROWEST_FIRST_COLUMN: usize = 12;
const GAP: usize = 2;

/// Rows with their columns lined up, and their cells escaped. The first column is cut to make them fit.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> =
        rows.into_iter().map(|row| row.map(|cell| Escaped(cell).to_string())).collect();
    let mut widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].width()).max().unwrap_or(0));
    let width_of_other_columns: usize = widths[1..].iter().map(|width| GAP + width).sum();
    widths[0] = widths[0].min(TABLE_WIDTH.saturating_sub(width_of_other_columns).max(NARROWEST_FIRST_COLUMN));
    let line = |row: &[String; N]| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| fit(cell, width)).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

/// A cell, cut or padded to `width`, and the gap after it.
fn fit(cell: &str, width: usize) -> String {
    let mut text = cell.to_string();
    if text.width() > width {
        while text.width() >= width && text.pop().is_some() {}
        text.push('…');
    }
    let padding = (width + GAP).saturating_sub(text.width());
    text + &" ".repeat(padding)
}

/// Quotes `text` if need be, so that a shell takes it as one word.
pub fn shell_word(text: &str) -> String {
    if !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

/// A feed as an argument of a command that is shown to the user: its name if that is plain, or else its id.
pub fn feed_argument(feed: FeedId, name: Option<&str>) -> String {
    let is_plain = |name: &&str| !name.starts_with('-') && shell_word(name) == *name;
    name.filter(is_plain).map_or_else(|| format!("{feed:.12}"), String::from)
}

/// `IDENTITY/LABEL`, for a feed that has a label in a named identity.
pub fn name_as_member(feed: &FeedStatus) -> Option<String> {
    feed.part_of.iter().find_map(|part| {
        let label = part.label.as_deref().filter(|label| !label.is_empty())?;
        Some(format!("{}/{label}", part.identity_name.as_ref()?))
    })
}

pub fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

pub fn entries(number: u64) -> String {
    count(number, "entry", "entries")
}

/// A phrase such as " and 5 MiB of files", to follow a count of entries. It is empty for 0 bytes.
pub fn and_files(bytes: u64) -> String {
    if bytes == 0 { String::new() } else { format!(" and {} of files", indicatif::HumanBytes(bytes)) }
}

/// A file's name, size and type. The name and the type are its author's text.
pub fn describe_file(file: &FileInfo) -> String {
    let size = match file.size {
        ..1024 => format!("{} B", file.size),
        bytes => format!("{} ({bytes} bytes)", indicatif::HumanBytes(bytes)),
    };
    format!("file {}, {size}, {}", Escaped(&file.name), Escaped(&file.media_type))
}

pub fn age(time: SystemTime) -> String {
    let seconds = time.elapsed().unwrap_or(Duration::ZERO).as_secs();
    match seconds {
        0..120 => format!("{seconds} s ago"),
        120..7200 => format!("{} min ago", seconds / 60),
        7200..172_800 => format!("{} h ago", seconds / 3600),
        _ => format!("{} days ago", seconds / 86_400),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_a_terminal_acts_on_gets_through() {
        let hostile = "a\x1b[2J\r\n\u{9b}\u{202e}é\x7f";
        let expected = r"a\u{1b}[2J\r\n\u{9b}\u{202e}é\u{7f}\xff";
        assert_eq!(Escaped([hostile.as_bytes(), b"\xff"].concat()).to_string(), expected);

        let mut json = Vec::new();
        Output { json: true, is_terminal: true }.push_json(&mut json, &hostile).unwrap();
        assert_eq!(serde_json::from_slice::<String>(&json).unwrap(), hostile);
        assert!(!str::from_utf8(&json).unwrap().trim_end().contains(is_unsafe));
    }
}
