//! Lengths that no log reaches. The labels at the edge of what is known are made up; all above them are real.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tine_prefix::{tree::Label, *};

fn any_length(rng: &mut Xoshiro256PlusPlus) -> u64 {
    let near =
        [2u64.pow(rng.random_range(1..62)), 3u64.pow(rng.random_range(1..39)), rng.random_range(4..1 << 60)];
    (near[rng.random_range(0..3)] >> rng.random_range(0..2))
        .saturating_add_signed(rng.random_range(-2..=2))
        .max(1)
}

#[test]
fn certificates_and_pools_work_at_any_length() {
    for scheme in schemes::ALL.iter().filter(|scheme| scheme.max_length() > 1 << 60) {
        let (engine, mut rng) = (Engine::new(scheme, Blake3), Xoshiro256PlusPlus::seed_from_u64(1));
        for _ in 0..100 {
            let s = any_length(&mut rng);
            let t = [s + rng.random_range(1..50), any_length(&mut rng).max(s + 1)][rng.random_range(0..2)];
            let context = format!("{} from {s} to {t}", scheme.name());
            let mut invent = |vertices: Vertices| -> Labelling<Label> {
                vertices.into_iter().map(|it| (it, Label(rng.random()))).collect()
            };

            let known = invent(engine.certificate_vertices(s, t).unwrap());
            let (prefix, log) = (engine.head(&known, s).unwrap(), engine.head(&known, t).unwrap());
            let mut certificate = engine.certify(&known, s, t).unwrap();
            assert_eq!(engine.verify(&prefix, &log, &certificate), Ok(()), "{context}");

            let [earlier, later] = [s, t]
                .map(|it| engine.position(&invent(engine.position_vertices(it).unwrap()), it, t).unwrap());
            assert_eq!(
                engine.certify_positions(&earlier, &later).map(|it| it.len()),
                Ok(certificate.len()),
                "{context}"
            );

            let mut pool = engine.pool(&invent(scheme.digest_pool(s)), s).unwrap();
            assert!((0..5).all(|_| engine.append(&mut pool, b"item", |_, _| ()).is_ok()), "{context}");

            let position = rng.random_range(0..certificate.len());
            certificate[position].0[0] ^= 1;
            assert_eq!(engine.verify(&prefix, &log, &certificate), Err(Error::Mismatch), "{context}");
        }
    }
}

#[test]
fn no_input_makes_a_verifier_panic() {
    let label = Label([0; 32]);
    for scheme in schemes::ALL {
        let (engine, limit) = (Engine::new(scheme, Blake3), scheme.max_length());
        let lengths =
            [0, 1, 2, if limit > 1 << 60 { limit } else { 300 }, limit + 1, (1 << 63) - 1, u64::MAX];
        for (s, t) in lengths.into_iter().flat_map(|s| lengths.map(|t| (s, t))) {
            let (prefix, log) =
                (Head { length: s, digest: Label([1; 32]) }, Head { length: t, digest: label });
            let count = engine.certificate_vertices(s, t).map_or(3, |vertices| vertices.len());
            let labels = vec![label; count];
            let proof = HappenedBefore {
                earlier: labels.clone(),
                later: labels.clone(),
                certificate: labels.clone(),
            };
            assert!(engine.verify(&prefix, &log, &labels).is_err());
            assert!(engine.verify_happened_before((s, b""), (&log, b""), &proof).is_err());
            for target in [Vertex::item(s), Vertex::inner(s, 200), Vertex::cap(s, 0)] {
                assert!(
                    engine
                        .verify_subgraph(&log, &[target], &[labels.as_slice(), &[Label([2; 32])]].concat())
                        .is_err()
                );
            }
            assert!(rfc6962::from_consistency_proof(&prefix, t, &[label; 200]).is_err());
            assert!(rfc6962::from_inclusion_proof(s, t, &label, &[label; 200]).is_err());
        }
        assert_eq!(engine.certificate_vertices(1, limit + 1), Err(Error::TooLong(limit)));
    }
}
