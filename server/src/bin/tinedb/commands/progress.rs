//! Progress on standard error. indicatif draws nothing unless that is a terminal, and dropping a
//! bar clears it.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar of `total` keys, or a counter if that is unknown.
pub fn keys(verb: &'static str, total: Option<u64>) -> ProgressBar {
    match total {
        Some(total) => styled(
            ProgressBar::new(total),
            verb,
            "{msg} {wide_bar} {human_pos}/{human_len} keys, {eta}",
        ),
        None => styled(ProgressBar::new_spinner(), verb, "{msg} {spinner} {human_pos} keys"),
    }
}

pub fn spinner(verb: &'static str) -> ProgressBar {
    let spinner = styled(ProgressBar::new_spinner(), verb, "{msg} {spinner}");
    spinner.enable_steady_tick(Duration::from_millis(100));
    spinner
}

fn styled(bar: ProgressBar, verb: &'static str, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are well formed");
    bar.with_style(style).with_message(verb).with_finish(ProgressFinish::AndClear)
}
