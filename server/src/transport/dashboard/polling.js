// Asks the server once a second, and says so when it does not answer or wants a token.

const PERIOD_MS = 1000;
const SOURCES = [
  ["metrics", showFigures],
  ["v1/procedures", showProcedures],
  ["v1/calls", showRecent],
  ["v1/tuning", showTuning],
  ["v1/running", showRunning],
];

function showConnection(status, isLive) {
  document.body.classList.toggle("stale", !isLive);
  // Screen readers announce every change of a status.
  if (byId("connection").textContent !== status) byId("connection").textContent = status;
}

for (let wasLive = false; ; ) {
  const shown = Promise.all(SOURCES.map(([path, show]) => call(path).then(show)));
  const failure = await shown.then(() => null, (error) => error);
  if (!failure && !wasLive) loadView();
  wasLive = !failure;
  if (wasLive) await pollCluster();
  if (failure?.status === 401) {
    showConnection("needs a token", false);
    await askForToken();
    continue;
  }
  showSignIn(false);
  byId("sign-out").hidden = !token;
  showConnection(failure ? `no answer (${failure.message}); trying again` : `live at ${location.host}`, !failure);
  await new Promise((resolve) => setTimeout(resolve, PERIOD_MS));
}
