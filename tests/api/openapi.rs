//! The OpenAPI description and the Python client, against a real daemon.

use std::{collections::BTreeSet, fs, process::Command, time::Duration};

use serde_json::{Value, json};

use crate::{api::curl::curl, forks::detection::split, harness::*};

/// Forbids the fields that a schema does not describe. The document allows them, for the sake of later releases.
fn forbid_other_fields(schema: &mut Value) {
    if let Some(fields) = schema.as_object_mut().filter(|it| it.contains_key("properties")) {
        fields.entry("additionalProperties").or_insert(false.into());
    }
    match schema {
        Value::Object(fields) => fields.values_mut().for_each(forbid_other_fields),
        Value::Array(items) => items.iter_mut().for_each(forbid_other_fields),
        _ => {}
    }
}

/// Whether `value` fits `schema`, with no field that the schema does not describe.
fn fits(spec: &Value, schema: &Value, value: &Value) -> bool {
    let mut document = json!({ "allOf": [schema], "components": spec["components"] });
    forbid_other_fields(&mut document);
    let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
    compiler.add_resource("urn:tine", document).unwrap();
    let compiled = compiler.compile("urn:tine", &mut schemas).unwrap();
    schemas.validate(value, compiled).inspect_err(|error| println!("{error}")).is_ok()
}

#[test]
fn the_committed_document_is_the_one_that_the_daemon_serves() {
    let served = curl(&Daemon::new(), "/v1/openapi.json", &[]).1.remove(0);
    let path = repository().join("crates/tine-cli/openapi.json");
    if std::env::var_os("TINE_WRITE_OPENAPI").is_some() {
        fs::write(&path, format!("{served:#}\n")).unwrap();
    }
    let committed: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    assert!(committed == served, "openapi.json is out of date; run `just openapi`");
}

