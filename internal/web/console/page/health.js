// The gateway's health, from its status. Each check is {name, tone, state, detail}.

const check = (name, tone, state, detail) => ({ name, tone, state, detail });

const upOrDown = (name, service, detail) => (service.up ? check(name, "good", "Up", detail) : check(name, "bad", "Down", service.error));

const controlStates = {
  killed: ["Kill switch on", "The kill switch is on, so every request is denied."],
  lockdown: ["Lockdown", "The gateway is in lockdown: it has lost the control plane, so only GET, HEAD and OPTIONS requests pass."],
};

function controlCheck(control) {
  if (controlStates[control.state]) return check("Control plane", "bad", ...controlStates[control.state]);
  if (control.last_error) return check("Control plane", "warn", "Not answering", control.last_error);
  return check("Control plane", "good", "Up");
}

function issuerCheck(issuer) {
  if (issuer.down) return check(issuer.issuer, "bad", "Down", `Since ${moment(issuer.down_since)}: ${issuer.last_error}`);
  if (issuer.last_answer) return check(issuer.issuer, "good", "Up", "Last answer " + relative(issuer.last_answer));
  return check(issuer.issuer, "", "Not asked yet");
}

function recordsCheck(records) {
  const name = "License records";
  if (records.unreadable > 0) return check(name, "bad", `${number(records.unreadable)} unreadable`, records.error);
  if (records.error) return check(name, "bad", "Unreadable", records.error);
  if (!records.copied) return check(name, "bad", "Not copied yet", "This node has yet to read the fleet's records, so its list may be short.");
  if (!records.in_sync) return check(name, "warn", "Not in sync", "Changes made on other nodes may be missing here.");
  return check(name, "good", "In sync");
}

function fleetChecks(redis) {
  const nodes = (n, state, detail) => n > 0 && check(count(n, "node"), "bad", state, detail);
  return [
    upOrDown("Redis", redis, count(redis.nodes, "node")),
    redis.records && recordsCheck(redis.records),
    nodes(redis.nodes_without_records, "Without records", "A node of an older release ignores license records, so changes are refused until it is upgraded."),
    nodes(redis.nodes_with_another_secret, "Another secret", "All nodes of a fleet need the same secret."),
  ];
}

function outboxCheck(outbox) {
  const name = "Notifications to " + outbox.endpoint;
  const counts = `${number(outbox.waiting)} waiting` + (outbox.dropped ? `, ${number(outbox.dropped)} dropped` : "");
  if (outbox.disabled) return check(name, "bad", "Disabled", `The endpoint has answered 410 Gone; ${counts}`);
  if (outbox.last_error) return check(name, "bad", "Failing", `${counts}: ${outbox.last_error}`);
  if (outbox.waiting >= outbox.limit) return check(name, "bad", "Full", counts);
  if (outbox.dropped) return check(name, "warn", "Some dropped", counts);
  return outbox.last_delivery ? check(name, "good", "Delivering", counts) : check(name, "", "Nothing sent yet", counts);
}

function stripeCheck(block) {
  const name = `Stripe for ${block.product}` + (block.mode === "test" ? " (test mode)" : "");
  if (block.last_error) return check(name, "bad", "Failing", (block.failing ? `${number(block.failing)} to try again: ` : "") + block.last_error);
  return block.reconciled_at ? check(name, "good", "In sync", "Last compared " + relative(block.reconciled_at)) : check(name, "", "Not compared yet");
}

function reportCheck(report) {
  const name = "Usage to Stripe's meter " + report.event_name;
  const counts = `${count(report.waiting, "unit")} waiting` + (report.in_doubt ? `, ${number(report.in_doubt)} in doubt` : "");
  if (report.last_error) return check(name, "bad", "Failing", `${counts}: ${report.last_error}`);
  if (report.in_doubt) return check(name, "warn", "Some in doubt", `${counts}. Compare with "license stripe check".`);
  return report.last_sent_at ? check(name, "good", "Reporting", counts) : check(name, "", "Nothing sent yet", counts);
}

const sponsorStates = { no_key: "No working key", exhausted: "Out of funds", paused: "Paused", unknown: "Not in the vault" };

function sponsorCheck(sponsor) {
  const name = "Sponsor " + sponsor.sponsor;
  const problems = sponsor.problems?.map(sentence).join(" ").replaceAll("`", '"');
  if (sponsor.state !== "active") return check(name, "bad", sponsorStates[sponsor.state] ?? sponsor.state, problems);
  if (problems) return check(name, "warn", "Serving in part", problems);
  return check(name, "good", "Serving", `${dollars(sponsor.remaining_usd)} left, ${count(sponsor.working_keys, "key")}`);
}

function vaultChecks(vault) {
  if (vault.error) return check("Vault", "bad", vault.up ? "Failing" : "Down", vault.error);
  const refused = vault.refused.map((item) => `the ${item.kind} ${item.name} (${number(item.calls)})`).join(", ");
  return [
    refused ? check("Vault", "warn", "Refusing some calls", `For ${refused}. See "tollgate-vault rule list".`) : check("Vault", "good", "Up"),
    vault.warnings?.map((warning) => check("Price file", "warn", "Check it", warning.replaceAll("`", '"'))),
    vault.sponsors.map(sponsorCheck),
  ];
}

const healthChecks = (status) => flatten([
  status.control_plane && controlCheck(status.control_plane),
  upOrDown("Usage store", status.store),
  status.redis && fleetChecks(status.redis),
  status.issuers.map(issuerCheck),
  status.vaults?.map(vaultChecks),
  status.stripe?.map((block) => [stripeCheck(block), block.reports?.map(reportCheck)]),
  status.outboxes?.map(outboxCheck),
]);

// alarm is shown above every view, since a license that looks active may be denied for one of these.
function alarm(status) {
  const failing = healthChecks(status).filter((c) => c.tone === "bad");
  if (!failing.length) return [];
  const text = controlStates[status.control_plane?.state]?.[1] ?? failing.map((c) => `${c.name}: ${c.state.toLowerCase()}.`).join(" ");
  return [el("strong", text), view.section !== "overview" && [" ", el("a", { href: "#/overview" }, "See health")]];
}

function healthCard(status) {
  const line = (c) => el("li", el("div.spread", el("span", c.name), el("span.fixed", badge(c.tone, c.state))), c.detail && el("p.note", capital(c.detail)));
  return card("health", "Health", null, el("ul.lines", healthChecks(status).map(line)));
}
