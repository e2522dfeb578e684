//! Prefix authentication: a short digest commits to a log, and a short certificate shows that one
//! log is a prefix of another.
//!
//! Hash chains, timestamping schemes, hypercore and certificate transparency are one idea on
//! different graphs (Meyer, "SoK: Authenticated Prefix Relations"). A [`Scheme`] describes such a
//! graph, [`HashRules`] label it, and the [`Engine`] does the rest. Items count from 1.
//!
//! ```
//! use tine_prefix::{Blake3, DigestPool, Engine, Labelling, schemes::Slls};
//!
//! let engine = Engine::new(Slls::TERNARY, Blake3);
//! let (mut pool, mut log) = (DigestPool::default(), Labelling::default());
//! let mut heads = Vec::new();
//! for item in ["a", "b", "c", "d", "e"] {
//!     heads.push(engine.append(&mut pool, item.as_bytes(), |vertex, label| log.insert(vertex, *label))?);
//! }
//!
//! let certificate = engine.certify(&log, 2, 5)?;
//! engine.verify(&heads[1], &heads[4], &certificate)?;
//! assert!(engine.verify(&heads[2], &heads[4], &certificate).is_err());
//!
//! // Two holders of a few labels each can make the same certificate between them.
//! let (earlier, later) = (engine.position(&log, 2, 5)?, engine.position(&log, 5, 5)?);
//! assert_eq!(engine.certify_positions(&earlier, &later)?, certificate);
//! # Ok::<(), tine_prefix::Error>(())
//! ```
//!
//! [`tree`] is hypercore's graph again, tuned for tine's feeds. This crate does no I/O.

mod engine;
mod graph;
mod measure;
pub mod rfc6962;
mod rules;
pub mod schemes;
pub mod tree;

pub use engine::{DigestPool, Engine, Error, HappenedBefore, Head, Labelling, Position};
pub use graph::{Scheme, Vertex, Vertices};
pub use measure::{Costs, Spread, measure};
pub use rules::{Blake3, FeedRules, HashRules};
