// Every change that the console can make, each with its dialog.

// change makes a call that alters a license. A load that is under way may be from before it.
// shown is what the change rests on. The gateway refuses it if that no longer holds.
async function change(action, fields, shown = {}) {
  cancelRefresh();
  try {
    return await call(action, { ...fields, basis: { find: searchFor(readAddress().id), ...shown } });
  } finally {
    refresh();
  }
}

// report says what was done, and what is left undone.
const report = (text) => (result) => toast([text, ...(result?.warnings ?? [])].map(sentence).join(" "));

const ref = (license) => ({ license_id: license.license_id });

const named = (license) => el("strong", isolated(displayName(license)));

function createLicense() {
  const [product, contact, labels] = [productField(), contactFields({}), labelsField({})];
  const [terms, limits] = [[entitlementsField(), expiryField()], limitFields({})];
  const keyName = textField("key_name", "Name of the first key", { hint: "Such as production" });
  ask({
    heading: "New license",
    content: [
      el("div.pair", nodes(contact)), product.node, nodes(terms),
      el("details#more", el("summary", "Limits of its own, and labels"), el("div.stack.unfolded", el("div.pair", nodes([...limits, keyName])), labels.node)),
    ],
    label: "Create license",
    submit: () => change("create", changesIn([product, ...contact, ...terms, ...limits, keyName, labels])),
    done: (made) => {
      go(licenseAddress(made.license_id));
      showNewKey("The license is ready", made.key);
    },
  });
}

function edit(license, heading, fields, content) {
  ask({
    heading,
    content,
    label: "Save",
    submit: () => {
      const changed = changesIn(fields);
      const shown = "entitlements" in changed ? { entitlements: license.entitlements } : {};
      return Object.keys(changed).length ? change("set", { ...ref(license), ...changed }, shown) : null;
    },
    done: (result) => (result ? report(savedText(license, result))(result) : toast("Nothing was changed.")),
  });
}

// savedText gives the next reset after a move of the cycle day, which stretches the current month.
function savedText(before, after) {
  const month = before.own_terms.cycle_day !== after.own_terms.cycle_day && after.limits.find((l) => l.period === "license_month");
  return month ? `saved; the current license month runs until ${moment(month.resets_at)}` : "saved";
}

function editTerms(license) {
  const own = license.own_terms;
  const issuer = license.billing ? "Stripe" : license.source === "registry" ? "" : "the key";
  const terms = [entitlementsField(own.entitlements, license.entitlements, issuer, knowsEntitlements(license)), expiryField(own.expires_at, issuer)];
  const limits = limitFields(own);
  edit(license, "Edit terms", [...terms, ...limits], [
    el("p.soft", `A change applies to the next request. Empty a field to go back to what ${issuer && issuer + " or "}the plan gives.`),
    nodes(terms), el("div.pair", nodes(limits)),
  ]);
}

function editCustomer(license) {
  const fields = [...contactFields(license), labelsField(license.labels)];
  edit(license, "Edit customer", fields, nodes(fields));
}

function suspend(license) {
  const message = textField("message", "Message to the customer", {
    value: license.suspension?.message,
    hint: "Optional. Whoever sends one of its keys is shown this.",
  });
  ask({
    heading: license.suspension ? "Change the message" : "Suspend this license?",
    content: [el("p", "Requests from ", named(license), " are denied until you resume it."), message.node],
    label: license.suspension ? "Save" : "Suspend",
    danger: !license.suspension,
    submit: () => change("suspend", { ...ref(license), message: message.input.value }, { suspension: license.suspension }),
    done: report("suspended"),
  });
}

let lifting = false;

// lift resumes or restores. It asks nothing, since it takes nothing away.
async function lift(action, license, text) {
  if (lifting) return;
  lifting = true;
  try {
    report(text)(await change(action, ref(license)));
  } catch (error) {
    if (tabSecret) toast(faultText(error));
  } finally {
    lifting = false;
  }
}

function waiveHolds(license) {
  ask({
    heading: "Resume this license anyway?",
    content: el("p", named(license), " is served again, although its payment is not in order. Nothing changes at Stripe, and a new problem there suspends it again."),
    label: "Resume",
    submit: () => change("resume", ref(license), { suspension: null }),
    done: report("resumed"),
  });
}

function revoke(license) {
  ask({
    heading: "Revoke this license?",
    content: el("p", "Every key of ", named(license), " is denied at once, and its open streams are cut. You can restore it later."),
    label: "Revoke license",
    danger: true,
    submit: () => change("revoke", ref(license)),
    done: report("revoked"),
  });
}

