// The oldest long transactions, each with a button that cancels it.

const MAX_ROWS = 100;

// A row lives as long as its transaction, so a click or the focus never passes to another one.
const rowsById = new Map();

function makeRow({ id, procedure }) {
  const button = html("button", { "aria-label": `Cancel ${procedure}` }, "Cancel");
  button.onclick = async () => {
    const failure = await call(`v1/running/${id}/cancel`, "POST").then(() => null, (error) => error);
    byId("running-error").textContent = failure?.message ?? "";
  };
  const cells = [html("td", { title: procedure }, procedure), html("td"), html("td"), html("td")];
  return html("tr", {}, ...cells, html("td", {}, button));
}

function showRunning(text) {
  const { transactions } = JSON.parse(text);
  const shown = transactions.slice(0, MAX_ROWS);
  for (const [id, row] of rowsById) {
    if (shown.some((txn) => txn.id === id)) continue;
    row.remove();
    rowsById.delete(id);
  }
  for (const txn of shown) {
    if (!rowsById.has(txn.id)) rowsById.set(txn.id, byId("running").appendChild(makeRow(txn)));
    const row = rowsById.get(txn.id);
    row.className = row.cells[1].textContent = txn.state;
    row.cells[2].textContent = txn.age_ms > 0 ? formatSeconds(txn.age_ms / 1000) : "0 ms";
    row.cells[3].textContent = formatCount(txn.futures);
  }
  const count = (state) => transactions.filter((txn) => txn.state === state).length;
  const waiting = count("waiting") ? `, ${count("waiting")} waiting` : "";
  const hidden = transactions.length - shown.length;
  byId("running-count").textContent = `${count("running")} running, ${count("queued")} queued${waiting}`;
  byId("running-note").textContent = shown.length
    ? (hidden ? `and ${hidden} younger` : "")
    : "None. A transaction is long once it forks, sleeps or runs for more than a moment.";
}
