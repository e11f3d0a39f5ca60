// The page's own controls, and its start.

let signingIn = false;

async function submitToken(token) {
  if (signingIn) return;
  signingIn = true;
  let problem = "";
  try {
    await signIn(token);
  } catch (error) {
    problem = sentence(error.message);
  }
  signingIn = false;
  route();
  draw($("sign-in-problem"), problem);
}

function focusSearch(event) {
  const isTyping = event.target.closest("input, textarea, select, dialog");
  if (event.key !== "/" || isTyping || event.ctrlKey || event.metaKey || !tabSecret) return;
  event.preventDefault();
  if (!$("find")) go(customersAddress({}));
  $("find").select();
  $("find").focus();
}

$("sign-in").onsubmit = (event) => {
  event.preventDefault();
  const token = $("token").value.trim();
  $("token").value = "";
  submitToken(token);
};
$("sign-out").onclick = signOut;
addEventListener("keydown", focusSearch);
addEventListener("keydown", ignoreEscape);
document.addEventListener("visibilitychange", () => {
  if (!document.hidden) refresh();
});
// A page that comes back from the browser's cache may have been signed out since.
addEventListener("pageshow", (event) => {
  if (event.persisted) route();
});
addEventListener("pagehide", closeView);
ignoreRepeats();
followLinks();
route();
