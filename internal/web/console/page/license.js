// One license: its state and why, its use, keys, terms and customer.

function licenseView({ id }) {
  const load = () => call("license", { license_id: id, basis: { find: searchFor(id) } });
  const show = (answer) => draw($("view"),
    el("div", el("a#back", { href: customersAddress({}), onclick: backToList }, "← Customers")),
    answer.details ? licensePage(answer) : unknownLicense(answer));
  // The title stays without the customer's name, since the browser's history would keep it.
  return { name: "License " + id.slice(0, 8), section: "customers", load, show };
}

// backToList keeps the search and the page from which the license was opened.
function backToList(event) {
  if (!history.state.cameFromList) return;
  event.preventDefault();
  history.back();
}

const warningList = (warnings) => [...new Set(warnings)].map((text) => el("p.notice.warn", sentence(text)));

function unknownLicense(answer) {
  const canRestore = answer.revoked || answer.suspended;
  return [
    warningList(answer.warnings),
    el("div.card.stack.empty#unknown",
      title(answer.unreadable ? "This license cannot be read" : "No license has this id"),
      el("code", answer.license_id),
      el("p", answer.unreadable ? "It can still be revoked or restored." : "It has no record and no usage here. Check the id, or search for the customer."),
      canRestore && button("#restore", "Restore", () => lift("restore", answer, "restored")),
      !answer.revoked && (answer.unreadable || gateway.other_sources) && button(".danger#revoke", "Revoke this id", () => revoke(answer))),
  ];
}

function licensePage(answer) {
  const license = answer.details;
  return [
    licenseHeading(license, answer),
    el("div.stack.tight#standing", standing(license), warningList([...(license.warnings ?? []), ...(answer.warnings ?? [])])),
    el("div.columns",
      el("div.stack", limitsCard(license), spendCard(license), seatsCard(license, answer.seats), creditsCard(license, answer.statement), historyCard(answer.days), keysCard(license)),
      el("div.stack", denialCard(license), termsCard(license, answer.origins), billingCard(license.billing), customerCard(license, answer.account_page))),
  ];
}

function licenseHeading(license, answer) {
  const copyID = async () => toast((await copy($("license-id"))) ? "The id is copied." : "Copy the selected text by hand.");
  return el("div.heading",
    el("div.stack.tight",
      el("div.row", title(isolated(license.name || license.email || "Unnamed license")), el("span#state", license.source || license.state !== "active" ? licenseBadge(license) : badge("", "Not seen yet"))),
      el("p.soft", el("code#license-id", license.license_id), " ", button(".plain.small#copy-id", "Copy id", copyID))),
    el("div.row",
      license.suspension && button("#edit-message", "Change message", () => suspend(license)),
      license.billing?.hold && !license.suspension && button("#waive", "Resume anyway", () => waiveHolds(license)),
      license.suspension
        ? button(".primary#resume", "Resume", () => lift("resume", license, "resumed"))
        : button("#suspend", "Suspend", () => suspend(license)),
      (answer.revoked || answer.suspended) && button(".primary#restore", "Restore", () => lift("restore", license, "restored")),
      !answer.revoked && button(".danger#revoke", "Revoke", () => revoke(license))));
}

