//! Progress on standard error. indicatif draws nothing unless that is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar of `total` keys, or a counter if that is unknown. Dropping it clears it.
pub fn keys(verb: &'static str, total: Option<usize>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => {
            (ProgressBar::new(total as u64), "{msg} {wide_bar} {human_pos}/{human_len} keys, {eta}")
        }
        None => (ProgressBar::new_spinner(), "{msg} {spinner} {human_pos} keys"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are well formed");
    bar.with_style(style).with_message(verb).with_finish(ProgressFinish::AndClear)
}
