// The row of live figures, each worked out from two readings of /metrics.

const HISTORY_LENGTH = 60;
// Percentiles over one second would jump about, so they span this many readings.
const LATENCY_READINGS = 5;
// A figure turns red at this share of its limit.
const NEARLY_FULL = 0.9;

const FIGURES = [
  {
    id: "commits",
    title: "Commits a second",
    value: (span) => span.rate("commits_total"),
    note: (span) => `${formatCount(span.level("commits_total"))} in all`,
  },
  {
    id: "conflicts",
    title: "Conflicts a second",
    value: (span) => span.rate("conflicts_total"),
    note: (span) => `${formatCount(span.level("conflicts_total"))} in all`,
  },
  {
    id: "reruns",
    title: "Reruns a second",
    value: (span) => span.rate("future_reruns_total"),
    note: (span) => `beside ${counted(span.rate("futures_total"), "fork")}`,
  },
  {
    id: "latency",
    title: "Latency, p99",
    format: formatSeconds,
    value: (span) => span.latency(0.99),
    note: (span) => `p50 ${formatSeconds(span.latency(0.5))}, p90 ${formatSeconds(span.latency(0.9))}`,
  },
  {
    id: "keys",
    title: "Keys",
    value: (span) => span.level("keys"),
    note: (span) => counted(span.level("old_versions"), "old version"),
  },
  {
    id: "memory",
    title: "Memory",
    format: formatBytes,
    value: (span) => span.level("memory_used_bytes") ?? span.level("resident_memory_bytes"),
    limit: (span) => span.level("memory_limit_bytes"),
    note: (span) => `of ${formatBytes(span.level("memory_limit_bytes"))} allowed`,
    hint: (span) => `The process holds ${formatBytes(span.level("resident_memory_bytes"))}. Writes fail at the limit.`,
  },
].map((figure) => {
  const parts = {
    value: html("p", { class: "value" }, "–"),
    note: html("p", { class: "note" }),
    ...(figure.limit && { gauge: html("div", { class: "gauge" }, html("div")) }),
    chart: svg("svg", {
      viewBox: `0 0 ${HISTORY_LENGTH - 1} 1`,
      preserveAspectRatio: "none",
      "aria-hidden": true,
    }),
  };
  const title = html("h2", {}, figure.title);
  const attributes = { id: figure.id, class: "card figure" };
  byId("figures").append(html("div", attributes, title, ...Object.values(parts)));
  return { format: formatCount, ...figure, parts, history: [] };
});

function parseReading(text) {
  const reading = { seconds: performance.now() / 1000, values: new Map(), buckets: new Map() };
  for (const [, name, labels, value] of text.matchAll(/^tinedb_(\w+)(\{.*\})? (\S+)$/gm)) {
    if (!labels) reading.values.set(name, Number(value));
    // This page's own requests are among the "other" ones.
    if (name === "request_duration_seconds_bucket" && !labels.includes('"other"')) {
      const bound = Number(labels.match(/le="(.*?)"/)[1].replace("Inf", "Infinity"));
      reading.buckets.set(bound, (reading.buckets.get(bound) ?? 0) + Number(value));
    }
  }
  return reading;
}

// Interpolates within the bucket, as Prometheus does.
function percentile(earlier, later, share) {
  const countUpTo = (bound) => later.buckets.get(bound) - earlier.buckets.get(bound);
  const rank = share * countUpTo(Infinity);
  if (!(rank > 0)) return NaN;
  let [lowBound, lowCount] = [0, 0];
  for (const bound of [...later.buckets.keys()].filter(Number.isFinite).sort((a, b) => a - b)) {
    const count = countUpTo(bound);
    if (count >= rank) return lowBound + ((bound - lowBound) * (rank - lowCount)) / (count - lowCount);
    [lowBound, lowCount] = [bound, count];
  }
  return lowBound;
}

function drawHistory(chart, history) {
  const values = history.map((value) => value || 0);
  const [top, start] = [Math.max(...values) || 1, HISTORY_LENGTH - values.length];
  const points = values.map((value, index) => `${start + index},${1 - value / top}`).join(" ");
  chart.replaceChildren(
    svg("polygon", { points: `${start},1 ${points} ${HISTORY_LENGTH - 1},1` }),
    svg("polyline", { points }),
  );
}

let readings = [];

function showFigures(text) {
  const now = parseReading(text);
  const commits = (reading) => reading?.values.get("commits_total");
  const hasRestarted = commits(now) < commits(readings.at(-1));
  readings = hasRestarted ? [now] : [...readings.slice(-LATENCY_READINGS), now];
  const previous = readings.at(-2) ?? now;
  const span = {
    level: (name) => now.values.get(name),
    rate: (name) => (now.values.get(name) - previous.values.get(name)) / (now.seconds - previous.seconds),
    latency: (share) => percentile(readings[0], now, share),
  };
  for (const figure of FIGURES) {
    const value = figure.value(span);
    figure.parts.value.textContent = figure.format(value);
    figure.parts.note.textContent = figure.note(span);
    if (previous !== now) figure.history = [...figure.history, value].slice(-HISTORY_LENGTH);
    drawHistory(figure.parts.chart, figure.history);
    if (figure.hint) byId(figure.id).title = figure.hint(span);
    if (figure.limit) {
      const share = value / figure.limit(span);
      figure.parts.gauge.firstChild.style.width = `${Math.min(share, 1) * 100}%`;
      byId(figure.id).classList.toggle("full", share >= NEARLY_FULL);
    }
  }
  byId("volatile").hidden = span.level("persistent") !== 0;
}
