"use strict";

const refreshEvery = 5000;
const $ = (id) => document.getElementById(id);
const number = (n) => n.toLocaleString();
const sum = (list) => list.reduce((a, b) => a + b, 0);
const moment = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

// The token is kept nowhere else, since an application may share this origin's storage.
let token = "";
let timer;
let shownID = "";
// Each counts its calls, so that a late answer does not replace a newer one.
const turns = { overview: 0, license: 0 };
const drawn = new Map();

// el is the only maker of elements, and text enters only as textContent.
function el(tag, className, content = []) {
  const node = document.createElement(tag);
  node.className = className;
  if (Array.isArray(content)) node.append(...content);
  else node.textContent = content;
  return node;
}

// api returns null if its answer is no longer wanted.
async function api(kind, call) {
  const turn = ++turns[kind];
  const response = await fetch(location.origin + location.pathname + location.search, {
    method: "POST",
    headers: { Authorization: "Bearer " + token, "Content-Type": "application/json" },
    body: JSON.stringify(call),
    signal: AbortSignal.timeout(20000),
  }).catch(() => { throw new Error("the gateway does not answer"); });
  const body = await response.json().catch(() => null);
  if (turn !== turns[kind]) return null;
  if (response.ok && body) return body;
  if (response.status === 401) signOut();
  throw new Error(typeof body?.error === "string" ? body.error : "the gateway answered with status " + response.status);
}

function say(id, text) {
  const sentence = text && text[0].toUpperCase() + text.slice(1) + ".";
  if ($(id).textContent !== sentence) $(id).textContent = sentence;
}

function showSignedIn(yes) {
  $("sign-in").hidden = yes;
  $("main").hidden = $("search").hidden = !yes;
}

function signOut() {
  token = "";
  turns.overview++;
  turns.license++;
  clearTimeout(timer);
  showSignedIn(false);
  $("license").hidden = true;
  say("stale", "");
  $("token").focus();
}

async function refresh() {
  clearTimeout(timer);
  try {
    const overview = await api("overview", { action: "overview", range: $("range").value });
    if (!overview) return;
    drawOverview(overview);
    showSignedIn(true);
    say("stale", "");
  } catch (error) {
    if ($("main").hidden) return say("problem", error.message);
    say("stale", "these figures are out of date: " + error.message);
  }
  clearTimeout(timer);
  if (!document.hidden) timer = setTimeout(refresh, refreshEvery);
}

// chart draws columns of {label, parts: {className: count}}.
function chart(title, columns) {
  const most = Math.max(0, ...columns.map((c) => sum(Object.values(c.parts))));
  const plot = el("div", "plot", columns.map((c) => {
    const column = el("div", "", Object.entries(c.parts).filter(([, n]) => n > 0).map(([kind, n]) => {
      const part = el("i", kind);
      part.style.height = (100 * n) / most + "%";
      return part;
    }));
    column.title = c.label + ": " + c.text;
    return column;
  }));
  const heading = title + ", peak " + number(most);
  plot.setAttribute("role", "img");
  plot.setAttribute("aria-label", heading);
  const labels = [0, columns.length >> 1, columns.length - 1].map((i) => el("span", "", columns[i].label));
  return [el("p", "note", heading), plot, el("div", "axis", labels)];
}

function track(share, kind) {
  const fill = el("i", kind);
  fill.style.width = 100 * share + "%";
  return el("div", "track", [fill]);
}

// list leaves a list alone unless it has changed, and keeps the keyboard's place in it.
function list(id, items, empty, row) {
  const state = JSON.stringify(items);
  if (drawn.get(id) === state) return;
  drawn.set(id, state);
  const focused = $(id).contains(document.activeElement) && document.activeElement.textContent;
  $(id).replaceChildren(...(items.length ? items.map((item) => el("li", "", row(item))) : [el("li", "note", empty)]));
  [...$(id).querySelectorAll("button")].find((b) => b.textContent === focused)?.focus({ preventScroll: true });
}

function link(leader) {
  const button = el("button", "id", leader.license_id);
  button.onclick = () => openLicense("license", leader.license_id);
  return leader.revoked ? el("span", "", [button, el("span", "bad", " revoked")]) : button;
}

function drawTraffic(o) {
  const passes = ["allowed", "public", "preflight"];
  const day = Date.parse(o.buckets[1].start) - Date.parse(o.buckets[0].start) > 60000;
  const reasons = new Map();
  const columns = o.buckets.map((b) => {
    const parts = { allowed: 0, denied: 0 };
    for (const [code, n] of Object.entries(b.counts)) {
      parts[passes.includes(code) ? "allowed" : "denied"] += n;
      if (!passes.includes(code)) reasons.set(code, (reasons.get(code) ?? 0) + n);
    }
    const label = new Date(b.start).toLocaleTimeString([], { timeStyle: "short" });
    return { label, parts, text: `${number(parts.allowed)} allowed, ${number(parts.denied)} denied` };
  });
  const denied = sum([...reasons.values()]);
  $("allowed").textContent = number(sum(columns.map((c) => c.parts.allowed)));
  $("denied-label").textContent = reasons.has("would_deny") ? "Denied, or would be" : "Denied";
  $("denied").textContent = number(denied);
  $("chart").replaceChildren(...chart(day ? "Per half hour" : "Per minute", columns));
  $("since").textContent = `The chart and the lists cover this process only, since ${moment(o.since)}.`;
  list("reasons", [...reasons].sort((a, b) => b[1] - a[1]), "Nothing was denied in this period.",
    ([code, n]) => [el("span", "", code === "would_deny" ? "would_deny (forwarded in observe mode)" : code), el("span", "", number(n)), track(n / denied, "denied")]);
}

