//! `prefix`: any scheme, applied to the lines of a file.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use data_encoding::HEXLOWER_PERMISSIVE;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tine_prefix::{
    Blake3, DigestPool, Engine, FeedRules, HashRules, Head, Labelling, Scheme, Vertex, schemes, tree::Label,
};

use super::verify::MAX_PROOF_FILE;
use crate::{
    args::{Prefix, SchemeOptions},
    input::{self, Lines, Source},
    output::Output,
};

pub const FILE_TYPE: &str = "tine/1/prefix-certificate";

#[derive(Serialize, Deserialize)]
struct CertificateFile {
    r#type: String,
    scheme: String,
    from: HeadFile,
    to: HeadFile,
    labels: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct HeadFile {
    length: u64,
    digest: String,
}

impl HeadFile {
    fn of(head: &Head<Label>) -> Self {
        Self { length: head.length, digest: head.digest.to_string() }
    }

    fn parse(&self) -> Result<Head<Label>> {
        Ok(Head { length: self.length, digest: label(&self.digest)? })
    }
}

fn label(hex: &str) -> Result<Label> {
    let bytes =
        HEXLOWER_PERMISSIVE.decode(hex.trim().as_bytes()).ok().and_then(|bytes| bytes.try_into().ok());
    bytes.map(Label).context("a digest or label is not 64 hex digits")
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

struct Job {
    options: SchemeOptions,
    rules: Rules,
    engine: Engine<&'static (dyn Scheme + Sync), Rules>,
    output: Output,
}

pub fn run(command: Prefix, output: Output) -> Result<()> {
    let job = |options: SchemeOptions| {
        let rules = Rules { as_feeds: options.scheme.name() == schemes::Hypercore.name() };
        Job { engine: Engine::new(options.scheme, rules), rules, options, output }
    };
    match command {
        Prefix::Digest { options, file, length } => {
            let job = job(options);
            let head = HeadFile::of(&job.build(&job.items(&file, length)?, |_, _| ())?);
            output.show(&head, |head| format!("{}  {} lines", head.digest, head.length))
        }
        Prefix::Certify { options, file, from, to } => job(options).certify(&file, from, to),
        Prefix::Verify { options, certificate, file, digest } => {
            let job = job(options);
            let verdict = job.verify(&certificate, &file, &digest);
            let message = verdict.as_ref().map_or_else(|error| format!("{error:#}"), String::clone);
            output.show(&json!({ "valid": verdict.is_ok(), "message": message }), |_| {
                verdict.as_deref().unwrap_or("")
            })?;
            verdict.map(drop)
        }
    }
}

impl Job {
    /// The labels of a file's first `count` lines, or of all.
    fn items(&self, path: &Path, count: Option<u64>) -> Result<Vec<Label>> {
        let (Source { file, name }, mut items) = (Source::open(path)?, Vec::new());
        let mut lines = Lines::new(file, self.options.encoding);
        while lines
            .read(|line| items.push(self.rules.item(line)))
            .with_context(|| format!("cannot read {name}"))?
        {}
        let count = count.unwrap_or(items.len() as u64);
        ensure!(!items.is_empty(), "{name} has no lines, and a digest needs one");
        ensure!(
            (1..=items.len() as u64).contains(&count),
            "{name} has {} lines, so no prefix of {count}",
            items.len()
        );
        ensure!(
            count <= self.options.scheme.max_length(),
            tine_prefix::Error::TooLong(self.options.scheme.max_length())
        );
        items.truncate(count as usize);
        Ok(items)
    }

    fn build(&self, items: &[Label], mut created: impl FnMut(Vertex, &Label)) -> Result<Head<Label>> {
        let (mut pool, mut head) = (DigestPool::default(), None);
        for &item in items {
            head = Some(self.engine.append_label(&mut pool, item, &mut created)?);
        }
        head.context("there are no lines")
    }

    fn certify(&self, path: &Path, from: u64, to: Option<u64>) -> Result<()> {
        let (items, mut known) = (self.items(path, to)?, Labelling::default());
        let mut needed = self.engine.certificate_vertices(from, items.len() as u64)?;
        needed.insert(self.options.scheme.digest_vertex(from));
        let log = self.build(&items, |vertex, label| {
            if needed.contains(&vertex) {
                known.insert(vertex, *label);
            }
        })?;
        self.output.line(serde_json::to_string_pretty(&CertificateFile {
            r#type: FILE_TYPE.into(),
            scheme: self.options.scheme.name().into(),
            from: HeadFile::of(&self.engine.head(&known, from)?),
            to: HeadFile::of(&log),
            labels: self.engine.certify(&known, from, log.length)?.iter().map(Label::to_string).collect(),
        })?)
    }

    fn verify(&self, path: &Path, files: &[std::path::PathBuf], digests: &[String]) -> Result<String> {
        let source = Source::open(path)?;
        let text = input::decode(&source.read_all(4 * MAX_PROOF_FILE, "no certificate is that large")?)
            .unwrap_or_default();
        let file: CertificateFile =
            serde_json::from_str(&text).with_context(|| format!("{} is not a certificate", source.name))?;
        if (file.r#type.as_str(), file.scheme.as_str()) != (FILE_TYPE, self.options.scheme.name()) {
            bail!("{} is a {:?} of the scheme {:?}", source.name, file.r#type, file.scheme);
        }
        let (prefix, log) = (file.from.parse()?, file.to.parse()?);
        let labels = file.labels.iter().map(|hex| label(hex)).collect::<Result<Vec<_>>>()?;
        self.engine
            .verify(&prefix, &log, &labels)
            .map_err(|error| anyhow!("{} proves nothing: {error}", source.name))?;

        for digest in digests {
            ensure!(
                [prefix.digest, log.digest].contains(&label(digest)?),
                "the certificate is not about the digest {digest}"
            );
        }
        for path in files {
            let head = self.build(&self.items(path, None)?, |_, _| ())?;
            ensure!(
                [prefix, log].contains(&head),
                "the certificate is not about the lines of {}",
                path.display()
            );
        }
        Ok(format!(
            "Valid. The {} lines with the digest {} are a prefix of the {} with the digest {}.",
            prefix.length, prefix.digest, log.length, log.digest
        ))
    }
}
