// Shows the view that the address names, so that Back and bookmarks work.

const viewLinks = [...document.querySelectorAll("nav a")];
const currentLink = () => viewLinks.find((link) => link.hash === location.hash) ?? viewLinks[0];

function showView() {
  for (const link of viewLinks) {
    link.setAttribute("aria-current", link === currentLink() && "page");
    byId(`${link.dataset.view}-view`).hidden = link !== currentLink();
  }
}

// The overview needs no loading, since it is polled.
const loadView = () => ({ keys: listKeys, modules: listModules })[currentLink().dataset.view]?.();

addEventListener("hashchange", () => {
  showView();
  loadView();
});
showView();
