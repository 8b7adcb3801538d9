// The figures of each procedure, and the recent failed and slow calls.

const WAITS = {
  queue_ms: "a worker",
  reservation_ms: "a reservation",
  log_ms: "the log",
  change_ms: "a change",
  detached_ms: "a detached future",
};

const showProcedures = whenChanged((text) => {
  const procedures = JSON.parse(text).procedures.sort((a, b) => b.total_ms - a.total_ms);
  const rows = procedures.map(({ name, calls, errors, p50_ms, p99_ms, max_ms }) =>
    html(
      "tr",
      {},
      html("td", { title: name }, name),
      html("td", { title: calls }, formatCount(calls)),
      html("td", { title: errors, class: errors ? "bad" : "note" }, formatCount(errors)),
      ...[p50_ms, p99_ms, max_ms].map((ms) => html("td", {}, formatMs(ms))),
    ),
  );
  byId("procedures").replaceChildren(...rows);
  byId("procedures-note").textContent = rows.length ? "" : "No procedure has been called yet.";
});

function makeCall({ at_ms, request, procedure, duration_ms, waited, error }) {
  const waits = Object.entries(WAITS).map(([member, what]) => [waited[member], what]);
  const longestFirst = waits.filter(([ms]) => ms > 0).sort((a, b) => b[0] - a[0]);
  const [longestMs, longest] = longestFirst[0] ?? [0];
  const cause = longestMs > duration_ms / 2 ? `waited for ${longest}` : "running";
  const at = new Date(at_ms);
  const summary = html(
    "summary",
    {},
    html("span", { class: "note", title: at.toString() }, at.toLocaleTimeString("en-GB")),
    html("span", { class: "code clip" }, procedure ?? `(${request})`),
    html("span", { class: error ? "bad" : "note" }, error?.code ?? cause),
    html("span", {}, formatMs(duration_ms)),
  );
  const times = longestFirst.map(([ms, what]) => `${formatMs(ms)} for ${what}`);
  const parts = times.length ? [html("p", { class: "note" }, `Waited ${times.join(", ")}.`)] : [];
  if (error) parts.push(html("pre", {}, [error.message, ...(error.traceback ?? [])].join("\n  ")));
  if (!parts.length) parts.push(html("p", { class: "note" }, "No wait was recorded."));
  const call = html("details", {}, summary, html("div", { class: "stack" }, ...parts));
  call.ontoggle = () => call.open || drawRecent();
  return call;
}

let recent = { failed: [], slow: [] };
let shownList = "failed";

// The list stands still while a call in it is open.
function drawRecent() {
  for (const [list, label] of [["failed", "Failed"], ["slow", "Slow"]]) {
    byId(`show-${list}`).setAttribute("aria-pressed", list === shownList);
    byId(`show-${list}`).textContent = `${label} ${recent[list].length}`;
  }
  if (byId("recent").querySelector("[open]")) return;
  byId("recent").replaceChildren(...recent[shownList].map(makeCall));
  const none = shownList === "slow" ? `None has taken ${formatMs(recent.slow_ms)} or longer.` : "None has failed.";
  byId("recent-note").textContent = recent[shownList].length ? "" : none;
}

const showRecent = whenChanged((text) => {
  recent = JSON.parse(text);
  drawRecent();
});

for (const list of ["failed", "slow"]) {
  byId(`show-${list}`).onclick = () => {
    shownList = list;
    byId("recent").replaceChildren();
    drawRecent();
  };
}
