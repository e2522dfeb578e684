//! Proofs and bundles, which travel without a network.

use serde_json::{Value, json};

use crate::{api::curl::curl, forks::detection::split, harness::*};

fn author(length: u64) -> (Daemon, String) {
    let author = Daemon::new();
    let (feed, _) = author.create("news");
    author.append("news", numbered("entry", 0..length));
    (author, feed)
}

/// Copies of `value`, each with one of its strings or numbers changed.
fn altered(value: &Value) -> Vec<Value> {
    let within = |key: &dyn Fn(&mut Value) -> &mut Value, inner: &Value| -> Vec<Value> {
        let replace = |changed| {
            let mut copy = value.clone();
            *key(&mut copy) = changed;
            copy
        };
        altered(inner).into_iter().map(replace).collect()
    };
    match value {
        Value::Number(number) => vec![json!(number.as_u64().unwrap() + 1), json!(u64::MAX)],
        Value::String(text) => {
            vec![json!(format!("{}{}", if text.starts_with('0') { '1' } else { '0' }, &text[1..]))]
        }
        Value::Array(items) => {
            items.iter().enumerate().flat_map(|(at, it)| within(&|copy| &mut copy[at], it)).collect()
        }
        Value::Object(fields) => {
            fields.iter().flat_map(|(name, it)| within(&|copy| &mut copy[name], it)).collect()
        }
        _ => Vec::new(),
    }
}

#[test]
fn each_proof_says_what_it_shows_and_fails_if_any_value_is_changed() {
    let ((author, _), sparse, nobody) = (author(21), Daemon::new(), Daemon::unstarted(&[]));
    sparse.ok(&["follow", &author.link("news"), "--name", "news", "--mode", "sparse"]);
    sparse.sync_to("news", 21);
    let claims: [(&[&str], &str); 4] = [
        (&["--position", "19"], "positional certificate of length 19, which is incomplete until length 32"),
        (&["--prefix", "13"], "the prefix of length 13 has the digest"),
        (&["--entry", "6"], "entry 6 is \"entry 6\""),
        (&["--before", "3", "20"], "entry 3, \"entry 3\", came before entry 20, \"entry 20\""),
    ];
    for (options, claim) in claims {
        let command = [&["prove", "news"], options].concat();
        let proof = sparse.ok(&command);
        assert_eq!(proof, author.ok(&command));
        assert_has(&success(nobody.run(&["verify", "-"], &proof)), claim);
        for forgery in altered(&serde_json::from_str(&proof).unwrap()) {
            assert!(tine::Proof::from_json(&forgery.to_string()).is_err(), "{forgery}");
        }
    }
    assert_has(&author.fails(&["prove", "news", "--before", "5", "3"]), "does not come before");
    assert_has(&author.fails(&["prove", "news", "--entry", "21"]), "the feed has length 21");
}

#[test]
fn two_positions_give_a_prefix_or_say_which_is_too_old() {
    let (author, _) = author(5);
    let position =
        |length: &str, name| author.file(name, author.ok(&["prove", "news", "--position", length]));
    let old = position("5", "old");
    author.append("news", numbered("entry", 5..8));
    let (topped_up, eight) = (position("5", "new"), position("8", "eight"));
    assert_has(
        &author.ok(&["verify", &eight, &topped_up]),
        "the first 5 entries are a prefix of the first 8",
    );
    assert_has(
        &author.fails(&["verify", &old, &eight]),
        "length 5 is too old: it is as of length 5, and one as of 8",
    );

    let pair = [&topped_up, &eight].map(|path| std::fs::read_to_string(path).unwrap()).join(",");
    assert_eq!(curl(&author, "/v1/verify", &["-d", &format!("[{pair}]")]).1[0]["prefix"], 5);
    let double = author.double("news");
    double.append("news", numbered("other", 0..8));
    let other = double.file("other", double.ok(&["prove", "news", "--position", "8"]));
    assert_has(&author.fails(&["verify", &topped_up, &other]), "the author has forked");
}

#[test]
fn a_bundle_moves_feeds_whole_or_in_part_and_a_second_import_changes_nothing() {
    let ((author, feed), other) = (author(200_000), Daemon::new());
    let (empty, _) = author.create("empty");
    let import = |options: &[&str]| {
        other.run(&["import", "-", "--json"], author.run(&[&["export"], options].concat(), "").stdout)
    };
    let added = |options: &[&str]| {
        serde_json::from_str::<Value>(&success(import(options))).unwrap()[0]["added"].clone()
    };
    assert_eq!(added(&["news", "--from", "1000", "--count", "50"]), 50);
    author.append("news", numbered("entry", 200_000..200_777));
    assert_has(&text(&import(&["news", "--from", "200700"]).stdout), "must hold entry 200000");
    assert_eq!(added(&["news", "empty"]), 200_727);

    let before = other.json(&["feeds"]);
    assert_eq!(added(&["news"]), 0);
    success(import(&[]));
    assert_eq!(other.json(&["feeds"]), before);
    assert_eq!(
        (&other.feed(&empty)["name"], &other.feed(&feed)["digest"]),
        (&json!("empty"), &author.feed(&feed)["digest"])
    );
    assert!(other.ok(&["read", "news"]) == numbered("entry", 0..200_777));
}

#[test]
fn a_damaged_bundle_is_reported_with_what_was_kept() {
    let (author, feed) = author(200_000);
    let bundle = author.run(&["export"], "").stdout;
    let mut flipped = bundle.clone();
    flipped[bundle.len() / 2] ^= 1;
    for (damaged, fault) in
        [(&bundle[..bundle.len() / 2], "is cut off after"), (&flipped, "is damaged or altered at byte")]
    {
        let other = Daemon::new();
        let error = other.fails(&["import", &other.file("bundle", damaged)]);
        assert_has(&error, fault);
        assert_has(&error, "kept 65536 new entries");
        assert_eq!(other.feed(&feed)["held"], 65_536);
    }
    assert_has(&failure(author.run(&["import", "-"], "hello")), "not a tine bundle");
    assert_has(&failure(author.run(&["import", "-"], &bundle[..bundle.len() - 10])), "is cut off");
}

#[test]
fn a_bundle_from_another_branch_yields_a_located_proof() {
    for lengths in [[13, 21], [21, 13], [16, 16]] {
        let (feed, [left, right]) = split(lengths, ["full"; 2]);
        assert_has(&failure(left.run(&["import", "-"], right.run(&["export"], "").stdout)), "has forked");
        assert_has(&left.ok(&["forks", "show", "news"]), "entry 10: \"right 10\"");
        assert_eq!(left.ok(&["read", &feed]), numbered("shared", 0..10) + &numbered("left", 10..lengths[0]));
    }
}
