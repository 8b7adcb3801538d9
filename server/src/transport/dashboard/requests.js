// Calling the server, with the bearer token that this tab was given.

const PATIENCE_MS = 5000;
const TOKEN_ITEM = "tinedb-token";

// A browser that blocks storage throws at any touch of it. The token then lasts until a reload.
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

let token = withStorage((storage) => storage.getItem(TOKEN_ITEM));

function setToken(text) {
  token = text;
  withStorage((storage) => (text ? storage.setItem(TOKEN_ITEM, text) : storage.removeItem(TOKEN_ITEM)));
}

// Gives the reply's text, or throws the server's message with the reply's `status`.
async function call(path, method = "GET", body = undefined) {
  const reply = await fetch(path, {
    method,
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(PATIENCE_MS),
    cache: "no-store",
  });
  if (reply.ok) return reply.text();
  const failure = await reply.json().catch(() => null);
  const error = new Error(failure?.error?.message ?? `status ${reply.status}`);
  throw Object.assign(error, { status: reply.status });
}
