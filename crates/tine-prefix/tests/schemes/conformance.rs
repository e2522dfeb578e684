//! One suite for all schemes, over every pair of lengths up to 100.

use std::collections::{BTreeMap, VecDeque};

use tine_prefix::{tree::Label, *};

use crate::{build, item};

const LONGEST: u64 = 100;
/// Past the next root or vertebra of every length up to `LONGEST`.
const BUILT: u64 = 243;

struct Suite {
    scheme: &'static (dyn Scheme + Sync),
    engine: Engine<&'static (dyn Scheme + Sync), Blake3>,
    log: Labelling<Label>,
    heads: Vec<Head<Label>>,
}

fn pairs() -> impl Iterator<Item = (u64, u64)> {
    (1..=LONGEST).flat_map(|t| (1..=t).map(move |s| (s, t)))
}

/// Copies with one label changed, missing or added. Of a long list, a rotating sample is changed.
fn damaged(labels: &[Label], turn: u64) -> Vec<Vec<Label>> {
    let stride = if labels.len() > 20 { labels.len() / 3 } else { 1 };
    let mut all = vec![[labels, &[Label([0; 32])]].concat()];
    all.extend(labels.split_first().map(|(_, rest)| rest.to_vec()));
    for position in (turn as usize % stride..labels.len()).step_by(stride) {
        all.push(labels.to_vec());
        all.last_mut().unwrap()[position].0[0] ^= 1;
    }
    all
}

impl Suite {
    fn run(name: &str) {
        let scheme = schemes::named(name).unwrap();
        let engine = Engine::new(scheme, Blake3);
        let (log, heads) = build(&engine, (1..=BUILT).map(item));
        let suite = Self { scheme, engine, log, heads };
        suite.pools_give_the_digests_of_the_whole_graph();
        suite.paths_are_shortest();
        suite.only_honest_certificates_verify();
        suite.a_changed_item_is_no_prefix();
        suite.two_positions_suffice();
        suite.items_are_tied_to_their_places();
    }

    fn head(&self, length: u64) -> &Head<Label> {
        &self.heads[length as usize - 1]
    }

    fn pools_give_the_digests_of_the_whole_graph(&self) {
        let items: Labelling<_> = (1..=BUILT).map(|n| (Vertex::item(n), Blake3.item(&item(n)))).collect();
        for length in 1..LONGEST {
            assert_eq!(&self.engine.head(&items, length).unwrap(), self.head(length));
            assert_eq!(&self.engine.digest((1..=length).map(item)).unwrap(), self.head(length));
            let mut resumed = self.engine.pool(&items, length).unwrap();
            assert_eq!(
                &self.engine.append(&mut resumed, &item(length + 1), |_, _| ()).unwrap(),
                self.head(length + 1)
            );
        }
    }

    fn paths_are_shortest(&self) {
        for root in (1..=LONGEST).map(|length| self.scheme.digest_vertex(length)) {
            let (mut distances, mut queue) = (BTreeMap::from([(root, 1)]), VecDeque::from([root]));
            while let Some(vertex) = queue.pop_front() {
                let distance = distances[&vertex];
                assert_eq!(self.scheme.path(root, vertex).len(), distance, "{root:?} to {vertex:?}");
                let next = if vertex.is_item() { Vec::new() } else { self.scheme.out_neighbours(vertex) };
                assert!(next.is_sorted_by(|a, b| a < b) && next.iter().all(|&next| next < vertex));
                for next in next {
                    distances.entry(next).or_insert_with(|| {
                        queue.push_back(next);
                        distance + 1
                    });
                }
            }
            assert_eq!(distances.keys().filter(|vertex| vertex.is_item()).count() as u64, root.last());
        }
    }

    fn only_honest_certificates_verify(&self) {
        for (s, t) in pairs() {
            let (prefix, log, certificate) =
                (self.head(s), self.head(t), self.engine.certify(&self.log, s, t).unwrap());
            assert_eq!(self.engine.verify(prefix, log, &certificate), Ok(()));
            assert!(
                damaged(&certificate, s + t).iter().all(|bad| self.engine.verify(prefix, log, bad).is_err()),
                "{s} to {t}"
            );
            for (from, to) in [(s - 1, t), (s + 1, t), (s, t - 1), (s, t + 1)] {
                let (prefix, log) = (Head { length: from, ..*prefix }, Head { length: to, ..*log });
                assert!(
                    self.engine.verify(&prefix, &log, &certificate).is_err(),
                    "{s} to {t} as {from} to {to}"
                );
            }
        }
    }

    fn a_changed_item_is_no_prefix(&self) {
        for changed in [1, 2, 37, 64] {
            let (_, other) =
                build(&self.engine, (1..=LONGEST).map(|n| item(if n == changed { 0 } else { n })));
            for (s, t) in pairs() {
                let verdict = self.engine.verify(
                    &other[s as usize - 1],
                    self.head(t),
                    &self.engine.certify(&self.log, s, t).unwrap(),
                );
                assert_eq!(verdict, if s < changed { Ok(()) } else { Err(Error::Contradicted) });
            }
        }
    }

    fn two_positions_suffice(&self) {
        let position = |length, as_of| self.engine.position(&self.log, length, as_of).unwrap();
        for (s, t) in pairs() {
            let (expected, complete) = (self.engine.certify(&self.log, s, t), position(s, BUILT));
            assert_eq!(
                self.engine.certify_positions(&position(s, t), &position(t, t)),
                expected,
                "{s} to {t}"
            );
            assert_eq!(self.engine.certify_positions(&complete, &position(t, t)), expected);
            assert_eq!(position(s, t).is_complete(), position(s, t).labels() == complete.labels());
        }
    }

    fn items_are_tied_to_their_places(&self) {
        for (i, j) in pairs().filter(|(i, j)| i < j) {
            let proof = self.engine.happened_before(&self.log, i, j).unwrap();
            let check = |earlier: u64, later: u64| {
                self.engine.verify_happened_before((i, &item(earlier)), (self.head(j), &item(later)), &proof)
            };
            assert_eq!(check(i, j), Ok(()));
            assert!(check(j, i).is_err() && check(0, j).is_err() && check(i, 0).is_err());

            let targets = [Vertex::item(i), Vertex::item(i.midpoint(j))];
            let proof = self.engine.prove_subgraph(&self.log, j, &targets).unwrap();
            let expected = targets.map(|target| Blake3.item(&item(target.last())));
            assert_eq!(self.engine.verify_subgraph(self.head(j), &targets, &proof).unwrap(), expected);
            if j == LONGEST {
                assert!(
                    damaged(&proof, i)
                        .iter()
                        .all(|bad| self.engine.verify_subgraph(self.head(j), &targets, bad).is_err())
                );
            }
        }
    }
}

macro_rules! conform {
    ($($scheme:ident),*) => {
        $(#[test]
        fn $scheme() {
            Suite::run(&stringify!($scheme).replace('_', "-"));
        })*

        #[test]
        fn no_scheme_is_left_out() {
            assert_eq!([$(stringify!($scheme)),*].len(), schemes::ALL.len());
        }
    };
}

conform!(
    linear,
    full,
    skip_list,
    simple_antimonotone,
    optimal_antimonotone,
    threaded_tree,
    hypercore,
    transparency_log,
    crosby_wallach,
    slls2,
    slls3
);
