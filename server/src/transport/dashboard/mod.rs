//! The page at `/`. It uses only the public routes, so it can do no more than its token allows.

use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};

const PAGE: &str = concat!(
    include_str!("page.html"),
    "<style>\n",
    include_str!("page.css"),
    "</style>\n<script type=\"module\">\n",
    include_str!("elements.js"),
    include_str!("json.js"),
    include_str!("requests.js"),
    include_str!("sign_in.js"),
    include_str!("figures.js"),
    include_str!("tuning.js"),
    include_str!("running.js"),
    include_str!("calls.js"),
    include_str!("cluster.js"),
    include_str!("keys.js"),
    include_str!("editor.js"),
    include_str!("modules.js"),
    include_str!("runner.js"),
    include_str!("views.js"),
    include_str!("polling.js"),
    "</script>\n",
);

/// The page is a constant, so its inline code is ours. Trusted types stop that code from ever
/// turning a string into markup, and no other site may frame its buttons.
const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; \
    img-src data:; connect-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(crate) fn page() -> Response {
    let headers = [
        (CONTENT_TYPE, "text/html; charset=utf-8"),
        (CONTENT_SECURITY_POLICY, POLICY),
        (CACHE_CONTROL, "no-cache"),
    ];
    (headers, PAGE).into_response()
}
