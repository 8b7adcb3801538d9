// Asks the server once a second, and says so when it does not answer.

const PERIOD_MS = 1000;

async function poll() {
  const sources = [["metrics", showFigures], ["v1/tuning", showTuning], ["v1/running", showRunning]];
  const shown = Promise.all(sources.map(([path, show]) => call(path).then(show)));
  const failure = await shown.then(() => null, (error) => error);
  document.body.classList.toggle("stale", failure !== null);
  const status = failure ? `no answer (${failure.message}); trying again` : `live at ${location.host}`;
  // Screen readers announce every change of a status.
  if (byId("connection").textContent !== status) byId("connection").textContent = status;
  setTimeout(poll, PERIOD_MS);
}

poll();
