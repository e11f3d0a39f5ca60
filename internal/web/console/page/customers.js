// The list of customers.

const pageSize = 25;
const typingPause = 250;
const exportTimeout = 10 * minute;
const filterNames = ["state", "plan", "expiring", "used_over"];
const uuidShape = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;

// searches has the text of each search by the number in its history entry. It may be a
// key or an email address, so it stays out of the address and of the stored history.
const searches = new Map();
// foundByKey lets a license be opened whose key has made no request yet.
let foundByKey = null;

// searchFor returns the text by which a license was found, if it is the last that was found alone.
const searchFor = (id) => (foundByKey?.id === id ? foundByKey.text : undefined);

const customersAddress = (filters) => address("customers", filters);

function customersView() {
  // trail has the cursors of the pages before this one, as far as this tab has come through them.
  let filters, find, cursor, first, trail, typingTimer;
  let exporting = false;

  const search = textInput({
    id: "find", type: "search", maxlength: 16384, "aria-label": "Search", "aria-keyshortcuts": "/",
    placeholder: "Search name, email, label, key or id",
  });
  const selects = {
    plan: el("select#filter-plan", { "aria-label": "Plan" }),
    expiring: el("select#filter-expiring", { "aria-label": "Expiry" }),
    used_over: el("select#filter-used", { "aria-label": "Use of quota" }),
  };
  const form = el("form.row#filters", { role: "search" }, search, Object.values(selects));
  const [actions, results] = [el("div.row"), el("div#results")];
  $("view").append(el("div.heading", title("Customers"), actions), el("section.card.flush", form, results));

  function entry(text, pages = []) {
    const id = text && (text === find ? history.state.search : Math.random());
    if (text) searches.set(id, text);
    return { search: id, trail: pages };
  }

  const filter = (changed) => go(customersAddress({ ...filters, ...changed }), entry(search.value.trim()));

  // A search adds one step to the history, however many letters it has.
  function submitSearch() {
    clearTimeout(typingTimer);
    const text = search.value.trim();
    if (!search.isConnected || text === find) return;
    if (!find) return filter({});
    history.replaceState(entry(text), "", customersAddress(filters));
    route();
  }

  search.oninput = () => {
    clearTimeout(typingTimer);
    typingTimer = setTimeout(submitSearch, typingPause);
  };
  form.onsubmit = (event) => {
    event.preventDefault();
    submitSearch();
  };
  for (const [name, select] of Object.entries(selects)) select.onchange = () => filter({ [name]: select.value });

  function follow({ params }) {
    clearTimeout(typingTimer);
    filters = Object.fromEntries(filterNames.map((name) => [name, params.get(name) ?? ""]));
    find = searches.get(history.state.search) ?? "";
    const isSearchLost = !find && (history.state.search || params.has("searched"));
    cursor = isSearchLost ? "" : params.get("cursor") ?? "";
    first = (cursor && Number(params.get("from"))) || 1;
    trail = (cursor && history.state.trail) || [];
    if (search.value.trim() !== find) search.value = find;
    drawSelects();
  }

  function drawSelects() {
    const offer = (name, any, values, label) => {
      const all = [...new Set([...values, filters[name]])].filter(Boolean);
      draw(selects[name], el("option", { value: "" }, any), all.map((value) => el("option", { value }, label(value))));
      if (selects[name].value !== filters[name]) selects[name].value = filters[name];
      selects[name].hidden = !all.length;
    };
    offer("plan", "Any plan", gateway?.plans ?? [], (plan) => plan);
    offer("expiring", "Any expiry", ["7d", "30d", "90d"], (span) => "Expires in " + span.replace(/d$/, " days"));
    offer("used_over", "Any use", ["50", "80", "100"], (least) => (least === "100" ? "Quota used up" : `${least}% or more used`));
  }

  const query = () => ({ ...filters, find, used_over: filters.used_over ? Number(filters.used_over) : undefined });

  function turnPage(to, from, pages) {
    go(customersAddress({ ...filters, cursor: to, from: to && from, searched: to && find && "1" }), entry(find, pages));
    scrollTo(0, 0);
  }

  async function exportList() {
    if (exporting) return;
    exporting = true;
    toast("Preparing the file…");
    try {
      const file = await (await send("export", query(), exportTimeout)).blob();
      const href = URL.createObjectURL(file);
      el("a", { href, download: `customers-${new Date(now()).toISOString().slice(0, 10)}.csv` }).click();
      setTimeout(() => URL.revokeObjectURL(href), minute);
      toast("Exported.");
    } catch (error) {
      toast(sentence("nothing was exported: " + error.message));
    } finally {
      exporting = false;
    }
  }

  function tabs(totals) {
    const tab = (state, label, n) => el(`a#tab-${state || "all"}`, {
      href: customersAddress({ ...filters, state }),
      "aria-current": state === filters.state && "true",
      onclick: (event) => {
        if (event.ctrlKey || event.metaKey || event.shiftKey) return;
        event.preventDefault();
        filter({ state });
      },
    }, label, el("span.badge.figure", number(n)));
    return el("nav.tabs", { "aria-label": "State" },
      tab("", "All", sum(Object.values(totals))),
      Object.keys(stateTones).map((state) => tab(state, capital(state), totals[state])));
  }

  function pager(page, total) {
    const step = (id, label, possible, onclick) => button(".small#" + id, label, () => possible && $("view").ariaBusy !== "true" && onclick(),
      { "aria-disabled": String(!possible), "data-repeats": true });
    const back = () => turnPage(trail.at(-1) ?? "", first - pageSize, trail.slice(0, -1));
    const next = () => turnPage(page.next_cursor, first + pageSize, [...trail, cursor]);
    const range = page.licenses.length ? `${number(first)}–${number(first + page.licenses.length - 1)} of ` : "";
    return el("div.row#pager",
      el("p.soft.figure#range", { role: "status" }, range + count(total, "license")),
      el("div.row", step("previous", cursor && !trail.length ? "First page" : "Previous", Boolean(cursor), back), step("next", "Next", Boolean(page.next_cursor), next)));
  }

  function show(page) {
    const total = filters.state ? page.totals[filters.state] : sum(Object.values(page.totals));
    const isEmpty = total === 0 && !find && !Object.values(filters).some(Boolean);
    const only = page.licenses.length === 1 && page.licenses[0];
    if (find && only?.source) foundByKey = { id: only.license_id, text: find };
    form.hidden = isEmpty && !search.value && document.activeElement !== search && !gateway.other_sources;
    drawSelects();
    draw(actions, total > 0 && button("#export", "Export CSV", exportList), gateway.registry && button(".primary#create", "New license", createLicense));
    draw(results, isEmpty ? noCustomers() : [tabs(page.totals), page.licenses.length ? licenseTable(page.licenses) : noMatch(find), total > 0 && pager(page, total)]);
  }

  return { name: "Customers", section: "customers", follow, show, load: () => call("list", { ...query(), cursor, limit: pageSize, count: true }) };
}

