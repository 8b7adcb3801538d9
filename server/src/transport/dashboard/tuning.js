// The (t, c) plane in log coordinates, and the control for auto or fixed.

const PLOT = { left: 58, right: 500, top: 20, bottom: 286 };

function axisTicks(workers) {
  const ticks = [];
  for (let count = 1; count * 1.3 < workers; count *= 2) ticks.push(count);
  return [...ticks, workers];
}

// Each measured setting once, with its mean throughput; the highest last, so that it lies on top.
function meanSamples(samples) {
  const groups = Map.groupBy(samples, (sample) => `${sample.top_level},${sample.futures_per_txn}`);
  const means = [...groups.values()].map((group) => ({
    ...group[0],
    count: group.length,
    throughput: group.reduce((sum, sample) => sum + sample.throughput, 0) / group.length,
  }));
  return means.sort((a, b) => a.throughput - b.throughput);
}

function drawPlane({ workers, samples, top_level, futures_per_txn }) {
  const along = (count) => Math.log(count) / Math.log(Math.max(workers, 2));
  const x = (t) => PLOT.left + along(t) * (PLOT.right - PLOT.left);
  const y = (c) => PLOT.bottom - along(c) * (PLOT.bottom - PLOT.top);
  const allowed = `${x(1)},${y(1)} ${x(workers)},${y(1)} ${x(1)},${y(workers)}`;
  const shapes = [
    svg("polygon", { class: "allowed", points: allowed }),
    svg("text", { x: (PLOT.left + PLOT.right) / 2, y: 330 }, "t: long transactions at once"),
    svg("text", { transform: "translate(10 153) rotate(-90)" }, "c: workers for each"),
  ];
  for (const tick of axisTicks(workers)) {
    shapes.push(
      svg("line", { class: "grid", x1: x(tick), y1: y(1), x2: x(tick), y2: y(workers / tick) }),
      svg("line", { class: "grid", x1: x(1), y1: y(tick), x2: x(workers / tick), y2: y(tick) }),
      svg("text", { x: x(tick), y: PLOT.bottom + 24 }, tick),
      svg("text", { x: PLOT.left - 27, y: y(tick) }, tick),
    );
  }

  const dot = (cx, cy, share, ...children) => {
    const look = { r: 3 + 7 * share, "fill-opacity": 0.3 + 0.7 * share ** 2 };
    return svg("circle", { class: "sample", cx, cy, ...look }, ...children);
  };
  const ring = (cx, cy, r) => svg("circle", { class: "choice", cx, cy, r });
  const legend = (row, text) => svg("text", { class: "legend", x: 366, y: 24 + 26 * row }, text);
  shapes.push(ring(348, 24, 8), legend(0, "the setting now"));

  const means = meanSamples(samples);
  const highest = means.at(-1)?.throughput;
  for (const { top_level: t, futures_per_txn: c, throughput, count } of means) {
    const caption = `(${t}, ${c}): ${formatCount(throughput)} a second, ${counted(count, "sample")}`;
    shapes.push(dot(x(t), y(c), throughput / highest || 0, svg("title", {}, caption)));
  }
  if (highest > 0) {
    for (const [row, share] of [[1, 1], [2, 0.25]]) {
      const text = `${formatCount(highest * share)} commits a second`;
      shapes.push(dot(348, 24 + 26 * row, share), legend(row, text));
    }
  }
  byId("plane").replaceChildren(...shapes, ring(x(top_level), y(futures_per_txn), 14));
}

let shownTuning = "";
let isEditing = false;

function showTuning(text) {
  // Drawing the same again would close a tooltip that is being read.
  if (text === shownTuning) return;
  shownTuning = text;
  const tuning = JSON.parse(text);
  const { mode, phase, workers, top_level: t, futures_per_txn: c } = tuning;
  byId("phase").textContent = mode === "fixed" ? "fixed" : phase;
  byId("choice").textContent =
    mode === "auto" && phase === "idle"
      ? `The load is too light to tune for, so long transactions share ${counted(workers, "worker")}.`
      : `${counted(t, "long transaction")} at once, each on up to ${c} of ${counted(workers, "worker")}.`;
  for (const id of ["auto", "fixed"]) byId(id).setAttribute("aria-pressed", mode === id);
  for (const [id, value] of [["top-level", t], ["futures-per-txn", c]]) {
    byId(id).max = workers;
    if (!isEditing) byId(id).value = value;
  }
  drawPlane(tuning);
}

async function setTuning(setting) {
  try {
    const text = await call("v1/tuning", "PUT", setting);
    [isEditing, shownTuning] = [false, ""];
    byId("control-error").textContent = "";
    showTuning(text);
  } catch (error) {
    byId("control-error").textContent = error.message;
  }
}

for (const input of byId("control").querySelectorAll("input")) {
  input.onfocus = input.oninput = () => (isEditing = true);
}
byId("auto").onclick = () => setTuning({ mode: "auto" });
byId("control").onsubmit = (event) => {
  event.preventDefault();
  const [t, c] = ["top-level", "futures-per-txn"].map((id) => Number(byId(id).value));
  setTuning({ mode: "fixed", top_level: t, futures_per_txn: c });
};
