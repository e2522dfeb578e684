//! The files that tine reads: as users save them, and as junk up to their limits.

use std::fs;

use crate::harness::*;

/// A text as editors and shells save it.
fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    let utf_16 = |text: &str, to_bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(to_bytes).collect();
    vec![utf_16(&marked, u16::to_le_bytes), utf_16(text, u16::to_be_bytes), marked.into_bytes()]
}

#[test]
fn keys_certificates_and_bundles_are_read_as_they_were_saved() {
    let mut node = Daemon::new();
    let (feed, _) = node.create("news");
    node.append("news", "one\ntwo\n");
    let lines = node.file("lines", "a\nb\nc\n");
    for saved in as_saved(&node.ok(&["prefix", "certify", "--scheme", "linear", &lines, "--from", "1"])) {
        success(node.run(&["prefix", "verify", "--scheme", "linear", "-"], saved));
    }

    let (bundle, other) = (node.run(&["export"], "").stdout, Daemon::new());
    assert_has(&success(other.run(&["import", "-"], [b"\xef\xbb\xbf", &bundle[..]].concat())), "added 2");
    for saved in &as_saved(&text(&bundle))[..2] {
        assert_has(&failure(other.run(&["import", "-"], saved)), "saved as text");
    }

    node.stop();
    let paths = [node.home.join("node.key"), node.home.join(format!("keys/{feed}.key"))];
    let [node_keys, feed_keys] = paths.each_ref().map(|path| as_saved(&fs::read_to_string(path).unwrap()));
    for (node_key, feed_key) in node_keys.into_iter().zip(feed_keys) {
        fs::write(&paths[0], node_key).unwrap();
        fs::write(&paths[1], feed_key).unwrap();
        assert_has(&node.ok(&["check"]), "all sound");
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "measures a process as only Linux can")]
fn junk_up_to_each_limit_is_refused_in_little_memory_and_few_words() {
    let node = Daemon::unstarted(&[]);
    let filled = |start: &str, filler: &str, size: usize, end: &str| {
        format!("{start}{}{end}", filler.repeat((size - start.len() - end.len()) / filler.len()))
    };
    let refuse = |args: &[&str]| {
        let (output, megabytes) = with_peak_memory(&node, args);
        let said = failure(output);
        assert!(megabytes < 200 && said.len() < 1000, "{args:?}: {megabytes} MB, {said:.300}");
        said
    };
    let proof = r#"{"type": "tine/1/entry-proof", "head": "#;
    for junk in [
        filled(&format!("{proof}["), "0,", 48 << 20, "0]}"),
        filled(&format!("{proof}\""), "\x7f", 48 << 20, "\"}"),
        filled(&format!("{proof}\""), "\x7f", 13 << 20, "\"}") + &" ".repeat(35 << 20),
        filled(proof, "[", 48 << 20, ""),
    ] {
        let path = node.file("junk", junk);
        refuse(&["verify", &path, &path]);
        refuse(&["prefix", "verify", "--scheme", "linear", &path]);
    }
    for junk in [
        filled("peer = [", "[],", 1 << 20, "]"),
        filled("a = ", "[", 1 << 20, ""),
        filled("", "k", 1 << 20, "=1"),
    ] {
        node.configure(junk);
        assert_has(&refuse(&["run", "--listen", TCP]), "config.toml, line 1");
    }
    node.configure("#".repeat((1 << 20) + 1));
    assert_has(&refuse(&["run", "--listen", TCP]), "limit of 1 MiB");
    node.configure("");
    fs::File::create(node.home.join("node.key")).unwrap().set_len(4 << 30).unwrap();
    assert_has(&refuse(&["run", "--listen", TCP]), "node.key");
}

#[test]
fn another_encoding_may_touch_a_comment_a_name_or_quotes_but_no_command() {
    let (mut node, other) = (Daemon::unstarted(&["--listen", TCP]), Daemon::new());
    node.configure(b"on-fork = \"echo caf\xe9\"");
    assert_has(&node.fails(&["run", "--listen", TCP]), "line 1: not valid UTF-8");
    node.configure(b"# caf\xe9\nmax-peers = 5");
    node.start();

    let (feed, link) = other.create("café");
    let in_windows_1252 = |text: &str| encoding_rs::WINDOWS_1252.encode(text).0.into_owned();
    success(node.run(&["follow", "-"], in_windows_1252(&format!("“{link}”"))));
    success(node.run(&["key", "import", "-"], in_windows_1252(&other.ok(&["key", "export", "café"]))));
    assert_eq!(node.feed(&feed)["writable"], true);
}