function licenseTable(licenses) {
  const headings = ["Customer", "State", "Plan", "Expires", "Quota used", "Last used"];
  return el("table#licenses",
    el("thead", el("tr", headings.map((heading) => el("th", { scope: "col" }, heading)))),
    el("tbody", licenses.map(licenseRow)));
}

function licenseRow(license) {
  const open = (event) => {
    if (!event.target.closest("a") && getSelection().isCollapsed) event.currentTarget.querySelector("a").click();
  };
  const below = license.name && license.email ? license.email : displayName(license) !== license.license_id && license.license_id;
  return el("tr", { id: "row-" + license.license_id, onclick: open },
    el("td", customerLink(license, "open"), el("div.note", clipped(below || "No name or email"))),
    el("td", licenseBadge(license)),
    el("td", { "data-label": "Plan" }, license.plan ? clipped(license.plan) : el("span.soft", knowsEntitlements(license) ? "None" : "Not known")),
    el("td", { "data-label": "Expires" }, expiryCell(license)),
    el("td", quotaCell(license)),
    el("td.soft", license.last_used_at ? ago(license.last_used_at) : license.activity_unknown ? "Not known" : "Never"));
}

function expiryCell(license) {
  if (!license.expires_at) return el("span.soft", license.source ? "Never" : "Not known");
  const isSoon = license.state === "active" && Date.parse(license.expires_at) - now() < 30 * day;
  return el("time" + (isSoon ? ".warn" : ""), { datetime: license.expires_at, title: relative(license.expires_at) }, date(license.expires_at));
}

function quotaCell(license) {
  const quota = fullestQuota(license);
  if (!quota) return license.limits_unknown || !license.source ? el("span.warn", { title: license.warnings?.join("; ") }, "Not known") : el("span.soft", "No quota");
  const isPrepaid = quota.limit === 0 && quota.credits > 0;
  const used = [
    isPrepaid ? `${number(quota.used)} used` : `${number(quota.used)} of ${number(quota.limit)} ${periodText(quota)}`,
    quota.credits > 0 && `${count(quota.credits, "credit")} left`,
  ].filter(Boolean).join(" · ");
  const figure = isInOverage(quota) ? "In overage" : percent(shareOf(quota));
  return [el("div.spread.note.figure", el("span.clip", { title: used }, used), el("span.fixed." + limitTone(quota), figure)), track(shareOf(quota), limitTone(quota))];
}

function noCustomers() {
  const others = "A license from another issuer appears here after its first request.";
  const how = gateway.registry
    ? [el("p", "Create a license and send its key to the customer. Its plan, expiry and limits can change later, while the key stays the same."),
      button(".primary#create-first", "Create the first license", createLicense),
      el("p.note", "To bring customers from a spreadsheet, use ", el("code", "license create --csv"), ". ", gateway.other_sources && others)]
    : [el("p", others, " To make licenses and keys here, add this to a license block and reload:"), el("pre", "registry {\n    product <name>\n}")];
  return el("div.stack.empty#no-customers", el("h2", "No customers yet"), how);
}

function noMatch(find) {
  return el("div.stack.empty#no-match",
    el("h2", "No license matches"),
    el("p", "A key or a key's id must be whole. Part of a name, an email address, a label or a license id is enough."),
    el("div.row",
      el("a.button#clear", { href: customersAddress({}) }, "Clear search and filters"),
      uuidShape.test(find) && gateway.other_sources && button(".danger#revoke-unseen", "Revoke this id before its first use", () => revoke({ license_id: find }))));
}