// standing gives every reason for which the license's requests are denied, since several can hold at once.
function standing(license) {
  const reason = (tone, lead, ...rest) => el("p.notice." + tone, el("strong", lead), " ", rest);
  const { suspension, issuer_state: issuerState, expires_at: expires, keys } = license;
  const hasExpired = expires && Date.parse(expires) <= now() && license.state !== "active";
  const endsWithSubscription = license.billing?.ends_at && !license.own_terms.expires_at;
  const outOfQuota = (limit) => reason("warn", "Out of quota.",
    `All ${number(limit.limit)} units ${periodText(limit)}${onMeter(limit.meter)} are gone${limit.overage_limit ? `, and so is the ${overageText(limit)}` : ""}. `,
    limit.held > 0 && `Of those, ${number(limit.held)} are held by gateways and not used. `,
    limit.resets_at ? `Requests that cost units are denied until ${moment(limit.resets_at)}, unless you raise the quota or add credits.` : `Raise the ${limit.source ? "cap there" : "quota or add credits"} to serve it again.`);
  const inOverage = (limit) => reason("warn", "In overage.",
    `The quota of ${number(limit.limit)} ${periodText(limit)}${onMeter(limit.meter)} is used up, and requests are served past it: ${count(limit.overage ?? 0, "unit")} so far.`);
  return [
    license.revoked && reason("bad", "Revoked.", "Every key is denied until the license is restored."),
    issuerState && reason("bad", `${capital(issuerState)} at its issuer.`, `The latest word from ${license.source || "the issuer"} is that the license is ${issuerState}.`),
    suspension && reason("warn", "Suspended.", "Every key is denied until the license is resumed. ",
      suspension.message && ["The customer is told: “", isolated(suspension.message), "”"]),
    license.billing?.problem && reason("warn", license.billing.hold ? "On hold for its payment." : "Billing.", "The customer is told: “", license.billing.problem, "”"),
    hasExpired && !endsWithSubscription && reason("warn", `Expired ${relative(expires)},`, `on ${moment(expires)}. Edit the terms to renew it; the keys stay the same.`),
    keys.length > 0 && keys.every((key) => key.state === "revoked") && reason("warn", "No working key.", "Every key that is known here is revoked."),
    license.limits.filter(isOutOfQuota).map(outOfQuota),
    !license.limits.some(isOutOfQuota) && license.limits.filter(isInOverage).map(inOverage),
  ];
}

const limitNames = { quota: "Quota", rate: "Rate", concurrency: "Concurrency", budget: "LLM budget" };

function limitsCard(license) {
  const line = (limit) => {
    const notes = [
      `${number(limit.remaining)} left${limit.credits ? `, and ${count(limit.credits, "credit")}` : ""}`,
      ...splitNotes(limit.from_credit, limit.overage),
      overageText(limit),
      limit.held > 0 && `${number(limit.held)} held by gateways`,
      limit.kind === "quota" && limit.resets_at && `resets ${relative(limit.resets_at)}`,
    ];
    return el("li.stack.tight",
      el("div.spread",
        el("span", el("span.strong", limitNames[limit.kind] ?? limit.kind), el("span.soft", " " + periodText(limit) + onMeter(limit.meter))),
        el("span.figure.fixed", el("span.strong", number(limit.used)), ` of ${number(limit.limit)}`)),
      track(shareOf(limit), limitTone(limit)),
      el("p.note", notes.filter(Boolean).join(" · ")));
  };
  const order = Object.keys(limitNames);
  const limits = [...license.limits].sort((a, b) => order.indexOf(a.kind) - order.indexOf(b.kind));
  return card("limits", "Use against limits", null,
    limits.length > 0 && el("ul.lines", limits.map(line)),
    license.limits_unknown
      ? el("p.soft", `${limits.length ? "Other" : "The"} limits and their use are not known at the moment.`)
      : !limits.length && el("p.soft", "There is no quota, rate or concurrency limit to show."),
    !license.limits_unknown && el("p.note#this-month", withSplit(`${count(license.used, "unit")} used this month`, license.from_credit, license.overage)));
}

function spendCard({ spend = [], spend_unknown: isUnknown }) {
  if (!spend.length && !isUnknown) return null;
  const line = (budget, meter) => {
    const share = budget.used < budget.limit ? budget.used / budget.limit : 1;
    const notes = [`${dollars(budget.remaining)} left`, budget.held > 0 && `${dollars(budget.held)} held for calls under way`, budget.resets_at && `resets ${relative(budget.resets_at)}`];
    return el("li.stack.tight",
      el("div.spread",
        el("span", el("span.strong", "Budget"), el("span.soft", " " + periodText(budget) + onMeter(meter))),
        el("span.figure.fixed", el("span.strong", dollars(budget.used)), ` of ${dollars(budget.limit)}`)),
      track(share),
      el("p.note", notes.filter(Boolean).join(" · ")));
  };
  return card("spend", "LLM spend", null,
    spend.map(({ meter, limits, month_usd: month }) => [
      limits.length > 0 && el("ul.lines", limits.map((budget) => line(budget, meter))),
      month !== undefined && el("p.note", `${dollars(month)} charged this month${onMeter(meter)}`),
    ]),
    isUnknown && el("p.soft", "The vault does not answer, so this is not known at the moment."));
}

