// The members of the cluster, as this node sees them.

const showMembers = whenChanged((text) => {
  const { node: own, leader, term, members } = JSON.parse(text);
  byId("cluster-state").textContent = `${leader === null ? "no leader" : `${leader} leads`}, term ${term}`;
  byId("cluster-state").classList.toggle("bad", leader === null);
  const cards = members.map(({ node, address, role }) => {
    const title = [html("strong", { class: "clip" }, node), html("span", { class: "badge" }, role)];
    const place = html("p", { class: "note clip" }, node === own ? `${address}, this node` : address);
    return html("li", { class: role === "leader" ? "leader" : "" }, html("div", { class: "title" }, ...title), place);
  });
  byId("members").replaceChildren(...cards);
});

// Only a node of a cluster has these metrics. A single server would count each question as an error.
const isNode = () => [...readings.at(-1).values.keys()].some((name) => name.startsWith("cluster_"));

async function pollCluster() {
  const text = isNode() ? await call("v1/cluster").catch(() => null) : null;
  byId("cluster").hidden = text === null;
  if (text !== null) showMembers(text);
}
