//! The progress bar of a transfer. It shows only on a terminal.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar for a transfer of `size` bytes. If the size is unknown, only the bytes so far and the rate are shown.
pub fn progress_bar(size: Option<u64>) -> Result<ProgressBar> {
    let size = size.filter(|&size| size > 0);
    let template = if size.is_some() {
        "{bar:30} {bytes} of {total_bytes}, {bytes_per_sec}"
    } else {
        "{bytes}, {bytes_per_sec}"
    };
    let bar = ProgressBar::new(size.unwrap_or(0)).with_style(ProgressStyle::with_template(template)?);
    Ok(bar.with_finish(ProgressFinish::AndClear))
}
