// Addresses, the open view, and its refresh.
//
// A view is {name, section, load, show}: load asks the gateway, and show draws the answer.
// One that has follow takes a new address of its own kind without being made again.

const refreshEvery = 5000;
// A view that is slow to load rests this many times as long, up to longestRest.
const restFactor = 10;
const longestRest = 60_000;

let view = null;
let refreshTimer;
// turn rises with each load and change, so that a late answer is known for one.
let turn = 0;
// isNewView is set until the open view has been drawn.
let isNewView = false;

function readAddress() {
  const [, path, query] = /^#?\/?([^?]*)\??(.*)$/.exec(location.hash);
  const [name, id = ""] = path.split("/");
  return { name, id, params: new URLSearchParams(query) };
}

function address(name, params) {
  const query = new URLSearchParams(Object.entries(params).filter(([, value]) => value)).toString();
  return "#/" + name + (query && "?" + query);
}

const remember = (state) => history.replaceState({ ...history.state, ...state }, "");

function go(hash, state = {}) {
  history.pushState(state, "", hash);
  route();
}

function route() {
  const token = takeLinkToken();
  remember({ tab: tabSecret });
  document.querySelector("dialog")?.close();
  $("sign-in").hidden = Boolean(tabSecret || token);
  $("nav").hidden = $("sign-out").hidden = !tabSecret;
  if (tabSecret && !token) return openView(readAddress());
  closeView();
  draw($("alarm"));
  document.title = "Tollgate console";
  if (token) submitToken(token);
  else $("token").focus();
}

function closeView() {
  cancelRefresh();
  view = null;
  draw($("problem"));
  $("view").replaceChildren();
}

function openView(at) {
  const make = at.name === "licenses" && at.id ? licenseView : at.name === "overview" ? overviewView : customersView;
  if (view?.make !== make || !view.follow) {
    closeView();
    view = { make, ...make(at) };
    isNewView = true;
    document.title = view.name + " · Tollgate";
  }
  view.follow?.(at);
  for (const link of $("nav").children) link.ariaCurrent = link.id === "nav-" + view.section ? "page" : null;
  $("view").ariaBusy = "true";
  refresh();
}

function cancelRefresh() {
  clearTimeout(refreshTimer);
  return ++turn;
}

async function refresh() {
  const mine = cancelRefresh();
  if (!view) return;
  const began = performance.now();
  try {
    const [about, data] = await Promise.all([call("gateway").then(noteClock), view.load()]);
    if (mine !== turn) return;
    gateway = about;
    draw($("alarm"), alarm(about.status));
    view.show(data);
    draw($("problem"));
    if (isNewView) arrive();
  } catch (error) {
    if (mine !== turn) return;
    draw($("problem"), sentence(isNewView || error.status === 400 ? error.message : "what is shown is out of date: " + error.message));
  }
  $("view").ariaBusy = null;
  const rest = Math.min(restFactor * (performance.now() - began), longestRest);
  if (!document.hidden) refreshTimer = setTimeout(refresh, Math.max(refreshEvery, rest));
}

function noteClock(about) {
  clockOffset = Date.parse(about.now) - Date.now();
  return about;
}

// arrive puts the keyboard and the scroll where they were when the view was left, or else at its start.
function arrive() {
  isNewView = false;
  const { focus, scroll = 0 } = history.state;
  scrollTo(0, scroll);
  if (!$("view").contains(document.activeElement) && !document.querySelector("dialog")) {
    ((focus && $(focus)) || $("title"))?.focus({ preventScroll: true });
  }
}

// followLinks notes the reader's place before a link leads to another view.
function followLinks() {
  history.scrollRestoration = "manual";
  addEventListener("popstate", route); // also fires when the fragment is changed by hand
  addEventListener("click", (event) => {
    const link = event.target.closest("a[href^='#']");
    if (!link || event.defaultPrevented || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    remember({ focus: link.id, scroll: scrollY });
    go(link.hash, { cameFromList: view?.make === customersView });
  });
}
