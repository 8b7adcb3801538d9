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

// Gives the response, or throws the server's message with the response's `status` and JSON `reply`.
async function send(path, { method = "GET", headers = {}, body, signal } = {}) {
  const response = await fetch(path, {
    method,
    headers: token ? { ...headers, Authorization: `Bearer ${token}` } : headers,
    body,
    signal,
    cache: "no-store",
  });
  if (response.ok) return response;
  const reply = await response.text().then(parseExactly).catch(() => null);
  const error = new Error(reply?.error?.message ?? `status ${response.status}`);
  throw Object.assign(error, { status: response.status, reply });
}

// For a request that the server answers at once. Gives the reply's text.
async function call(path, method = "GET", body = undefined) {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  return (await send(path, { method, body: JSON.stringify(body), signal })).text();
}

async function transact(body, signal) {
  return parseExactly(await (await send("v1/txn", { method: "POST", body, signal })).text());
}

const read = async (ops, signal) => (await transact(JSON.stringify({ ops, read_only: true }), signal)).results;

// Makes an action that shows its failure in the element `errorId`. The action gets a signal before
// its arguments, which aborts when it is started again, so that a late reply never replaces a newer one.
function action(errorId, work) {
  let controller = null;
  return async (...values) => {
    controller?.abort();
    const { signal } = (controller = new AbortController());
    byId(errorId).textContent = "";
    try {
      await work(signal, ...values);
    } catch (error) {
      if (!signal.aborted) byId(errorId).textContent = error.message;
    }
  };
}
