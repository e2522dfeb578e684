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
    for (query, range) in [("", 0..3), ("?from=1&count=1", 1..2)] {
        let (status, read) = curl(&daemon, &format!("{entries}{query}"), &[]);
        assert_eq!((status, read.into_iter().map(untimed).collect()), (200, expected[range].to_vec()));
    }
}

#[test]
fn every_error_is_json_with_a_code() {
    let daemon = Daemon::new();
    let (feed, _) = daemon.create("news");
    let big = format!("@{}", daemon.file("big", vec![b'x'; (8 << 20) + 1]));
    let empty_entries = format!("@{}", daemon.file("many", vec![0; (16 << 20) + 1]));
    let packed = "content-type: application/vnd.tine.packed";
    let cases: [(&str, &[&str], u16, &str); 10] = [
        ("/v1/feeds/news/entries", &["-H", packed, "--data-binary", &empty_entries], 413, "too_large"),
        ("/v2/status", &[], 404, "unknown_route"),
        ("/v1/status", &["-X", "PUT"], 405, "unknown_route"),
        ("/v1/feeds/olds", &[], 404, "unknown_feed"),
        ("/v1/sync", &["-d", "[null, null]"], 400, "bad_request"),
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

fn headers(daemon: &Daemon, route: &str, options: &[&str]) -> String {
    let mut curl = Command::new("curl");
    curl.args(["-sSi", "--unix-socket"]).arg(daemon.home.join("admin.sock")).args(options);
    success(finish(curl.arg(format!("http://tine{route}")), b""))
}

#[test]
fn bodies_are_read_as_clients_send_them() {
    let daemon = Daemon::new();
    let utf_16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>();
    let post = |route: &str, media_type: &str, body: &[u8]| {
        let (header, file) =
            (format!("content-type: {media_type}"), format!("@{}", daemon.file("body", body)));
        curl(&daemon, route, &["-H", &header, "--data-binary", &file]).0
    };
    assert_eq!(post("/v1/feeds", "text/plain", &utf_16("\u{feff}{\"name\": \"news\"}\r\n")), 200);
    let (route, line) = ("/v1/feeds/news/entries", "{\"text\": \"é\", \"base64\": null}\r\n");
    assert_eq!(post(route, "Application/X-NDJSON; charset=utf-8", format!("\u{feff}{line}").as_bytes()), 200);
    assert_eq!(post(route, "application/x-ndjson", &utf_16(line)), 200);
    assert_eq!(post(route, "application/x-ndjson", daemon.ok(&["read", "news", "--json"]).as_bytes()), 200);
    assert_eq!(post(&format!("{route}?lines=True&encoding=latin1"), "text/plain", b"\xe9\r\n"), 200);
    for bad in [r#"{"text": "a", "base64": "YQ=="}"#, r#"{"error": {"code": "timeout"}}"#, r#"["a", null]"#] {
        assert_eq!(post(route, "application/x-ndjson", format!("{line}{bad}").as_bytes()), 400);
    }
    assert_eq!(daemon.ok(&["read", "news"]), "é\n".repeat(5));
}

#[test]
fn what_may_be_a_mistake_is_named_in_a_warning_header() {
    let daemon = Daemon::new();
    let (feed, _) = daemon.create("news");
    let answer = headers(&daemon, "/v1/feeds/news/entries?at=0&a%0At=1", &["-d", "x"]);
    assert_has(&answer, "200 OK");
    assert_has(&answer, "warning: 299 tine \"unknown parameter: a%0At\"");
    assert_eq!(answer.matches("warning").count(), 1);
    assert_has(&headers(&daemon, "/v1/status?verbose", &[]), "unknown parameter: verbose");
    assert_has(&headers(&daemon, "/v1/feeds/news/entries?form=1", &[]), "unknown parameter: form");
    assert_has(&headers(&daemon, &format!("/v1/feeds/{}", &feed[..2]), &[]), "taken for the start of the id");
    daemon.ok(&["follow", &Daemon::new().create("gone").0, "--name", "gone"]);
    assert_has(&headers(&daemon, "/v1/feeds/gone/entries", &[]), "no peer has answered yet");
}

fn subscribe(daemon: &Daemon, request: Value) -> Running {
    let mut curl = Command::new("curl");
    curl.args(["-sSN", "-d", &request.to_string(), "http://tine/v1/subscribe", "--unix-socket"]);
    Running::start(curl.arg(daemon.home.join("admin.sock")))
}

fn next(stream: &Running) -> Value {
    serde_json::from_str(&stream.line()).unwrap()
}

#[test]
fn a_cursor_made_of_lines_gets_a_late_message_once() {
    let (ann, mirror) = (Daemon::new(), Daemon::new());
    let group = string(&ann.json(&["group", "create", "club"])["id"]);
    ann.append("club", "one\ntwo\nthree\n");
    success(mirror.run(&["import", "-"], ann.run(&["export", "club"], "").stdout));
    ann.ok(&["clear", "club", "--from", "2", "--count", "1", "--force"]);
    let resume = |line: &Value| {
        let mut cursor = json!({});
        for (field, part) in [("next", "next"), ("digest", "digests"), ("missed", "missed")] {
            if !line[field].is_null() {
                cursor[part] = json!({ string(&line["feed"]): line[field] });
            }
        }
        subscribe(&ann, json!({ "feeds": [group], "cursor": cursor }))
    };
    let stream = subscribe(&ann, json!({ "feeds": [group] }));
    let [one, error, three] = [(); 3].map(|()| next(&stream));
    assert_eq!([&one["text"], &error["error"]["code"], &three["text"]], ["one", "unavailable", "three"]);
    drop(stream);

    ann.connect(&mirror);
    let late = next(&resume(&three));
    assert_eq!(late["text"], "two");
    ann.append("club", "four");
    assert_eq!(next(&resume(&late))["text"], "four");
}

#[test]
fn a_subscription_goes_on_from_a_cursor_made_of_its_lines() {
    let daemon = Daemon::new();
    let subscribe = |request: Value| subscribe(&daemon, request);
    let ((feed, _), _) = (daemon.create("news"), daemon.create("other"));
    daemon.append("news", "one\ntwo\n");
    let first = next(&subscribe(json!({ "feeds": ["news"] })));
    assert_eq!((&first["feed"], &first["index"], &first["text"]), (&json!(feed), &json!(0), &json!("one")));

    let cursor = |digest: &Value| json!({ "cursor": { "next": { &feed: 1 }, "digests": { &feed: digest } } });
    let resumed = subscribe(cursor(&first["digest"]));
    assert_eq!(next(&resumed)["text"], "two");
    daemon.append("other", "live\n");
    assert_eq!(next(&resumed)["text"], "live");

    let mut request = cursor(&json!("0".repeat(64)));
    request["feeds"] = json!([feed]);
    let error = next(&subscribe(request))["error"].take();
    assert_eq!((&error["code"], &error["name"]), (&json!("diverged"), &json!("news")));
}
