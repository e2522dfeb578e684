//! Starting daemons, running commands against them, and waiting for conditions.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    sync::{Mutex, mpsc},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::link::{Link, Profile};

pub const TINE: &str = env!("CARGO_BIN_EXE_tine");
pub const TCP: &str = "/ip4/127.0.0.1/tcp/0";
pub const QUIC: &str = "/ip4/127.0.0.1/udp/0/quic-v1";
pub const DEADLINE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < DEADLINE, "never saw: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// Runs a command to its end, or kills it at the deadline.
pub fn finish(command: &mut Command, stdin: &[u8]) -> Output {
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (pid, mut input, stdin) = (Pid::from_child(&child), child.stdin.take().unwrap(), stdin.to_vec());
    let (sender, output) = mpsc::channel();
    std::thread::spawn(move || input.write_all(&stdin));
    std::thread::spawn(move || sender.send(child.wait_with_output().unwrap()));
    output.recv_timeout(2 * DEADLINE).unwrap_or_else(|_| {
        kill_process(pid, Signal::KILL).unwrap();
        panic!("{command:?} never ended")
    })
}

#[track_caller]
pub fn success(output: Output) -> String {
    assert!(output.status.success(), "{}: {}", output.status, text(&output.stderr));
    text(&output.stdout)
}

#[track_caller]
pub fn failure(output: Output) -> String {
    assert_eq!(output.status.code(), Some(1), "{}{}", text(&output.stdout), text(&output.stderr));
    text(&output.stderr)
}

/// A running command whose output is read line by line. It is killed when dropped.
pub struct Running {
    pub child: Child,
    lines: Mutex<mpsc::Receiver<String>>,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (stdout, (sender, lines)) = (BufReader::new(child.stdout.take().unwrap()), mpsc::channel());
        std::thread::spawn(move || {
            stdout.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Self { child, lines: lines.into() }
    }

    pub fn try_line(&self, patience: Duration) -> Option<String> {
        self.lines.lock().unwrap().recv_timeout(patience).ok()
    }

    #[track_caller]
    pub fn line(&self) -> String {
        self.try_line(DEADLINE).expect("no line came")
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

pub struct Daemon {
    process: Option<Running>,
    pub options: Vec<String>,
    /// The binaries that run the node, and the commands against it.
    pub server: PathBuf,
    pub client: PathBuf,
    pub home: PathBuf,
    pub id: String,
    pub address: String,
    pub directory: TempDir,
}

impl Daemon {
    pub fn new() -> Self {
        Self::with(&["--listen", TCP])
    }

    pub fn with(options: &[&str]) -> Self {
        let mut daemon = Self::unstarted(options);
        daemon.start();
        daemon
    }

    pub fn unstarted(options: &[&str]) -> Self {
        let (directory, options) =
            (tempfile::tempdir().unwrap(), options.iter().map(|it| it.to_string()).collect());
        let home = directory.path().join("home");
        let [server, client] = [TINE; 2].map(PathBuf::from);
        Self {
            process: None,
            options,
            server,
            client,
            home,
            id: String::new(),
            address: String::new(),
            directory,
        }
    }

    pub fn start(&mut self) {
        self.start_by(Command::new(&self.server).env("RUST_LOG", "tine=trace"));
    }

    /// `command` runs the binary with the arguments that are added to it.
    pub fn start_by(&mut self, command: &mut Command) {
        let log = File::options().create(true).append(true).open(self.directory.path().join("log")).unwrap();
        command.args(["--json", "run", "--home"]).arg(&self.home).args(&self.options).stderr(log);
        let process = Running::start(command);
        let ready = process.try_line(DEADLINE).unwrap_or_else(|| panic!("no start: {}", self.log()));
        let ready: Value = serde_json::from_str(&ready).unwrap();
        (self.id, self.address) =
            (string(&ready["peer_id"]), ready["addresses"][0].as_str().unwrap_or_default().into());
        self.process = Some(process);
    }

    pub fn signal(&mut self, signal: Signal) -> std::process::ExitStatus {
        let mut process = self.process.take().unwrap();
        kill_process(Pid::from_child(&process.child), signal).unwrap();
        eventually("the daemon's exit", || process.child.try_wait().unwrap().is_some());
        process.child.wait().unwrap()
    }

    pub fn stop(&mut self) {
        assert!(self.signal(Signal::TERM).success());
    }

    pub fn kill(&mut self) {
        self.process.take().unwrap();
    }

    pub fn restart(&mut self) {
        self.stop();
        self.start();
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.process.as_ref().unwrap().child)
    }

    /// A field of its `/proc` status, such as `VmHWM`, in MiB.
    pub fn memory(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        status
            .split(&format!("{field}:"))
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
            >> 10
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }

    pub fn configure(&self, config: impl AsRef<[u8]>) {
        fs::create_dir_all(&self.home).unwrap();
        fs::write(self.home.join("config.toml"), config).unwrap();
    }

    /// Writes a file beside the home, and returns its path.
    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let path = self.directory.path().join(name);
        fs::write(&path, contents).unwrap();
        path.display().to_string()
    }

    pub fn command(&self, args: &[impl AsRef<OsStr>]) -> Command {
        let mut command = Command::new(&self.client);
        command.env("TINE_HOME", &self.home).args(args);
        command
    }

    pub fn run(&self, args: &[&str], stdin: impl AsRef<[u8]>) -> Output {
        finish(&mut self.command(args), stdin.as_ref())
    }

    #[track_caller]
    pub fn ok(&self, args: &[&str]) -> String {
        success(self.run(args, ""))
    }

    #[track_caller]
    pub fn fails(&self, args: &[&str]) -> String {
        failure(self.run(args, ""))
    }

    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.ok(&[args, &["--json"]].concat())).unwrap()
    }

    /// Makes a feed, and returns its id and link.
    pub fn create(&self, name: &str) -> (String, String) {
        let created = self.json(&["create", name]);
        (string(&created["id"]), string(&created["link"]))
    }

    #[track_caller]
    pub fn append(&self, feed: &str, lines: impl AsRef<[u8]>) {
        success(self.run(&["append", feed, "--lines", "-"], lines));
    }

    #[track_caller]
    pub fn sync_to(&self, feed: &str, length: u64) {
        self.ok(&["sync", feed, "--length", &length.to_string(), "--timeout", "60"]);
    }

    pub fn connect(&self, other: &Self) {
        self.ok(&["connect", &other.address]);
    }

    /// A network link to this daemon, with a round trip in milliseconds.
    pub fn behind(&self, kbit_per_second: u64, round_trip: u64) -> Link {
        Link::new(&self.address, Profile { kbit_per_second, round_trip: Duration::from_millis(round_trip) })
            .unwrap()
    }

    pub fn link(&self, feed: &str) -> String {
        self.ok(&["link", feed]).trim().into()
    }

    pub fn feed(&self, id: &str) -> Value {
        let feeds = self.json(&["feeds", "--all"]);
        feeds.as_array().unwrap().iter().find(|feed| feed["id"] == id).cloned().unwrap_or_default()
    }

    #[track_caller]
    pub fn await_state(&self, id: &str, state: &str) {
        eventually(state, || self.feed(id)["state"] == state);
    }

    /// A second device that writes the same feed from scratch, as a cheating author's would.
    pub fn double(&self, feed: &str) -> Self {
        let double = Self::new();
        success(double.run(&["key", "import", "-"], self.ok(&["key", "export", feed])));
        double.ok(&["unlock", feed, "--force"]);
        double
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- log of {}\n{}", self.id, self.log());
        }
    }
}