#[test]
fn every_route_is_described_and_answers_as_described() {
    let (feed, [mut node, other]) = split([13, 21], ["full"; 2]);
    node.configure("cosign = true");
    node.restart();
    let spec = curl(&node, "/v1/openapi.json", &[]).1.remove(0);
    let source = fs::read_to_string(repository().join("crates/tine-cli/src/daemon/routes/mod.rs")).unwrap();
    let routed = source.split('"').filter(|it| it.starts_with("/v1/")).chain(["/v1/health", "/v1/metrics"]);
    assert_eq!(
        routed.collect::<BTreeSet<_>>(),
        spec["paths"].as_object().unwrap().keys().map(String::as_str).collect()
    );

    let mut tried = BTreeSet::new();
    let mut call = |method: &str, template: &str, subject: &str, query: &str, body: Value| {
        let operation = &spec["paths"][format!("/v1/{template}")][method];
        let described =
            |name: &str| operation["parameters"].as_array().unwrap().iter().any(|it| it["name"] == name);
        assert!(
            query.split('&').filter_map(|pair| pair.split_once('=')).all(|(name, _)| described(name)),
            "{query}"
        );
        let (verb, data) =
            (method.to_uppercase(), body.as_str().map_or_else(|| body.to_string(), String::from));
        let options =
            if body.is_null() { vec!["-X", &verb] } else { vec!["-X", &verb, "--data-binary", &data] };
        assert!(
            !body.is_object()
                || fits(&spec, &operation["requestBody"]["content"]["application/json"]["schema"], &body)
        );

        let route = format!(
            "/v1/{}?{query}",
            template
                .replace("{feed}", subject)
                .replace("{peer}", subject)
                .replace("{client}", subject)
                .replace("{index}", "0")
        );
        let (status, values) = curl(&node, &route, &options);
        let content = &operation["responses"]["200"]["content"];
        let schema = &content.get("application/json").unwrap_or(&content["application/x-ndjson"])["schema"];
        assert!(
            status == 200 && values.iter().all(|value| fits(&spec, schema, value)),
            "{method} {route}: {values:?}"
        );
        tried.insert(format!("{method} /v1/{template}"));
        values[0].clone()
    };

    let events = Running::start(&mut node.command(&["events", "--json"]));
    call("post", "feeds", "", "", json!({ "name": "own", "private": true }));
    while events.try_line(Duration::from_millis(50)).is_none() {
        call("post", "feeds/{feed}/entries", "own", "", json!("an entry"));
    }
    call("post", "feeds/{feed}/entries", "own", "", json!("an entry"));
    call(
        "post",
        "feeds/{feed}/entries",
        "own",
        "lines=true&encoding=bytes&bookmark=a&bookmark_to=b",
        json!("line"),
    );
    call("post", "peers", "", "", json!({ "address": other.address }));
    let request = json!({ "feed": feed, "name": "news", "mode": "sparse", "tail": 5, "witnesses": [node.id], "quorum": 1, "quota": 9999 });
    call("post", "follow", "", "", request);
    call("post", "feeds/{feed}/sync", "own", "", json!({ "length": 1, "replicas": 0, "timeout": 9.5 }));
    eventually("both entries", || {
        text(&node.run(&["forks", "show", "news"], "").stdout).contains("right 10")
    });
    for (template, query) in
        [("feeds/{feed}/link", "blind=true"), ("feeds/{feed}/entries", "from=9&count=2&live=false&timeout=5")]
    {
        call("get", template, "news", query, Value::Null);
    }
    for query in ["entry=1", "entry=1&before=2", "prefix=3", "position=3"] {
        let proof = call("get", "feeds/{feed}/proof", "news", query, Value::Null);
        call("post", "verify", "", "", proof);
    }
    let proof = call("get", "forks/{feed}/proof", "news", "", Value::Null);
    call("post", "verify", "", "", proof);
    let key = call("get", "feeds/{feed}/key", "own", "", Value::Null);
    call("post", "keys", "", "name=own", key);
    for template in [
        "status",
        "health",
        "openapi.json",
        "feeds",
        "feeds/{feed}",
        "feeds/{feed}/ranges",
        "forks",
        "forks/{feed}",
    ] {
        call("get", template, "news", "", Value::Null);
    }
    call("get", "feeds/{feed}/bookmarks", "own", "", Value::Null);
    call("post", "sync", "", "", json!({ "timeout": 9.5 }));

    call("post", "feeds", "", "", json!({ "name": "clips" }));
    call("post", "feeds/{feed}/files", "clips", "name=a.txt&type=text/plain&text=hi", json!("a file"));
    for template in ["feeds/{feed}/files", "feeds/{feed}/files/{index}/info", "feeds/{feed}/entries"] {
        call("get", template, "clips", "", Value::Null);
    }
    call("post", "follow", "", "", json!({ "feed": "clips", "files": "all" }));
    call("post", "feeds/{feed}/clear", "clips", "", json!({ "files": true, "force": true }));

    let me = call("post", "identities", "", "", json!({ "name": "me" }));
    call("post", "feeds", "", "", json!({ "name": "laptop", "identity": "me" }));
    call("post", "feeds/{feed}/entries", "me", "", json!("mine"));
    call("get", "feeds/{feed}/entries", "me", "", Value::Null);
    call("post", "identities/{feed}/continue", "me", "", json!({ "feed": "laptop", "name": "next" }));
    call("post", "identities/{feed}/revoke", "me", "", json!({ "feed": "laptop", "length": 0 }));
    let proof = call("get", "feeds/{feed}/proof", "laptop", "entry=0&identity=me&disowned=true", Value::Null);
    assert_eq!(call("post", "verify", "", "", proof)["owned"], false);
    call("post", "identities/{feed}/add", "me", "", json!({ "feed": "laptop" }));
    let invite = call("post", "identities/{feed}/invite", "me", "", json!({ "expires": 60 }));
    assert_eq!(call("post", "identities/{feed}/withdraw", "me", "", invite)["withdrawn"], 1);
    other.ok(&["identity", "create", "you"]);
    let invite = other.ok(&["identity", "invite", "you"]);
    call("post", "join", "", "", json!({ "invite": invite, "name": "guest", "timeout": 30 }));
    let club = call("post", "groups", "", "", json!({ "name": "club", "label": "Ann", "no_identity": true }));
    let invite = call("post", "groups/{feed}/invite", "club", "", json!({}));
    other.ok(&["join", &string(&invite["invite"]), "--name", "club", "--label", "Bob"]);
    call("post", "groups/{feed}/withdraw", "club", "", json!({}));
    call("post", "feeds/{feed}/entries", "club", "", json!("ours"));
    call("get", "feeds/{feed}/entries", "club", "", Value::Null);
    call("get", "groups/{feed}/delivery", "club", "index=1", Value::Null);
    call("post", "groups/{feed}/remove", "club", "", json!({ "feed": "Bob" }));
    call("post", "groups/{feed}/recover", "club", "", json!({ "timeout": 30 }));
    call("post", "feeds/{feed}/clear", "club", "", json!({ "disowned": true }));
    assert_eq!(call("get", "groups/{feed}", "club", "", Value::Null)["id"], club["id"]);
    other.ok(&["follow", &string(&me["link"])]);
    call("post", "recover", "", "", json!({ "words": me["recovery"], "name": "me", "timeout": 30 }));
    for (template, subject) in [("identities/{feed}", "me"), ("feeds", "")] {
        call("get", template, subject, "", Value::Null);
    }

    let guest = Daemon::new();
    let invite =
        call("post", "host/invite", "", "", json!({ "quota": 9999, "keep": 60, "uses": 2, "expires": 60 }));
    guest.ok(&["host", "use", &string(&invite["invite"]), "--name", "guest"]);
    assert_eq!(call("post", "host/withdraw", "", "", invite)["withdrawn"], 1);
    call("post", "host/clients/{client}", "guest", "", json!({ "quota": null }));
    call("get", "host/clients", "", "", Value::Null);
    call("post", "hosts", "", "", json!({ "invite": guest.ok(&["host", "invite"]), "name": "node" }));
    call("post", "wake-token", "", "", json!({ "token": "ring" }));
    call("post", "sync/hosts", "", "", json!({ "feed": "own", "timeout": 30 }));
    call("get", "status", "", "", Value::Null);
    call("delete", "hosts/{peer}", &guest.id, "", Value::Null);
    call("delete", "host/clients/{client}", "guest", "", Value::Null);

    call("get", "schemes", "", "length=8", Value::Null);
    let head = call("post", "prefix/digest", "", "scheme=hypercore&length=2", json!("a\nb\nc\n"));
    let certificate = call("post", "prefix/certify", "", "scheme=hypercore&from=2", json!("a\nb\nc\n"));
    let query = format!("scheme=hypercore&digest={}", string(&head["digest"]));
    assert_eq!(call("post", "prefix/verify", "", &query, certificate)["valid"], true);
    call("post", "feeds/{feed}/unlock", "own", "", json!({ "force": true }));
    call("post", "feeds/{feed}/clear", "own", "", json!({ "from": 0, "count": 1, "force": true }));
    call(
        "post",
        "import",
        "",
        "",
        json!(format!("@{}", node.file("bundle", node.run(&["export"], "").stdout))),
    );
    call("post", "check", "", "", json!({ "repair": true, "timeout": 1 }));
    call("post", "compact", "", "", Value::Null);
    call("delete", "feeds/{feed}", "news", "purge=true", Value::Null);
    call("post", "feeds/{feed}/rename", "own", "", json!({ "name": "old" }));
    call("post", "feeds/{feed}/delete", "old", "", json!({ "force": true }));
    call("delete", "peers/{peer}", &other.id, "", Value::Null);
    call("post", "blocked", "", "", json!({ "peer_id": other.id }));
    call("delete", "blocked/{peer}", &other.id, "", Value::Null);
    for line in std::iter::repeat_with(|| events.line()).take_while(|line| !line.contains("disconnected")) {
        assert!(
            fits(&spec, &spec["components"]["schemas"]["Event"], &serde_json::from_str(&line).unwrap()),
            "{line}"
        );
    }

    // The first two never end, and the others are not JSON. Each has tests of its own.
    let others = [
        "get /v1/events",
        "post /v1/subscribe",
        "get /v1/metrics",
        "post /v1/export",
        "get /v1/backup",
        "get /v1/feeds/{feed}/files/{index}",
    ];
    tried.extend(others.map(String::from));
    let paths = spec["paths"].as_object().unwrap().iter();
    assert_eq!(
        tried,
        paths
            .flat_map(|(path, it)| it
                .as_object()
                .unwrap()
                .keys()
                .map(move |method| format!("{method} {path}")))
            .collect()
    );
}

#[test]
fn the_python_client_appends_tails_and_sees_forks() {
    let (feed, [left, right]) = split([13, 21], ["full"; 2]);
    let python = |args: &[&str]| {
        let mut command = Command::new("python3");
        command.arg(repository().join("examples/client.py")).arg(&left.home).args(args);
        command
    };
    left.create("my notes");
    let (tail, forks) =
        (Running::start(&mut python(&["tail", "my notes"])), Running::start(&mut python(&["forks"])));
    assert_eq!(success(finish(&mut python(&["append", "my notes", "héllo\x1b"]), b"")), "1\n");
    assert_eq!(tail.line(), r"0 'héllo\x1b'");
    assert_has(&failure(finish(&mut python(&["append", "news", "mine"]), b"")), "only its author");
    left.connect(&right);
    assert_has(&forks.line(), &format!("{feed} has forked"));
}
