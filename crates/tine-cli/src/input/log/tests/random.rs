//! Random rotations, from a seed. `TINE_LOG_SEEDS` sets how many are played.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::*;

/// The name of a rotated file, from how many rotations came before it and how many after.
const NAMINGS: [fn(usize, usize) -> String; 6] = [
    |_, later| format!(".{}", later + 1),
    |earlier, _| format!(".{}", earlier + 1),
    |earlier, _| format!("-202601{:02}", earlier + 1),
    |_, later| format!("app.{}.log", later + 1),
    |earlier, _| format!("app-2026-01-{:02}.log", earlier + 1),
    |earlier, _| format!("app-{:02}-01-2026.log", earlier + 1),
];

/// A program that logs, and the rule that rotates its log.
struct Story {
    case: Case,
    random: Xoshiro256PlusPlus,
    naming: fn(usize, usize) -> String,
    truncates: bool,
    /// The lines with which each file starts.
    header: &'static str,
    /// How many of the newest rotated files stay uncompressed, and how many are kept at all.
    uncompressed: usize,
    kept: usize,
    rotations: usize,
    /// Whether the log has been rotated since it was last read to its end.
    is_behind: bool,
    written: Vec<String>,
    shipped: Vec<String>,
}

impl Story {
    fn write(&mut self, name: &str) {
        let count = [1, 2, 500][self.random.random_range(0..3)];
        let lines = (self.written.len()..).take(count).map(|number| format!("line number {number}"));
        let lines: Vec<String> = lines.collect();
        self.case.write(name, &(lines.join("\n") + "\n"));
        self.written.extend(lines);
    }

    fn rotate(&mut self) {
        let (case, naming) = (&self.case, self.naming);
        case.write("", "");
        for earlier in 0..self.rotations {
            let later = self.rotations - earlier;
            for ending in ["", ".gz"] {
                let (old, new) = (naming(earlier, later - 1) + ending, naming(earlier, later) + ending);
                _ = fs::rename(case.path(&old), case.path(&new));
                if later >= self.kept {
                    _ = fs::remove_file(case.path(&new));
                }
            }
        }
        let newest = naming(self.rotations, 0);
        if self.truncates {
            case.copy_and_truncate(&newest)
        } else {
            case.rename("", &newest)
        }
        if let Some(earlier) = self.rotations.checked_sub(self.uncompressed)
            && self.uncompressed < self.kept
        {
            case.compress(&naming(earlier, self.uncompressed));
        }
        if !self.header.is_empty() {
            case.write("", self.header);
        }
        self.rotations += 1;
        // A reader that watches the log looks at it between any two rotations.
        if std::mem::replace(&mut self.is_behind, true) {
            self.case.log.caught_up_at = None;
        }
    }

    fn step(&mut self) {
        let action = self.random.random_range(0..10);
        match action {
            0..4 => self.write(""),
            4..6 => self.rotate(),
            6 => self.case.restart(),
            7 => self.shipped.extend(self.case.read(3).unwrap_or_default()),
            _ => {
                self.shipped.extend(self.case.lines());
                self.is_behind = false;
            }
        }
        // Shown if the test fails.
        println!(
            "action {action}: {} lines written, and the last shipped is {:?}",
            self.written.len(),
            self.shipped.last()
        );
    }
}

fn play(seed: u64) {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut story = Story {
        case: Case::running(),
        naming: NAMINGS[random.random_range(0..NAMINGS.len())],
        truncates: random.random(),
        header: ["", "", "time,status\n", "starting\nconfig loaded\n"][random.random_range(0..4)],
        uncompressed: [0, 1, usize::MAX][random.random_range(0..3)],
        kept: [1, 2, usize::MAX, usize::MAX][random.random_range(0..4)],
        rotations: 0,
        is_behind: false,
        written: Vec::new(),
        shipped: Vec::new(),
        random,
    };
    let Story { truncates, header, uncompressed, kept, .. } = story;
    println!(
        "seed {seed}: {}, truncates: {truncates}, {uncompressed} uncompressed, {kept} kept, header {header:?}",
        (story.naming)(0, 0)
    );
    story.case.write("", header);
    story.write("");
    story.shipped.extend(story.case.lines());
    for _ in 0..25 {
        story.step();
    }
    story.write("");
    story.case.restart();
    story.shipped.extend(story.case.lines());

    let Story { case, written, mut shipped, .. } = story;
    // Headers all look alike, so they are not counted, and may get a warning.
    shipped.retain(|line| !header.lines().any(|fixed| fixed == line));
    let (mut rest, warnings) = (written.iter(), case.warnings());
    let misplaced = shipped.iter().position(|line| !rest.any(|next| next == line));
    let around = misplaced.map(|at| &shipped[at - 1..=at]);
    assert!(around.is_none(), "seed {seed}: a line is doubled or out of order: {around:?}; {warnings}");
    if kept == usize::MAX {
        assert!(
            shipped == written && (warnings.is_empty() || !header.is_empty()),
            "seed {seed}: {} of {}; {warnings}",
            shipped.len(),
            written.len()
        );
    } else if header.is_empty() {
        // With a header, a file that is gone looks like one that was filled again with the same lines: a stated limit.
        assert!(shipped == written || !warnings.is_empty(), "seed {seed}: lines are lost in silence");
    }
}

#[test]
fn random_rotations_double_no_line_and_lose_one_only_with_its_file_and_a_warning() {
    let seeds = std::env::var("TINE_LOG_SEEDS").map_or(60, |count| count.parse().unwrap());
    let failures = (0..seeds).filter(|&seed| std::panic::catch_unwind(|| play(seed)).is_err());
    assert_eq!(failures.take(5).collect::<Vec<_>>(), [0; 0]);
}
