// The list of keys under a prefix, a page at a time.

const PAGE_KEYS = 50;
const PREVIEW_LENGTH = 120;
// A page whose values are larger than this is listed without them.
const PREVIEWED_BYTES = 2 << 20;

// The first key of each page up to the one shown, and of the page after it.
let pageStarts = [""];
let nextStart = null;

async function fetchPage(range, signal) {
  const path = `v1/kv?${new URLSearchParams({ ...range, limit: PAGE_KEYS })}`;
  let response = await send(path, { signal });
  if (response.headers.get("Content-Length") > PREVIEWED_BYTES) {
    await response.body.cancel();
    response = await send(`${path}&keys_only=true`, { signal });
  }
  return parseExactly(await response.text());
}

const listKeys = action("keys-error", async (signal, starts = pageStarts) => {
  const prefix = byId("prefix").value;
  const { items, next } = await fetchPage({ prefix, start: starts.at(-1) }, signal);
  const preview = (value) => cut(JSON.stringify(value) ?? "", PREVIEW_LENGTH);
  byId("key-list").replaceChildren(...items.map(({ key, value }) => listEntry(key, preview(value), openKey)));
  if (starts !== pageStarts) byId("key-list").scrollTop = 0;
  markChosen("key-list", opened?.key);
  [pageStarts, nextStart] = [starts, next];
  byId("previous-keys").disabled = starts.length === 1;
  byId("next-keys").disabled = next === null;
  const none = prefix ? "No key has this prefix." : "There are no keys yet.";
  const isOnePage = starts.length === 1 && next === null;
  const count = counted(items.length, "key");
  byId("keys-note").textContent = !isOnePage ? `Page ${starts.length}, ${count}` : items.length ? count : none;
});

byId("prefix").oninput = () => listKeys([""]);
byId("previous-keys").onclick = () => listKeys(pageStarts.slice(0, -1));
byId("next-keys").onclick = () => listKeys([...pageStarts, nextStart]);
byId("search").onsubmit = (event) => {
  event.preventDefault();
  listKeys();
};
