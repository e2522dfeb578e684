//! Any scheme, applied to lines of text. The daemon and `tine prefix` do it alike.
//!
//! A *scheme* is one way to hash a list, here called a *log*, so that a short certificate can show that one list is a
//! prefix of another. Each line is an *item*, and the hashes form a graph in which each *vertex* has a label.

use std::{
    fmt,
    io::{self, BufReader, Read},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use data_encoding::HEXLOWER_PERMISSIVE;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tine_feed::json_guard::JsonGuard;
use tine_prefix::{
    Blake3, DigestPool, Engine, FeedRules, HashRules, Head, Labelling, Scheme, Vertex, schemes, tree::Label,
};

use super::{schemes::SchemeName, verdict::UNSIGNED_CERTIFICATE};
use crate::input::{self, Encoding, Lines};

/// It fits a million labels, re-saved as UTF-16.
const MAX_CERTIFICATE_FILE: u64 = 192 << 20;
const LONGEST_STRING: usize = 200;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Certificate {
    #[schemars(extend("enum" = [UNSIGNED_CERTIFICATE]))]
    r#type: String,
    #[schemars(with = "SchemeName")]
    scheme: String,
    from: LogHead,
    to: LogHead,
    labels: Vec<HexLabel>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LogHead {
    pub length: u64,
    pub digest: HexLabel,
}

impl From<Head<Label>> for LogHead {
    fn from(head: Head<Label>) -> Self {
        Self { length: head.length, digest: HexLabel(head.digest) }
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String", into = "String")]
#[schemars(extend("pattern" = "^[0-9a-fA-F]{64}$"))]
pub struct HexLabel(Label);

impl TryFrom<String> for HexLabel {
    type Error = anyhow::Error;

    fn try_from(hex: String) -> Result<Self> {
        let bytes = HEXLOWER_PERMISSIVE.decode(hex.trim().as_bytes()).ok().and_then(|it| it.try_into().ok());
        bytes.map(Label).map(Self).context("a digest or label is not 64 hex digits")
    }
}

impl From<HexLabel> for String {
    fn from(label: HexLabel) -> Self {
        label.to_string()
    }
}

impl fmt::Display for HexLabel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Whether a certificate holds, and one sentence on that.
#[derive(Serialize, JsonSchema)]
pub struct Validity {
    pub valid: bool,
    pub message: String,
}

impl Validity {
    pub fn of(outcome: &Result<[LogHead; 2]>) -> Self {
        let message = match outcome {
            Ok([prefix, log]) => format!(
                "Valid. The {} lines with the digest {} are a prefix of the {} with the digest {}.",
                prefix.length, prefix.digest, log.length, log.digest
            ),
            Err(error) => format!("{error:#}"),
        };
        Self { valid: outcome.is_ok(), message }
    }
}

/// `hypercore` hashes as feeds do, so a file gets the digest that a feed of its lines would have.
#[derive(Clone, Copy)]
struct Rules {
    as_feeds: bool,
}

impl HashRules for Rules {
    type Label = Label;

    fn item(&self, item: &[u8]) -> Label {
        if self.as_feeds { FeedRules.item(item) } else { Blake3.item(item) }
    }

    fn vertex(&self, vertex: Vertex, below: &[(Vertex, Label)]) -> Label {
        if self.as_feeds { FeedRules.vertex(vertex, below) } else { Blake3.vertex(vertex, below) }
    }
}

/// Something to read, and what to call it in an error.
pub struct Text<'a, R> {
    pub reader: R,
    pub name: &'a str,
}

pub struct Job {
    scheme: &'static (dyn Scheme + Sync),
    encoding: Option<Encoding>,
    rules: Rules,
    engine: Engine<&'static (dyn Scheme + Sync), Rules>,
}

impl Job {
    pub fn new(scheme: &'static (dyn Scheme + Sync), encoding: Option<Encoding>) -> Self {
        let rules = Rules { as_feeds: scheme.name() == schemes::Hypercore.name() };
        Self { scheme, encoding, rules, engine: Engine::new(scheme, rules) }
    }

    /// The length and digest of the first `length` lines, or of all.
    pub fn digest(&self, text: Text<impl Read>, length: Option<u64>) -> Result<LogHead> {
        Ok(self.engine.extend(&mut DigestPool::default(), self.items(text, length)?)?.into())
    }

    /// A certificate that the first `from` lines are a prefix of the first `to` lines, or of all.
    pub fn certify(&self, text: Text<impl Read>, from: u64, to: Option<u64>) -> Result<Certificate> {
        let (items, mut kept_labels) = (self.items(text, to)?, Labelling::default());
        let mut needed = self.engine.certificate_vertices(from, items.len() as u64)?;
        needed.insert(self.scheme.digest_vertex(from));
        // Of all the labels that are computed, keep only those for the certificate and for the digest at `from`.
        let head = self.build(&items, |vertex, label| {
            if needed.contains(&vertex) {
                kept_labels.insert(vertex, *label);
            }
        })?;
        Ok(Certificate {
            r#type: UNSIGNED_CERTIFICATE.into(),
            scheme: self.scheme.name().into(),
            from: self.engine.head(&kept_labels, from)?.into(),
            to: head,
            labels: self.engine.certify(&kept_labels, from, head.length)?.into_iter().map(HexLabel).collect(),
        })
    }

    /// Reads and checks a certificate of this scheme, and gives the heads of the prefix and of the longer log. Each of
    /// `digests` must be the digest of one of those two.
    pub fn verify(&self, Text { reader, name }: Text<impl Read>, digests: &[String]) -> Result<[LogHead; 2]> {
        let Certificate { r#type, scheme, from, to, labels } = read_certificate(reader, name)?;
        if (r#type.as_str(), scheme.as_str()) != (UNSIGNED_CERTIFICATE, self.scheme.name()) {
            bail!("{name} is a {type:?} of the scheme {scheme:?}");
        }
        let [prefix, log] = [from, to].map(|head| Head { length: head.length, digest: head.digest.0 });
        let labels: Vec<Label> = labels.into_iter().map(|label| label.0).collect();
        self.engine
            .verify(&prefix, &log, &labels)
            .map_err(|error| anyhow!("{name} proves nothing: {error}"))?;
        for digest in digests {
            let is_known = [from.digest, to.digest].contains(&digest.clone().try_into()?);
            ensure!(is_known, "the certificate is not about the digest {digest}");
        }
        Ok([from, to])
    }

    /// The labels of the first `count` lines, or of all.
    fn items(&self, Text { reader, name }: Text<impl Read>, count: Option<u64>) -> Result<Vec<Label>> {
        let (mut lines, mut items) = (Lines::new(reader, self.encoding), Vec::new());
        while lines
            .read(|line| items.push(self.rules.item(line)))
            .with_context(|| format!("cannot read {name}"))?
        {}
        let (line_count, max_length) = (items.len() as u64, self.scheme.max_length());
        let count = count.unwrap_or(line_count);
        ensure!(line_count > 0, "{name} has no lines, and a digest needs one");
        ensure!((1..=line_count).contains(&count), "{name} has {line_count} lines, so no prefix of {count}");
        ensure!(count <= max_length, tine_prefix::Error::TooLong(max_length));
        items.truncate(count as usize);
        Ok(items)
    }

    /// Appends `items` to an empty log, and returns its head. `created` is called with each new vertex and its label.
    fn build(&self, items: &[Label], mut created: impl FnMut(Vertex, &Label)) -> Result<LogHead> {
        let (mut pool, mut head) = (DigestPool::default(), None);
        for &item in items {
            head = Some(self.engine.append_label(&mut pool, item, &mut created)?);
        }
        head.map(Into::into).context("there are no lines")
    }
}

/// Parses a certificate as it reads, so that only the labels take memory. The file may be hostile, so its size, its
/// nesting and the length of its strings are limited.
fn read_certificate(reader: impl Read, name: &str) -> Result<Certificate> {
    let mut limited = reader.take(MAX_CERTIFICATE_FILE + 1);
    let text = input::decoding(&mut limited).with_context(|| format!("cannot read {name}"))?;
    let parsed =
        serde_json::from_reader(BufReader::new(Guarded(text, JsonGuard::new(LONGEST_STRING, usize::MAX))));
    ensure!(limited.limit() > 0, "{name} is over the limit of 192 MiB; no certificate is that large");
    parsed.with_context(|| format!("{name} is not a certificate"))
}

struct Guarded<R>(R, JsonGuard);

impl<R: Read> Read for Guarded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = self.0.read(buffer)?;
        self.1.check(&buffer[..size]).map_err(io::Error::other)?;
        Ok(size)
    }
}
