// One key's value and deadline. A save or a delete applies only if the value is still the one shown.

// The key in the editor, with the `text` and `etag` that were read. A new key has no `key` yet.
let opened = null;

const keyPath = (key) => `v1/kv/${encodeURIComponent(key)}`;
// A browser takes these two out of any URL, so they go through a transaction instead.
const isDots = (key) => key === "." || key === "..";

async function readKey(key, signal) {
  if (isDots(key)) {
    const [value] = await read([{ op: "get", key }], signal);
    if (value === null) throw new Error("This key no longer exists.");
    return { key, text: JSON.stringify(value) };
  }
  const response = await send(keyPath(key), { signal });
  // A proxy that compresses the reply marks its ETag as weak.
  return { key, text: await response.text(), etag: response.headers.get("ETag").replace(/^W\//, "") };
}

// Stores the JSON `text` under the key that was read as `before`, or with null deletes the key.
function writeKey(before, text) {
  const { key, etag } = before;
  if (isDots(key)) {
    const op = (name, rest = "") => `{"op": "${name}", "key": "${key}"${rest}}`;
    const write = text === null ? op("delete") : op("put", `, "value": ${text}, "keep_expiry": true`);
    return transact(`{"ops": [${op("check", `, "equals": ${before.text ?? null}`)}, ${write}]}`);
  }
  const headers = etag ? { "If-Match": etag } : { "If-None-Match": "*" };
  if (text === null) return send(keyPath(key), { method: "DELETE", headers });
  return send(keyPath(key) + (etag ? "?keep_expiry=true" : ""), { method: "PUT", headers, body: text });
}

function describeDeadline(deadlineMs) {
  if (deadlineMs === null) return "no deadline";
  return `expires ${new Date(deadlineMs).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "long" })}`;
}

function showEditor(state, status = "") {
  opened = state;
  const isNew = state?.key === undefined;
  byId("editor").hidden = !state;
  byId("no-key").hidden = Boolean(state);
  byId("new-key-name").hidden = !isNew;
  for (const id of ["deadline", "reload", "delete"]) byId(id).hidden = isNew;
  byId("key-name").textContent = isNew ? "A new key" : formatName(state.key);
  byId("value").value = isNew ? "" : formatJson(parseExactly(state.text));
  byId("key-status").textContent = status;
  markChosen("key-list", state?.key);
}

async function loadKey(signal, key, status) {
  const [state, [deadlineMs]] = await Promise.all([readKey(key, signal), read([{ op: "expiry", key }], signal)]);
  byId("deadline").textContent = describeDeadline(deadlineMs);
  showEditor(state, status);
}

async function changeKey(signal, text) {
  const isNew = opened.key === undefined;
  const before = isNew ? { key: byId("new-key-name").value } : opened;
  byId("key-status").textContent = "";
  if (text !== null) checkJson(text, "The value is not JSON; a string needs double quotes.");
  byId("save").disabled = byId("delete").disabled = true;
  try {
    await writeKey(before, text);
  } catch (error) {
    if (!error.status) throw new Error("The server did not answer, so the change may or may not have been made.");
    if (!["precondition_failed", "check_failed"].includes(error.reply?.error?.code)) throw error;
    const cause = isNew ? "This key exists already" : "The key has changed since it was read";
    throw new Error(`${cause}, so nothing was written.${isNew ? "" : " Reload shows its value now."}`);
  } finally {
    byId("save").disabled = byId("delete").disabled = false;
  }
  listKeys();
  signal.throwIfAborted();
  if (text === null) showEditor(null);
  else await loadKey(signal, before.key, "Saved.");
}

// One action for all of them, so that each supersedes the one before.
const edit = action("key-error", (signal, work, ...values) => work(signal, ...values));
const openKey = (key) => edit(loadKey, key);

byId("reload").onclick = () => openKey(opened.key);
byId("delete").onclick = () => {
  if (confirm(`Delete ${cut(formatName(opened.key), 200)}?`)) edit(changeKey, null);
};
byId("editor").onsubmit = (event) => {
  event.preventDefault();
  edit(changeKey, byId("value").value);
};
byId("new-key").onclick = () =>
  edit(() => {
    showEditor({});
    byId("new-key-name").value = byId("prefix").value;
    byId("new-key-name").focus();
  });
