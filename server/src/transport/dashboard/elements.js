// Making elements and formatting numbers. Text only ever becomes text nodes.

const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS(byId("plane").namespaceURI, tag), attributes, children);

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const formatCount = (count) => (Number.isFinite(count) ? compact.format(count) : "–");
const counted = (count, noun) => `${formatCount(count)} ${noun}${count === 1 ? "" : "s"}`;

function formatScaled(value, step, units) {
  if (!Number.isFinite(value)) return "–";
  let unit = 0;
  for (; value >= 999.5 && unit < units.length - 1; unit++) value /= step;
  return `${Number(value.toPrecision(3))} ${units[unit]}`;
}

const formatSeconds = (seconds) => formatScaled(seconds * 1e6, 1000, ["µs", "ms", "s"]);
const formatBytes = (bytes) => formatScaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
const formatMs = (ms) => formatSeconds(ms / 1000);

const cut = (text, length) => (text.length > length ? `${text.slice(0, length)}…` : text);

// A name is quoted if it has characters that would not show.
const formatName = (name) => (/^\s|\s$|\p{Cc}/u.test(name) ? JSON.stringify(name) : name);

// Skips a text that is shown already, since drawing it again would end a selection or a tooltip.
function whenChanged(show) {
  let shown = null;
  return (text) => {
    if (text !== shown) show((shown = text));
  };
}

// A row of a `.list` that stands for `id`.
function listEntry(id, note, choose) {
  const name = html("span", { class: "code clip" }, formatName(id));
  const button = html("button", { "data-id": id }, name, html("span", { class: "code clip note" }, note));
  button.onclick = () => choose(id);
  return button;
}

function markChosen(list, id) {
  for (const entry of byId(list).children) entry.setAttribute("aria-current", entry.dataset.id === id);
}