function forget(license) {
  ask({
    heading: "Forget this customer?",
    content: [
      el("p", "This erases the name, email and labels of ", named(license), ", the names of its keys, and the message of a suspension, and frees its seats. It cannot be undone."),
      el("p.soft", "The keys go on working, and the terms and usage stay."),
    ],
    label: "Erase personal data",
    danger: true,
    submit: () => change("forget", ref(license)),
    done: report("the personal data is erased"),
  });
}

// addCredits chooses the ref when its form opens, so that sending the form again adds nothing.
function addCredits(license) {
  const madeUp = "grant_" + Array.from(crypto.getRandomValues(new Uint8Array(10)), (byte) => byte.toString(16).padStart(2, "0")).join("");
  const fields = [
    textField("units", "Units", { required: true, inputmode: "numeric", hint: "Such as 10000" }),
    textField("expires_at", "Expires", { placeholder: "Never", hint: "2030-12-31 (to the end of that day, UTC), or 30d (from now)" }),
    textField("ref", "Reference", { placeholder: madeUp, hint: "Optional, such as an invoice's number. A reference adds credits only once." }),
    meterField(license),
  ];
  ask({
    heading: "Add credits",
    content: [el("p", named(license), " spends them once a quota is used up."), nodes(fields)],
    label: "Add credits",
    submit: () => change("credit", { ...ref(license), ref: madeUp, ...changesIn(fields) }),
    done: (result) => report(result.added ? `${count(result.granted, "credit")} added` : "the license has this grant already, so it was not added again")(result),
  });
}

function withdrawGrant(license, grant) {
  ask({
    heading: "Withdraw this grant?",
    content: el("p", named(license), ` loses the ${count(grant.left, "credit")} left of `, el("strong", isolated(grant.ref)), ". What has been spent stays spent. It cannot be undone."),
    label: "Withdraw",
    danger: true,
    submit: () => change("withdraw", { ...ref(license), ref: grant.ref }),
    done: (result) => report(`${count(result.withdrawn, "credit")} withdrawn`)(result),
  });
}

function freeSeat(license, seat) {
  ask({
    heading: "Free this seat?",
    content: el("p", el("strong", isolated(seatName(seat))), " loses the seat and any open streams, and can take a seat again while one is free."),
    label: "Free seat",
    danger: true,
    submit: () => change("seat_free", { ...ref(license), seat_id: seat.seat_id }),
    done: report("the seat is free"),
  });
}

function addKey(license) {
  const name = textField("name", "Name of the key", { hint: "Optional, such as staging" });
  ask({
    heading: "Add a key",
    content: [el("p", "It shares the terms and the usage of ", named(license), "."), name.node],
    label: "Add key",
    submit: () => change("key_add", { ...ref(license), ...name.patch() }),
    done: (made) => showNewKey("The key is ready", made.key),
  });
}

function makeLink(license) {
  const expiry = choiceField("expires_at", "It stops working", [["1h", "In 1 hour"], ["1d", "In 1 day"], ["7d", "In 7 days"]]);
  expiry.node.querySelector("select").value = "1d";
  ask({
    heading: "Make a sign-in link",
    content: [el("p", "It signs one browser in to the account page of ", named(license), ", where keys are made and revoked and billing is changed."), expiry.node],
    label: "Make link",
    submit: () => call("link", { ...ref(license), ...expiry.patch() }),
    done: (made) => showOnce("The link is ready", "link", made.url,
      `Send it only to an address that you know to be the customer's. It works once, until ${moment(made.expires_at)}.`),
  });
}

const namedKey = (key) => el("strong", isolated(key.name || key.key_id));

function revokeKey(key) {
  const after = overlapField("It stops working", "");
  ask({
    heading: "Revoke this key?",
    content: [el("p", "The key ", namedKey(key), " cannot be brought back. The license and its other keys go on working."), after.node],
    label: "Revoke key",
    danger: true,
    submit: () => change("key_revoke", { key_id: key.key_id, ...after.patch() }),
    done: (ended) => toast(ended.state === "revoked" ? "The key is revoked." : `The key stops working ${relative(ended.ends_at)}.`),
  });
}

function rotateKey(key) {
  const after = overlapField("The old key stops working", "7d");
  ask({
    heading: "Rotate this key?",
    content: [el("p", "A new key replaces ", namedKey(key), ". Leave the customer time to deploy it, unless the old one has leaked."), after.node],
    label: "Rotate key",
    danger: true,
    submit: () => change("key_rotate", { key_id: key.key_id, ...after.patch() }),
    done: (made) => showNewKey("The new key is ready", made.key),
  });
}