function expiry(leader, now) {
  const hours = (Date.parse(leader.expires_at) - Date.parse(now)) / 3600000;
  const [n, unit] = Math.abs(hours) >= 48 ? [hours / 24, "day"] : Math.abs(hours) >= 1 ? [hours, "hour"] : [hours * 60, "minute"];
  const text = (hours > 0 ? "" : "expired ") + new Intl.RelativeTimeFormat("en").format(Math.round(n), unit);
  return { ...leader, text, soon: hours < 7 * 24 };
}

function health(s) {
  const rows = s.issuers.map((i) => {
    if (i.down) return [i.issuer, "bad", "down since " + moment(i.down_since), i.last_error];
    return i.last_answer ? [i.issuer, "good", "up", "Last answer " + moment(i.last_answer)] : [i.issuer, "", "not asked yet"];
  });
  if (!rows.length) rows.push(["Issuers", "", "none is asked online"]);
  const service = (name, state) => [name, state.up ? "good" : "bad", state.up ? "up" : "down", state.error];
  rows.push(service("Usage store", s.store));
  if (s.redis) rows.push(service(`Redis (gateways: ${s.redis.nodes})`, s.redis));
  return rows;
}

function drawOverview(o) {
  drawTraffic(o);
  $("active").textContent = number(o.status.active_licenses);
  $("revoked").textContent = number(o.status.revoked_licenses);
  list("fullest", o.nearest_limit, "No license with a quota has been seen.", (l) => [
    link(l),
    el("span", "", `${Math.floor(100 * l.share + 1e-9)}% of ${l.quota}` + (l.meter === "default" ? "" : ` (${l.meter})`)),
    track(l.share, l.share >= 0.8 ? "denied" : "allowed"),
  ]);
  list("expiring", o.nearest_expiry.map((l) => expiry(l, o.now)), "No license with an expiry has been seen.",
    (l) => [link(l), el("span", l.soon ? "bad" : "", `${l.text}, ${l.expires_at.slice(0, 10)}`)]);
  list("health", health(o.status), "",
    ([name, kind, state, detail]) => [el("span", "", name), el("span", kind, state), el("p", "note", detail ?? "")]);
}

function drawUsage(days) {
  const meters = [...new Set(days.flatMap((d) => Object.keys(d.used)))].sort();
  if (!meters.length) return [el("p", "note", `No usage in the last ${days.length} days.`)];
  return meters.flatMap((meter) => {
    const columns = days.map((d) => {
      const used = Object.hasOwn(d.used, meter) ? d.used[meter] : 0;
      return { label: d.date, parts: { allowed: used }, text: number(used) };
    });
    const rows = columns.filter((c) => c.parts.allowed).reverse().map((c) => el("li", "", [el("span", "", c.label), el("span", "", c.text)]));
    const total = `${number(sum(columns.map((c) => c.parts.allowed)))} units in ${days.length} days`;
    return [...chart(`Units per day (UTC) on meter ${meter}`, columns), el("details", "", [el("summary", "", total), el("ul", "", rows)])];
  });
}

async function openLicense(action, id) {
  try {
    const l = await api("license", { action, license_id: id });
    if (!l) return;
    say("problem", "");
    const barred = l.revoked || l.suspended;
    $("license-id").textContent = shownID = l.license_id;
    $("standing").textContent = l.revoked ? "revoked" : l.suspended ? "suspended by its issuer" : "not revoked";
    $("standing").className = barred ? "bad" : "good";
    $("revoke").hidden = l.revoked;
    $("restore").hidden = !barred;
    say("license-notes", [...(l.unused ? ["no usage was ever recorded for this id, so check its spelling"] : []), ...(l.warnings ?? [])].join("; "));
    $("usage").replaceChildren(...(l.days ? drawUsage(l.days) : []));
    $("license").hidden = false;
    $("license").focus();
    if (action !== "license") refresh();
  } catch (error) {
    if (action === "license") $("license").hidden = true;
    say("problem", error.message);
    scrollTo(0, 0);
  }
}

$("sign-in").onsubmit = (event) => {
  event.preventDefault();
  token = $("token").value.trim();
  $("token").value = "";
  if (/[^!-~]/.test(token)) return say("problem", "that is not the console's token");
  say("problem", "");
  refresh();
};
$("search").onsubmit = (event) => {
  event.preventDefault();
  openLicense("license", $("query").value);
};
$("revoke").onclick = () => confirm(`Revoke ${shownID}? Its requests are denied at once.`) && openLicense("revoke", shownID);
$("restore").onclick = () => openLicense("restore", shownID);
$("close").onclick = () => { $("license").hidden = true; };
$("sign-out").onclick = () => location.reload();
$("range").onchange = refresh;
document.addEventListener("visibilitychange", () => { if (!document.hidden && !$("main").hidden) refresh(); });

if (location.hash.startsWith("#token=")) {
  $("token").value = decodeURIComponent(location.hash.slice("#token=".length));
  history.replaceState(null, "", location.pathname + location.search);
  $("sign-in").requestSubmit();
}
