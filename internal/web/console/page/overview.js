// The overview: totals, traffic, health, and the licenses that need attention.

const ranges = { hour: "Last hour", day: "Last 24 hours" };
const outcomeKinds = { allowed: "allowed", public: "allowed", preflight: "allowed", would_deny: "observed" };

function overviewView() {
  let range;
  const follow = ({ params }) => {
    range = params.get("range") === "day" ? "day" : "hour";
  };
  const show = (o) => draw($("view"),
    title("Overview"),
    el("div.stack.tight", { hidden: !o.warnings }, warningList(o.warnings)),
    el("div.tiles", tiles(o)),
    el("div.columns.level", trafficCard(o, range), el("div.stack", healthCard(o.status), reasonsCard(o.buckets))),
    el(o.totals?.in_overage ? "div.thirds.halves" : "div.thirds", attentionCards(o)),
    el("p.note", o.totals ? ["The totals and lists cover all stored licenses, as counted ", ago(o.totals.at), "."] : "The licenses are being counted."));
  return { name: "Overview", section: "overview", follow, show, load: () => call("overview", { range }) };
}

function tiles({ totals, status }) {
  const tile = (id, label, value, note) => el("div.card", el("p.soft", label), el("p.big#" + id, value === undefined ? "…" : number(value)), el("p.note", note));
  return [
    tile("total", "Licenses", totals?.licenses, count(status.revoked_licenses, "revoked id")),
    tile("active-hour", "Used this hour", totals?.active_this_hour, "Licenses, since the full hour"),
    tile("active-day", "Used today", totals?.active_today, "Licenses, since 00:00 UTC"),
    tile("active-month", "Used this month", totals?.active_this_month, "Licenses, since the 1st, UTC"),
  ];
}

function trafficCard(o, range) {
  const columns = o.buckets.map((bucket) => {
    const parts = { allowed: 0, observed: 0, denied: 0 };
    for (const [code, n] of Object.entries(bucket.counts)) parts[outcomeKinds[code] ?? "denied"] += n;
    const label = new Date(bucket.start).toLocaleTimeString([], { timeStyle: "short" });
    return { label, parts, text: `${number(parts.allowed)} allowed, ${number(parts.denied)} denied` };
  });
  const total = (kind) => sum(columns.map((column) => column.parts[kind]));
  const figure = (kind, label) => el("div." + kind, el("dt.soft", label), el("dd.big#" + kind, number(total(kind))));
  const choices = Object.entries(ranges).map(([name, label]) =>
    el("a#range-" + name, { href: address("overview", { range: name === "day" && name }), "aria-current": name === range && "true" }, label));
  return card("traffic", "Requests", el("nav.tabs.inline", { "aria-label": "Period" }, choices),
    el("dl.row.legend", figure("allowed", "Allowed"), figure("denied", "Denied"), total("observed") > 0 && figure("observed", "Would be denied")),
    chart(range === "day" ? "Per half hour" : "Per minute", columns),
    el("p.note", `Requests and denials cover this process, since ${moment(o.since)}.`));
}

function reasonsCard(buckets) {
  const reasons = new Map();
  for (const [code, n] of buckets.flatMap((bucket) => Object.entries(bucket.counts))) {
    if (outcomeKinds[code] !== "allowed") reasons.set(code, (reasons.get(code) ?? 0) + n);
  }
  const total = sum([...reasons.values()]);
  const line = ([code, n]) => el("li.stack.tight",
    el("div.spread", el("span", { title: code }, denialReason(code)), el("span.figure.fixed", number(n))), track(n / total, "bad"));
  return card("reasons", "Denials by reason", null,
    total ? el("ul.stack.close", [...reasons].sort((a, b) => b[1] - a[1]).map(line)) : el("p.soft", "Nothing was denied in this period."));
}

function attentionCards(o) {
  const list = (id, heading, licenses, empty, more, value) => card(id, heading, more,
    licenses.length
      ? el("ul.lines", licenses.map((license) => el("li.spread", customerLink(license, id), el("span.note.fixed", value(license)))))
      : el("p.soft", o.totals ? empty : "Counting…"));
  const all = (id, n, label, filters) => n > 0 && el("a#all-" + id, { href: customersAddress({ state: "active", ...filters }) }, label);
  const { out_of_quota: spent = 0, in_overage: over = 0, running_low: low = 0, expiring = 0 } = o.totals ?? {};
  const quota = (license) => license.quota.replace(/^\d+/, (n) => number(Number(n))) + (license.has_credits ? " and credits" : "");
  const allFull = (id, n) => all(id, n, spent && over ? `${number(spent + over)} at 100% or more` : `See all ${number(n)}`, { used_over: "100" });
  return [
    list("spent", "Out of quota", o.nearest_limit.filter((l) => l.share >= 1 && !l.in_overage && l.state === "active"), "No active license has used up a quota.",
      allFull("spent", spent), quota),
    over > 0 && list("overage", "In overage", o.in_overage, "", allFull("overage", over),
      (l) => [el("span.warn.strong", number(l.overage ?? 0)), " past " + quota(l)]),
    list("low", "Running low", o.running_low, "No other license has used 80% of a quota.",
      all("low", low, `${number(low + spent + over)} at 80% or more`, { used_over: "80" }), (l) => [el("span.warn.strong", percent(l.share)), " of " + quota(l)]),
    list("expiring", "Nearest expiry", o.nearest_expiry, "No license is about to expire.",
      all("expiring", expiring, `${number(expiring)} within 30 days`, { expiring: "30d" }),
      (l) => (l.state === "active" ? ago(l.expires_at) : l.state === "expired" ? ["expired ", ago(l.expires_at)] : stateBadge(l.state))),
  ];
}
