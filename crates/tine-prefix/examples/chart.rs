//! Prints an SVG chart of the largest positional certificate against the length of the log.

use tine_prefix::{Blake3, Engine, Error, Scheme, schemes};

const DOUBLINGS: u32 = 16;
const MOST_LABELS: usize = 100;
/// The left, top, width and height of the plot.
const PLOT: [f64; 4] = [60.0, 40.0, 520.0, 340.0];

/// Schemes with equal curves share one.
const CURVES: [(&str, &str, &str); 6] = [
    ("linear", "linear, full", "#555555"),
    ("skip-list", "skip-list", "#d55e00"),
    ("simple-antimonotone", "simple-antimonotone", "#cc79a7"),
    ("optimal-antimonotone", "optimal-antimonotone", "#e69f00"),
    ("hypercore", "the four trees, slls2", "#0072b2"),
    ("slls3", "slls3", "#009e73"),
];

fn x(length: u64) -> f64 {
    PLOT[0] + PLOT[2] * (length as f64).log2() / f64::from(DOUBLINGS)
}

fn y(labels: usize) -> f64 {
    PLOT[1] + PLOT[3] * (1.0 - labels.min(MOST_LABELS) as f64 / MOST_LABELS as f64)
}

fn text(x: f64, y: f64, anchor: &str, text: impl std::fmt::Display) {
    println!(r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}">{text}</text>"#);
}

/// A staircase, up to the edge of the plot.
fn staircase(scheme: impl Scheme) -> Result<String, Error> {
    let (engine, mut worst, mut path) = (Engine::new(scheme, Blake3), 0, format!("M{} {}", x(1), y(1)));
    for length in 1..=1 << DOUBLINGS {
        let size = engine.position_vertices(length)?.len();
        if size > worst {
            worst = size;
            path += &format!("H{:.1}V{:.1}", x(length), y(size));
        }
        if worst >= MOST_LABELS {
            return Ok(path);
        }
    }
    Ok(path + &format!("H{}", x(1 << DOUBLINGS)))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 780 430" font-family="sans-serif" font-size="13">"#
    );
    println!(r#"<rect width="780" height="430" fill="white"/>"#);
    text(PLOT[0], 24.0, "start", "Largest positional certificate, in labels");
    text(PLOT[0] + PLOT[2] / 2.0, 420.0, "middle", "Length of the log");
    for labels in (0..=MOST_LABELS).step_by(20) {
        println!(r##"<path d="M{} {}h{}" stroke="#dddddd"/>"##, PLOT[0], y(labels), PLOT[2]);
        text(PLOT[0] - 8.0, y(labels) + 4.0, "end", labels);
    }
    for length in (0..=DOUBLINGS).step_by(2).map(|power| 1u64 << power) {
        text(x(length), PLOT[1] + PLOT[3] + 18.0, "middle", length);
    }
    for (row, (name, legend, colour)) in (0u8..).zip(CURVES) {
        let path = staircase(schemes::named(name).ok_or("unknown scheme")?)?;
        let (left, middle) = (PLOT[0] + PLOT[2] + 16.0, PLOT[1] + 10.0 + 22.0 * f64::from(row));
        println!(r#"<path d="{path}M{left} {middle}h20" fill="none" stroke="{colour}" stroke-width="2"/>"#);
        text(left + 26.0, middle + 4.0, "start", legend);
    }
    println!("</svg>");
    Ok(())
}