/// An entry in JSON, without the time at which it was received. It must have one.
#[track_caller]
pub fn untimed(mut entry: Value) -> Value {
    assert!(entry.as_object_mut().unwrap().remove("received").is_some(), "{entry}");
    entry
}

#[track_caller]
pub fn string(value: &Value) -> String {
    value.as_str().unwrap().into()
}

/// Lines that all have one size.
pub fn lines_of(size: usize, count: usize) -> String {
    (0..count).map(|index| format!("{index}{}\n", "x".repeat(size - index.to_string().len()))).collect()
}

pub fn numbered(prefix: &str, range: std::ops::Range<u64>) -> String {
    range.map(|index| format!("{prefix} {index}\n")).collect()
}

pub fn metric(daemon: &Daemon, name: &str) -> f64 {
    let mut curl = Command::new("curl");
    let page = success(finish(
        curl.arg("--unix-socket").arg(daemon.home.join("admin.sock")).arg("http://tine/metrics"),
        b"",
    ));
    page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok()).unwrap()
}

/// Runs a command on a terminal, types `answer`, and gives all that the terminal showed.
pub fn on_a_terminal(daemon: &Daemon, arguments: &str, answer: &str) -> Output {
    let mut script = Command::new("script");
    script.args(["-qec", &format!("{TINE} {arguments}"), "/dev/null"]).env("TINE_HOME", &daemon.home);
    finish(&mut script, answer.as_bytes())
}

pub fn add_to(path: &str, text: impl AsRef<[u8]>) {
    File::options().create(true).append(true).open(path).unwrap().write_all(text.as_ref()).unwrap();
}

/// Runs a command, and also gives the most memory that it took, in MB.
pub fn with_peak_memory(daemon: &Daemon, args: &[&str]) -> (Output, u64) {
    const MEASURE: &str = "import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 // 10**6)
sys.exit(status)";
    let mut python = Command::new("python3");
    let output = finish(python.args(["-c", MEASURE, TINE]).args(args).env("TINE_HOME", &daemon.home), b"");
    let megabytes = text(&output.stdout).trim().parse().unwrap();
    (output, megabytes)
}
