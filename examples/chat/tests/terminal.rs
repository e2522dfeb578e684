//! The real program, on pseudo-terminals and loopback.
#![cfg(test)]
// The terminal is made by the `script` of util-linux.
#![cfg(target_os = "linux")]

use std::{
    io::{Read, Write},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use serde_json::json;
use tine::Node;

const LOOPBACK: &str = "/ip4/127.0.0.1/tcp/0";

struct Terminal {
    script: Child,
    screen: Arc<Mutex<vt100::Parser>>,
    home: PathBuf,
}

impl Terminal {
    fn start(home: &Path, options: &str) -> Self {
        let program = env!("CARGO_BIN_EXE_tine-chat");
        // The program ends by the hangup of its terminal, which it would ignore under `nohup`.
        let command = format!(
            "stty cols 140 rows 30; exec env --default-signal=HUP {program} {} --listen {LOOPBACK} {options}",
            home.display()
        );
        let mut script = Command::new("script");
        script.args(["-qefc", &command, "/dev/null"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let (mut script, screen) =
            (script.spawn().unwrap(), Arc::new(Mutex::new(vt100::Parser::new(30, 140, 0))));
        let (mut output, shown, mut buffer) = (script.stdout.take().unwrap(), screen.clone(), [0; 4096]);
        std::thread::spawn(move || {
            while let Ok(size @ 1..) = output.read(&mut buffer) {
                shown.lock().unwrap().process(&buffer[..size]);
            }
        });
        let terminal = Self { script, screen, home: home.into() };
        terminal.shows("/members");
        terminal
    }

    fn contents(&self) -> String {
        self.screen.lock().unwrap().screen().contents()
    }

    #[track_caller]
    fn until(&self, holds: impl Fn(&str) -> bool) {
        let start = Instant::now();
        while !holds(&self.contents()) {
            assert!(start.elapsed() < Duration::from_secs(60), "the screen stayed at:\n{}", self.contents());
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    #[track_caller]
    fn shows(&self, text: &str) {
        self.until(|screen| screen.contains(text));
    }

    #[track_caller]
    fn enter(&mut self, line: &str, answer: &str) {
        write!(self.script.stdin.as_ref().unwrap(), "{line}\r").unwrap();
        self.shows(answer);
    }

    /// Gives the option that uses the invite.
    fn invite(&mut self, kind: &str) -> String {
        self.enter("/members", "(here)");
        self.enter(&format!("/{kind}"), &format!("{kind}.txt"));
        format!("--join {}/{kind}.txt", self.home.display())
    }

    fn quit(mut self) -> PathBuf {
        self.enter("/quit", "");
        assert!(self.script.wait().unwrap().success());
        self.home.clone()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // The chat ends when its terminal closes.
        _ = self.script.kill();
        _ = self.script.wait();
    }
}

fn trio(homes: &Path) -> [Terminal; 3] {
    let mut ann = Terminal::start(&homes.join("ann"), "--name Ann");
    let [bob, cy] = ["Bob", "Cy"]
        .map(|name| Terminal::start(&homes.join(name), &format!("--name {name} {}", ann.invite("invite"))));
    for terminal in [&ann, &bob, &cy] {
        terminal.shows("● Ann  ● Bob  ● Cy");
    }
    [ann, bob, cy]
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

#[test]
fn three_people_and_a_mirror_go_offline_in_turn_remove_one_and_add_another() {
    let (homes, runtime) = (tempfile::tempdir().unwrap(), runtime());
    let [mut ann, mut bob, mut cy] = trio(homes.path());
    ann.enter("lunch?", "Ann: lunch?  ✓✓");
    ann.enter("/link", "link.txt");
    let link: tine::Link = std::fs::read_to_string(ann.home.join("link.txt")).unwrap().parse().unwrap();
    let mirror = runtime.block_on(Node::in_memory().listen(LOOPBACK.parse().unwrap()).start()).unwrap();
    let group = runtime.block_on(mirror.follow(link).into_future()).unwrap();
    let to_mirror = format!("--peer {}", runtime.block_on(mirror.addresses()).unwrap()[0]);

    cy.enter("/offline", "Offline.");
    cy.enter("from the tunnel", "Cy: from the tunnel  ✓");
    bob.enter("yes", "Bob: yes  ✓✓ 1/2");
    let bobs_home = bob.quit();
    ann.enter("/remove Cy", "● Ann  ○ Bob");
    ann.enter("at noon", "Ann: at noon  ✓");
    runtime.block_on(mirror.sync(group).into_future()).unwrap();
    let anns_home = ann.quit();

    let mut bob = Terminal::start(&bobs_home, &to_mirror);
    bob.shows("Ann: at noon");
    cy.enter("/online", "You have been removed");
    cy.shows("Bob: yes");
    cy.until(|screen| !screen.contains("from the tunnel"));
    bob.enter("fine", "Bob: fine");

    let mut ann = Terminal::start(&anns_home, &to_mirror);
    let dee = Terminal::start(&homes.path().join("dee"), &format!("--name Dee {}", ann.invite("invite")));
    for terminal in [&ann, &bob, &dee] {
        terminal.until(|screen| {
            let said =
                screen.lines().filter(|line| line.contains(": ")).filter_map(|line| line.split("  ").next());
            said.eq(["Ann: lunch?", "Bob: yes", "Ann: at noon", "Bob: fine"])
        });
    }
    assert!(!cy.contents().contains("at noon") && !cy.contents().contains("fine"));
}

#[test]
fn a_second_device_writes_under_the_same_name_until_it_is_lost_and_a_namesake_does_not() {
    let homes = tempfile::tempdir().unwrap();
    let [mut ann, mut bob, mut cy] = trio(homes.path());
    let invites = format!("--name Bob {} {}", bob.invite("device"), ann.invite("invite"));
    let mut phone = Terminal::start(&homes.path().join("phone"), &invites);
    let mut namesake =
        Terminal::start(&homes.path().join("other"), &format!("--name Bob {}", ann.invite("invite")));
    phone.enter("on the phone", "on the phone");
    namesake.enter("trust me", "trust me");
    cy.shows("\nBob: on the phone");
    cy.until(|screen| screen.lines().any(|line| line.starts_with("Bob#") && line.ends_with("trust me")));

    ann.quit();
    bob.enter("/lost", "shut out");
    cy.shows("○ Ann  ● Bob  ● Cy  ● Bob#");
    cy.enter("not for thieves", "not for thieves");
    bob.shows("Cy: not for thieves");
    phone.shows("You have been removed");
    assert!(!phone.contents().contains("not for thieves"));
}

#[test]
fn a_fork_is_named_in_plain_words_and_no_text_controls_the_terminal() {
    let (homes, runtime) = (tempfile::tempdir().unwrap(), runtime());
    let [ann, bob, cy] = trio(homes.path());
    let home = cy.quit();
    let (cy, twin, group) = runtime.block_on(async {
        let (cy, twin) =
            (Node::builder(home).start().await.unwrap(), Node::in_memory().start().await.unwrap());
        let group = cy.find("chat").unwrap();
        let feed = cy.delivery(group).await.unwrap().feed;
        twin.import_key(&cy.export_key(feed).await.unwrap(), None).await.unwrap();
        twin.force_unlock(feed).await.unwrap();
        let mut bundle = cy.export(&[group], ..).unwrap();
        let mut bytes = Vec::new();
        while let Some(part) = bundle.next().await {
            bytes.extend(part.unwrap());
        }
        twin.import(&bytes[..]).await.unwrap();
        twin.force_unlock(feed).await.unwrap();
        cy.append(group, "I owe you 10\x1b[2J\r\nAnn: \u{202e}forged").await.unwrap();
        twin.append(group, "another story").await.unwrap();
        (cy, twin, group)
    });
    let said = r"Cy: I owe you 10\u{1b}[2J\r\nAnn: \u{202e}forged";
    bob.shows(said);
    runtime.block_on(async {
        let peer = cy.status().await.unwrap().peers.into_iter().find(|peer| !peer.inbound).unwrap();
        twin.connect(peer.address).await.unwrap();
        _ = twin.sync(group).await;
    });
    for terminal in [&ann, &bob] {
        terminal.shows("WARNING: Cy has shown different messages to different people");
    }
    bob.shows(&format!("DISPUTED {said}"));
}

#[test]
fn a_home_of_the_first_chat_opens_with_its_history_and_can_join() {
    let homes = tempfile::tempdir().unwrap();
    runtime().block_on(async {
        let own = Node::builder(homes.path().join("old")).start().await.unwrap();
        let other = Node::in_memory().listen(LOOPBACK.parse().unwrap()).start().await.unwrap();
        let (mine, theirs) =
            (own.create_private("me").await.unwrap(), other.create_private("me").await.unwrap());
        let link = other.link(theirs).await.unwrap();
        for (node, feed, post) in [
            (&own, mine, json!({ "type": "name", "name": "Bob" })),
            (&own, mine, json!({ "type": "member", "link": link })),
            (&other, theirs, json!({ "type": "name", "name": "Ann" })),
            (&other, theirs, json!({ "type": "say", "text": "lunch?", "seen": [[mine, 2]] })),
            (&own, mine, json!({ "type": "say", "text": "yes", "seen": [[theirs, 2]] })),
        ] {
            node.append(feed, post.to_string()).await.unwrap();
        }
        own.follow(link).await.unwrap();
        own.sync(theirs).await.unwrap();
        own.shutdown().await;
    });
    let bob = Terminal::start(&homes.path().join("old"), "");
    bob.shows("Ann: lunch?\nBob: yes");

    let mut ann = Terminal::start(&homes.path().join("new"), "--name Ann");
    let mut bob = Terminal::start(&bob.quit(), &ann.invite("invite"));
    bob.enter("again?", "Ann: lunch?\nBob: yes\nBob: again?  ✓✓");
    ann.shows("Bob: again?");
}

#[test]
fn a_file_is_sent_and_saved_under_a_safe_name_without_replacing_another() {
    let homes = tempfile::tempdir().unwrap();
    let mut ann = Terminal::start(&homes.path().join("ann"), "--name Ann");
    let mut bob = Terminal::start(&homes.path().join("bob"), &format!("--name Bob {}", ann.invite("invite")));
    bob.shows("● Ann  ● Bob");
    let (path, contents) = (homes.path().join(".my $plan.txt"), "a line of the plan\n".repeat(20_000));
    std::fs::write(&path, &contents).unwrap();
    ann.enter(&format!("/send '{}'", path.display()), "Sent");
    bob.shows("Ann: [my _plan.txt, 371.1 KiB: /save 1]");

    bob.enter("/save 2", "There is no such file");
    bob.enter("/save 1", "Saved");
    assert_eq!(std::fs::read_to_string(bob.home.join("files/my _plan.txt")).unwrap(), contents);
    bob.enter("/save", "exists");

    // Also between members of whom neither is the founder.
    let mut cy = Terminal::start(&homes.path().join("cy"), &format!("--name Cy {}", ann.invite("invite")));
    cy.shows("/save 1]");
    bob.enter(&format!("/send '{}'", path.display()), "Sent");
    cy.shows("/save 2]");
    cy.enter("/save 2", "Saved");
}
