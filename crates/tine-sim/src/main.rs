//! Plays random stories with real [`tine::Node`]s on one thread, and checks them through the public API.
//!
//! ```text
//! tine-sim 0..5000           plays these seeds, and stops at the first that fails
//! tine-sim 7                 replays one seed, step by step; RUST_LOG adds the nodes' logs
//! tine-sim 0..5000 Order     heeds only the checks of one rule
//! ```

mod actions;
mod actor;
mod checks;
mod dice;
mod entropy;
mod machine;
mod model;
mod rules;
mod story;
mod world;

use std::{
    fmt,
    ops::Range,
    process::{Command, ExitCode},
    sync::Mutex,
    thread,
    time::Duration,
};

use tokio::time::Instant;
use tracing_subscriber::{
    EnvFilter,
    fmt::{format::Writer, time::FormatTime},
};

use crate::rules::Rule;

/// In real time. A run takes well under a second.
const LONGEST_RUN: Duration = Duration::from_secs(120);

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let only = match arguments.get(1).map(|name| Rule::named(name)) {
        Some(None) => return usage(),
        rule => rule.flatten(),
    };
    let Some(seeds) = arguments.first() else { return usage() };
    if let Ok(seed) = seeds.parse() {
        play(seed, only);
        return ExitCode::SUCCESS;
    }
    match seeds.split_once("..").map(|(start, end)| (start.parse(), end.parse())) {
        Some((Ok(start), Ok(end))) => play_all(start..end, &arguments[1..]),
        _ => usage(),
    }
}

fn usage() -> ExitCode {
    eprintln!("usage: tine-sim SEED|FIRST..END [RULE], where RULE is one of {:?}", Rule::ALL);
    ExitCode::from(2)
}

/// Plays one seed in this process, on a simulated clock. A broken rule, a panic or a hang ends the process.
fn play(seed: u64, only: Option<Rule>) {
    entropy::seed(seed);
    let default_hook = std::panic::take_hook();
    // Tokio would swallow the panic of a task.
    std::panic::set_hook(Box::new(move |panic| {
        default_hook(panic);
        std::process::exit(1);
    }));
    // The simulated clock stands still while any task is busy, so no timeout would end a loop that never waits.
    thread::spawn(|| {
        thread::sleep(LONGEST_RUN);
        eprintln!("{:?}: some task is busy without end", Rule::Claims);
        std::process::exit(1);
    });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    tokio::task::LocalSet::new().block_on(&runtime.expect("a runtime"), async {
        let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("off"));
        tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_ansi(false)
            .with_timer(StoryTime(Instant::now()))
            .init();
        story::play(seed, only).await;
    });
}

/// Stamps the nodes' logs as the story's own lines are.
struct StoryTime(Instant);

impl FormatTime for StoryTime {
    fn format_time(&self, line: &mut Writer<'_>) -> fmt::Result {
        write!(line, "{:9.3}", self.0.elapsed().as_secs_f64())
    }
}

/// Plays the seeds on all cores, and stops at the first failure unless `TINE_KEEP_GOING` is set. Each seed gets a
/// process, since Tokio and the standard library keep counters that would carry over.
fn play_all(seeds: Range<u64>, options: &[String]) -> ExitCode {
    let count = seeds.clone().count();
    let unplayed = Mutex::new(seeds);
    let failures = Mutex::new(Vec::new());
    let next_seed = || unplayed.lock().expect("no worker panics").next();
    let work = || {
        while let Some(seed) = next_seed() {
            if let Err(cause) = play_in_child_process(seed, options) {
                failures.lock().expect("no worker panics").push((seed, cause));
                if std::env::var_os("TINE_KEEP_GOING").is_none() {
                    *unplayed.lock().expect("no worker panics") = 0..0;
                }
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let mut failures = failures.into_inner().expect("no worker panics");
    failures.sort();
    for (seed, cause) in &failures {
        println!("seed {seed}: {cause}");
    }
    if let Some((seed, _)) = failures.first() {
        println!("replay it with: cargo run -p tine-sim {seed}");
        return ExitCode::FAILURE;
    }
    println!("{count} seeds passed");
    ExitCode::SUCCESS
}

/// Runs this program again for one seed. If that fails, the error has what it printed to stderr, on one line.
fn play_in_child_process(seed: u64, options: &[String]) -> Result<(), String> {
    let scratch = world::scratch_folder();
    let mut command = Command::new(std::env::current_exe().map_err(|error| error.to_string())?);
    command.arg(seed.to_string()).args(options).env(world::SCRATCH_VARIABLE, scratch.path());
    let output = command.output().map_err(|error| error.to_string())?;
    if output.status.success() {
        return Ok(());
    }
    Err(format!("{} ({})", String::from_utf8_lossy(&output.stderr).trim().replace('\n', " "), output.status))
}
