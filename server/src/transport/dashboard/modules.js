// The stored modules, and the source of the chosen one.

let functionsByModule = new Map();
let chosenModule = null;

const openModule = action("modules-error", async (signal, name) => {
  const source = await (await send(`v1/modules/${encodeURIComponent(name)}`, { signal })).text();
  const lines = document.createDocumentFragment();
  for (const line of source.trimEnd().split("\n")) lines.append(html("li", {}, line));
  byId("source").replaceChildren(lines);
  byId("module-name").textContent = name;

  const earlier = byId("function").value;
  const functions = functionsByModule.get(name).map((member) => `${name}.${member}`);
  byId("function").replaceChildren(...functions.map((value) => html("option", { value }, value)));
  if (functions.includes(earlier)) byId("function").value = earlier;
  if (name !== chosenModule && !stopRun) showOutcome("", "", []);
  showModule(name);
});

function showModule(name) {
  chosenModule = name;
  byId("module").hidden = name === null;
  byId("no-module").hidden = name !== null;
  markChosen("module-list", name);
}

const listModules = action("modules-error", async (signal) => {
  const { modules } = await (await send("v1/modules", { signal })).json();
  functionsByModule = new Map(modules.map(({ name, functions }) => [name, functions]));
  const entries = modules.map(({ name, functions }) => listEntry(name, counted(functions.length, "function"), openModule));
  byId("module-list").replaceChildren(...entries);
  byId("modules-note").textContent = modules.length ? "" : "None yet. Store one with: tinedb load FILE.luau";
  const name = functionsByModule.has(chosenModule) ? chosenModule : modules[0]?.name;
  if (name === undefined) showModule(null);
  else await openModule(name);
});

// Marks the innermost line of a traceback that is in the chosen module.
function blame(traceback) {
  byId("source").querySelector(".blamed")?.classList.remove("blamed");
  const frame = traceback.find((line) => line.startsWith(`${chosenModule}:`));
  const line = byId("source").children[parseInt(frame?.slice(chosenModule.length + 1)) - 1];
  if (!line) return;
  line.classList.add("blamed");
  byId("source").scrollTop += line.getBoundingClientRect().top - byId("source").getBoundingClientRect().top - 100;
}

byId("refresh-modules").onclick = () => listModules();
