// The form that takes the page's place while the server wants a token.

function showSignIn(isShown) {
  byId("sign-in").hidden = !isShown;
  for (const name of ["nav", "main"]) document.querySelector(name).hidden = isShown;
}

// Resolves once there is a token to try.
function askForToken() {
  byId("token-error").textContent = token ? "The server does not know this token." : "";
  setToken(null);
  byId("sign-out").hidden = true;
  showSignIn(true);
  byId("token").focus();
  return new Promise((resolve) => {
    byId("sign-in").onsubmit = (event) => {
      event.preventDefault();
      const text = byId("token").value.trim();
      // No header can carry anything else, and `fetch` would fail without reaching the server.
      if (!/^[!-~]+$/.test(text)) {
        byId("token-error").textContent = "A token is one word of visible ASCII characters.";
        return;
      }
      byId("token").value = byId("token-error").textContent = "";
      setToken(text);
      resolve();
    };
  });
}

byId("sign-out").onclick = () => {
  setToken(null);
  location.reload();
};