function historyCard(days) {
  const meters = [...new Set((days ?? []).flatMap((d) => Object.keys(d.used)))].sort();
  const history = (meter) => {
    const units = (byMeter = {}) => (Object.hasOwn(byMeter, meter) ? byMeter[meter] : 0);
    const columns = days.map((d) => {
      const [used, credit, overage] = [d.used, d.from_credit, d.overage].map(units);
      return { label: date(d.date), used, parts: { allowed: used - credit - overage, credit, overage }, text: withSplit(number(used), credit, overage) };
    });
    const rows = columns.filter((c) => c.used).reverse().map((c) => el("li.spread.figure", el("span.fixed", c.label), el("span", c.text)));
    const [used, credit, overage] = ["used", "from_credit", "overage"].map((part) => sum(days.map((d) => units(d[part]))));
    const key = (kind, label) => el("div." + kind, el("dt.note", label));
    return [
      chart(`Units per day (UTC)${onMeter(meter)}`, columns),
      credit + overage > 0 && el("dl.row.legend", key("allowed", "Quota"), key("credit", "Credits"), key("overage", "Overage")),
      el("details", el("summary", withSplit(`${count(used, "unit")} in ${days.length} days`, credit, overage)), el("ul.days", rows)),
    ];
  };
  return card("usage", "Usage history", null,
    meters.length ? meters.map(history) : el("p.soft", days ? `No usage in the last ${days.length} days.` : "It cannot be read at the moment."));
}

function keysCard(license) {
  const canAdd = gateway.registry && ["registry", "keysat"].includes(license.source);
  const [working, ended] = ["active", "revoked"].map((state) => license.keys.filter((key) => key.state === state));
  const list = (keys) => el("ul.lines", keys.map((key) => keyLine(key, canAdd, license.activity_unknown)));
  return card("keys", "Keys", canAdd && button(".small#add-key", "Add key", () => addKey(license)),
    working.length ? list(working) : el("p.soft", ended.length ? "No key works." : "No key has been seen yet."),
    ended.length > 0 && el("details#ended-keys", el("summary", count(ended.length, "revoked key")), el("div.unfolded", list(ended))));
}

function keyLine(key, canRotate, isUseUnknown) {
  const works = key.state === "active";
  const state = works && key.ends_at ? badge("warn", ["Ends ", ago(key.ends_at)]) : !works && badge("bad", ["Revoked ", ago(key.ends_at)]);
  const control = (selector, label, onclick) => button(`${selector}-${key.key_id}`, label, onclick, { "aria-label": `${label} the key ${key.name || key.key_id}` });
  return el("li.key#" + key.key_id,
    el("div",
      el("p.row", key.name && el("bdi.strong", key.name), el("code.soft", key.key_id), state),
      el("p.note",
        key.last_used_at ? ["Last used ", ago(key.last_used_at)] : isUseUnknown ? "Last use not known" : "Never used",
        key.created_at && ` · ${key.source === "registry" ? "made" : "first seen"} ${date(key.created_at)}`)),
    works && el("div.row",
      canRotate && !key.ends_at && control(".small#rotate", "Rotate", () => rotateKey(key)),
      control(".small.danger#revoke", "Revoke", () => revokeKey(key))));
}

function denialCard({ last_denial: denial, keys, activity_unknown: isUnknown }) {
  if (!denial) return card("denial", "Latest denial", null, el("p.soft", isUnknown ? "Not known at the moment." : "None is recorded."));
  const key = keys.find((k) => k.key_id === denial.key_id);
  return card("denial", "Latest denial", el("span.note", ago(denial.at)), el("div.stack.tight",
    el("p.strong", denialReason(denial.code)),
    el("p.soft", isolated(sentence(denial.message))),
    el("p.note", el("code", denial.code), denial.key_id && [" · with the key ", isolated(key?.name || denial.key_id)])));
}

const fact = (name, ...value) => el("div", el("dt", name), el("dd", value));

