// A license's credits, and what has become of each grant.

// recentGrants is how many finished grants are listed without unfolding.
const recentGrants = 3;

function creditsCard(license, statement) {
  const add = button(".small#add-credits", "Add credits", () => addCredits(license));
  if (!statement) return card("credits", "Credits", add, el("p.soft", "Not known at the moment."));
  if (!statement.granted) return card("credits", "Credits", add, el("p.soft", "None have been granted."));
  const newestFirst = [...statement.grants].reverse();
  const finished = newestFirst.filter((grant) => !grant.left);
  const older = finished.slice(recentGrants);
  const lines = (grants) => el("ul.lines", grants.map((grant) => grantLine(license, grant)));
  return card("credits", "Credits", add,
    el("div", el("p", el("span.big#credits-left", number(statement.credits)), el("span.soft", " left")), el("p.note#credits-totals", balanceText(statement))),
    warningList(statement.warnings),
    lines([...newestFirst.filter((grant) => grant.left), ...finished.slice(0, recentGrants)]),
    older.length > 0 && el("details#older-grants", el("summary", count(older.length, "older grant")), el("div.unfolded", lines(older))),
    statement.earlier && el("p.note", "Grants that are no longer listed: " + balanceText(statement.earlier)));
}

function balanceText(balance) {
  const parts = ["granted", "spent", "expired", "withdrawn"].filter((part) => balance[part] > 0);
  return [...parts, "left"].map((part) => `${number(balance[part])} ${part}`).join(" · ");
}

function grantLine(license, grant) {
  const hasExpired = grant.expires_at && Date.parse(grant.expires_at) <= now();
  const end = grant.withdrawn_at ? [" · withdrawn ", ago(grant.withdrawn_at)] : grant.expires_at && [hasExpired ? " · expired " : " · expires ", ago(grant.expires_at)];
  return el("li.key.grant",
    el("div",
      el("p", el("bdi.strong", grant.ref)),
      el("p.note.figure", balanceText(grant)),
      el("p.note", `Added ${date(grant.added_at)}${onMeter(grant.meter)}`, end)),
    grant.left > 0 && button(".small.danger", "Withdraw", () => withdrawGrant(license, grant), { "aria-label": "Withdraw the grant " + grant.ref }));
}
