//! The admin socket, through curl.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

/// The status, and each line of the body.
pub fn curl(daemon: &Daemon, route: &str, options: &[&str]) -> (u16, Vec<Value>) {
    let mut curl = Command::new("curl");
    curl.args(["-sS", "-w", "\n%{http_code}", "--unix-socket"])
        .arg(daemon.home.join("admin.sock"))
        .args(options);
    let output = success(finish(curl.arg(format!("http://tine{route}")), b""));
    let (body, status) = output.rsplit_once('\n').unwrap();
    let values = serde_json::Deserializer::from_str(body).into_iter().map(Result::unwrap);
    (status.parse().unwrap(), values.collect())
}

#[test]
fn curl_can_create_append_and_read() {
    let daemon = Daemon::new();
    let (_, created) = curl(&daemon, "/v1/feeds", &["-d", r#"{"name": "news"}"#]);
    assert_eq!(created[0]["id"], daemon.json(&["feeds"])[0]["id"]);
    let entries = "/v1/feeds/news/entries";
    assert_eq!(curl(&daemon, entries, &["--data-binary", "a=b"]), (200, vec![json!({ "length": 1 })]));
    let lines = "{\"text\": \"two\"}\n{\"base64\": \"/w==\"}\n";
    curl(&daemon, entries, &["-H", "content-type: application/x-ndjson", "--data-binary", lines]);
    let expected = [
        json!({ "index": 0, "text": "a=b", "disputed": false }),
        json!({ "index": 1, "text": "two", "disputed": false }),
        json!({ "index": 2, "base64": "/w==", "disputed": false }),
    ];
    assert_eq!(curl(&daemon, entries, &[]), (200, expected.to_vec()));
    assert_eq!(curl(&daemon, &format!("{entries}?from=1&count=1"), &[]).1, expected[1..2]);
}

#[test]
fn every_error_is_json_with_a_code() {
    let daemon = Daemon::new();
    let (feed, _) = daemon.create("news");
    let big = format!("@{}", daemon.file("big", vec![b'x'; (8 << 20) + 1]));
    let empty_entries = format!("@{}", daemon.file("many", vec![0; (16 << 20) + 1]));
    let packed = "content-type: application/vnd.tine.packed";
    let cases: [(&str, &[&str], u16, &str); 9] = [
        ("/v1/feeds/news/entries", &["-H", packed, "--data-binary", &empty_entries], 413, "too_large"),
        ("/v2/status", &[], 404, "unknown_route"),
        ("/v1/status", &["-X", "PUT"], 405, "unknown_route"),
        ("/v1/feeds/olds", &[], 404, "unknown_feed"),
        ("/v1/feeds", &["-d", "name=news"], 400, "bad_request"),
        ("/v1/feeds", &["--data-binary", &big], 413, "too_large"),
        ("/v1/feeds/news/entries", &["--data-binary", &big], 413, "too_large"),
        ("/v1/feeds/news/entries?form=1", &[], 400, "bad_request"),
        (
            "/v1/feeds/news/entries",
            &["-H", "content-type: application/x-ndjson", "-d", r#"{"text":"a"} {}"#],
            400,
            "bad_request",
        ),
    ];
    for (route, options, status, code) in cases {
        let (found, body) = curl(&daemon, route, options);
        assert_eq!((found, &body[0]["error"]["code"]), (status, &json!(code)), "{route}");
    }
    assert_eq!(daemon.feed(&feed)["length"], 0);
}