function termsCard(license, origins) {
  const from = {
    own: "Set on this license",
    stripe: "From Stripe",
    key: license.source === "keygen" ? "From the issuer" : "From the key",
    plan: "From the plan",
    default: "The gateway's default",
  };
  const term = (name, label, value, absent) => {
    const origin = (value || origins[name] !== "default") && from[origins[name]];
    return el("div#term-" + name, el("dt", label), el("dd", value || el("span.soft", absent), origin && el("p.note", origin)));
  };
  const limits = (kind) => license.limits.filter((l) => l.kind === kind && !l.source).map((l) => `${number(l.limit)} ${periodText(l)}${l.overage_limit ? " with " + overageText(l) : ""}${onMeter(l.meter)}`).join(", ");
  const limit = (kind) => term(kind, limitNames[kind], limits(kind) || license.own_terms[kind]?.toString(), license.limits_unknown || !license.source ? "Not known" : "No limit");
  const { entitlements, expires_at: expires, budgets, own_terms: own } = license;
  const unknown = !license.source && "Not known";
  return card("terms", "Terms", button(".small#edit-terms", "Edit", () => editTerms(license), { "aria-label": "Edit terms" }), el("dl.facts",
    fact("Plan", license.plan ? el("bdi.strong", license.plan) : el("span.soft", knowsEntitlements(license) ? "None" : "Not known")),
    term("entitlements", "Entitlements", entitlements.length > 0 && el("div.row", entitlements.map((code) => el("bdi.chip", code))), knowsEntitlements(license) ? "None" : "Not known"),
    term("expires_at", "Expires", expires && [date(expires), el("span.soft", ", ", ago(expires))], (!own.expires_at && unknown) || "Never"),
    ["quota", "rate", "concurrency"].map(limit),
    (license.seats || own.seats !== undefined) && term("seats", "Seats", license.seat_limit !== undefined && number(license.seat_limit), unknown || (license.seats?.unreadable ? "Cannot be read" : "No limit")),
    (budgets || own.budget) && term("budget", limitNames.budget, budgets?.join(", ") ?? own.budget),
    own.cycle_day && term("cycle_day", "Cycle day", String(own.cycle_day))));
}

function billingCard(billing) {
  if (!billing) return null;
  const day = (name, time) => time && fact(name, date(time), el("span.soft", ", ", ago(time)));
  const id = (name, value) => value && fact(name, el("code", value));
  return card("billing", "Stripe", billing.test && badge("warn", "Test mode"), el("dl.facts",
    fact("Status", billing.subscription ? billing.status : "Bought once"),
    billing.hold && fact("On hold", billing.hold.replace("_", " ")),
    billing.entitlements.length > 0 && fact("Entitlements", el("div.row", billing.entitlements.map((code) => el("bdi.chip", code)))),
    day("Trial ends", billing.trial_ends_at), day("Renews", billing.renews_at), day("Grace ends", billing.grace_ends_at), day("Ends", billing.ends_at),
    id("Customer", billing.customer), id("Subscription", billing.subscription), id("Payment", billing.payment)));
}

function customerCard(license, hasAccountPage) {
  const text = (value) => (value ? isolated(value) : el("span.soft", "Not set"));
  const labels = Object.entries(license.labels).map(([name, value]) => el("span.chip", el("bdi.soft", name), " ", isolated(value)));
  const controls = el("div.row",
    button(".small.danger#forget", "Forget", () => forget(license), { "aria-label": "Forget customer" }),
    button(".small#edit-customer", "Edit", () => editCustomer(license), { "aria-label": "Edit customer" }));
  return card("customer", "Customer", controls, el("dl.facts",
    fact("Name", text(license.name)),
    fact("Email", text(license.email)),
    fact("Labels", labels.length ? el("div.row", labels) : text("")),
    license.product && fact("Product", isolated(license.product)),
    license.source && fact("Source", license.source),
    license.created_at && fact(license.source === "registry" ? "Created" : "First seen", date(license.created_at))),
  hasAccountPage && el("div", button(".small#make-link", "Make a sign-in link", () => makeLink(license))));
}
