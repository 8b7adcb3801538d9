// Runs a function of the chosen module, for real or dry, and shows what came of it.

const SHOWN_WRITES = 200;
const SHOWN_VALUE_LENGTH = 2000;
const SHOWN_RESULT_LENGTH = 200_000;

// Set while a function runs.
let stopRun = null;

const part = (id, title, content) => html("div", { id }, html("h3", {}, title), content);
const textPart = (id, title, text) => part(id, title, html("pre", {}, cut(text, SHOWN_RESULT_LENGTH)));
const outputParts = (reply) => (reply?.output ? [textPart("output", "Output", reply.output.join("\n"))] : []);

function writesPart(writes) {
  const rows = writes.slice(0, SHOWN_WRITES).map(({ key, value }) => {
    const cell =
      value === null
        ? html("td", { class: "bad" }, "deleted")
        : html("td", {}, cut(JSON.stringify(value), SHOWN_VALUE_LENGTH));
    return html("tr", {}, html("td", {}, formatName(key)), cell);
  });
  const rest = rows.length < writes.length ? `; the first ${rows.length} are shown` : "";
  const title = `Would write ${writes.length.toLocaleString("en")} ${writes.length === 1 ? "key" : "keys"}${rest}`;
  return part("writes", title, html("div", { class: "scroll" }, html("table", {}, ...rows)));
}

function showOutcome(tone, status, parts, traceback = []) {
  Object.assign(byId("run-status"), { className: tone, textContent: status });
  byId("outcome").replaceChildren(...parts);
  blame(traceback);
}

function showSuccess(reply, tookMs) {
  const { results, version, stats, writes } = reply;
  const work = `${formatMs(tookMs)}, ${counted(stats.attempts, "attempt")}, ${counted(stats.futures, "future")}`;
  const status = writes ? "Dry run: nothing was committed" : `Committed at version ${JSON.stringify(version)}`;
  const parts = [textPart("result", "Result", formatJson(results[0])), ...outputParts(reply)];
  showOutcome("good", `${status} (${work}).`, writes ? [...parts, writesPart(writes)] : parts);
}

function showFailure(failure, isDry) {
  const error = failure.reply?.error;
  if (!error) {
    const cause = failure.name === "AbortError" ? "Stopped." : `No answer (${failure.message}).`;
    return showOutcome("bad", isDry ? cause : `${cause} The call may have committed before that.`, []);
  }
  const parts = [textPart("failure", "Error", error.message)];
  if ("value" in error) parts.push(textPart("aborted-with", "Value", formatJson(error.value)));
  if (error.traceback) parts.push(textPart("traceback", "Traceback", error.traceback.join("\n")));
  const effect = error.code === "outcome_unknown" ? "it may still commit" : "nothing was written";
  showOutcome("bad", `Failed with ${error.code}; ${effect}.`, [...parts, ...outputParts(failure.reply)], error.traceback);
}

function setRunning(stop) {
  stopRun = stop;
  byId("run").disabled = byId("dry-run").disabled = Boolean(stop);
  byId("stop").hidden = !stop;
}

async function runFunction(isDry) {
  const args = `[${byId("arguments").value}]`;
  try {
    checkJson(args, "The arguments are not JSON values with commas between them.");
  } catch (error) {
    return showOutcome("bad", error.message, []);
  }
  const op = `{"op": "call", "function": ${JSON.stringify(byId("function").value)}, "args": ${args}}`;
  // The server cancels a transaction whose client hangs up.
  const [controller, started] = [new AbortController(), performance.now()];
  setRunning(() => controller.abort());
  showOutcome("note", "Running…", []);
  try {
    const reply = await transact(`{"dry_run": ${isDry}, "ops": [${op}]}`, controller.signal);
    showSuccess(reply, performance.now() - started);
  } catch (failure) {
    showFailure(failure, isDry);
  } finally {
    setRunning(null);
  }
}

// Enter makes a dry run, so that a slip of the hand commits nothing.
byId("runner").onsubmit = (event) => {
  event.preventDefault();
  runFunction(true);
};
byId("run").onclick = () => runFunction(false);
byId("stop").onclick = () => stopRun();
