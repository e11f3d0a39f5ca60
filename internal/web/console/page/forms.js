// The fields of the dialogs. Each is {node, patch}, where patch returns only what has
// been changed since the form opened, so that two people's edits to one license both hold.

const changesIn = (fields) => Object.assign({}, ...fields.map((field) => field.patch()));

function labelled(name, label, input, hint) {
  input.id = "field-" + name;
  if (hint) input.setAttribute("aria-describedby", "hint-" + name);
  return el("div.field", el("label", { for: input.id }, label), input, hint && el("p.note#hint-" + name, hint));
}

const textInput = (attributes, tag = "input") =>
  el(tag, { autocomplete: "off", autocapitalize: "off", spellcheck: "false", dir: "auto", ...attributes });

// textField unsets its term when it is emptied.
function textField(name, label, { value = "", hint, parse = (text) => text, tag, ...attributes } = {}) {
  const input = textInput(attributes, tag);
  input.value = value;
  const initial = input.value.trim();
  const patch = () => {
    const text = input.value.trim();
    return text === initial ? {} : { [name]: text === "" ? null : parse(text) };
  };
  return { node: labelled(name, label, input, hint), input, patch };
}

function choiceField(name, label, options, hint) {
  const select = el("select", options.map(([value, text]) => el("option", { value }, text)));
  return { node: labelled(name, label, select, hint), patch: () => ({ [name]: select.value }) };
}

// entitlementsField offers "none" where an empty field would bring back those of the key.
// held is what the license has now, wherever that is from. Unless that is known,
// no plan can be picked, since the list that it makes would drop what the key gives.
function entitlementsField(own, held = [], issuer = "", isKnown = true) {
  const mayInherit = issuer !== "";
  const split = (line) => (held.includes(line) ? [line] : line.split(","));
  const parse = (text) => text.split("\n").flatMap(split).map((code) => code.trim()).filter(Boolean);
  const codes = textField("entitlements", "Entitlements", {
    tag: "textarea",
    rows: Math.min(Math.max(held.length, 2), 6),
    value: own?.join("\n"),
    placeholder: mayInherit && `As in ${issuer}`,
    hint: "One to a line, or with commas between." + (gateway.plans.length ? " The plan is one of them." : ""),
    parse,
  });
  const hadNone = mayInherit && own?.length === 0;
  const none = el("input#no-entitlements", { type: "checkbox", checked: hadNone });
  // The issuer's seats hold under any plan. A copy of them here would outlast a key that has more.
  const inherited = held.filter((code) => !isSeatsCode(code));
  const read = () => (none.checked ? [] : !codes.input.value.trim() && mayInherit && !own ? inherited : parse(codes.input.value));
  const plan = el("select", { disabled: !isKnown }, el("option", { value: "" }, isKnown ? "None" : "Not known"), gateway.plans.map((name) => el("option", { value: name }, name)));
  const sync = () => {
    codes.input.disabled = none.checked;
    plan.value = gateway.plans.find((name) => read().includes(name)) ?? "";
  };
  none.onchange = codes.input.oninput = sync;
  plan.onchange = () => {
    const wanted = [plan.value, ...read().filter((code) => !gateway.plans.includes(code))].filter(Boolean);
    codes.input.value = wanted.join("\n");
    none.checked = mayInherit && !wanted.length;
    sync();
  };
  sync();
  if (mayInherit) codes.node.append(el("div", el("label.row", none, `None, whatever ${issuer} says`)));
  const patch = () => {
    if (none.checked) return hadNone ? {} : { entitlements: [] };
    return { ...(hadNone && { entitlements: null }), ...codes.patch() };
  };
  const planHint = !isKnown && "The key's entitlements are not known. Search for the key first, or list all that the license should have.";
  return { node: [gateway.plans.length > 0 && labelled("plan", "Plan", plan, planHint), codes.node], patch };
}

function expiryField(own, issuer) {
  return textField("expires_at", "Expires", {
    value: own?.replace(/T23:59:59Z$/, ""),
    placeholder: issuer ? `As in ${issuer}` : "Never",
    hint: "2030-12-31 (to the end of that day, UTC), 30d (from now), or never",
  });
}

function limitFields(own) {
  const field = (name, label, hint, more) => textField(name, label, { value: own[name], hint, ...more });
  return [
    field("quota", "Quota", "Such as 10000 month, 10000 month overage 500, or unlimited"),
    field("rate", "Rate", "Such as 10 1s, or unlimited"),
    field("concurrency", "Concurrency", "Requests at a time, or unlimited"),
    field("seats", "Seats", "Users that it admits, or unlimited"),
    field("budget", "LLM budget", "In dollars, such as 20 month"),
    field("cycle_day", "Cycle day", "When a license_month starts", { type: "number", min: 1, max: 31, parse: Number }),
  ];
}

const contactFields = (license) => [
  textField("name", "Name", { value: license.name }),
  textField("email", "Email", { value: license.email, inputmode: "email" }),
];

function labelsField(labels) {
  const before = new Map(Object.entries(labels));
  const rows = el("div.stack.tight#label-rows");
  const add = button(".small#add-label", "Add label", () => addRow("", "").firstChild.focus());
  const addRow = (name, value) => {
    const row = el("div.label-row",
      textInput({ value: name, placeholder: "Name", "aria-label": "Label name" }),
      textInput({ value, placeholder: "Value", "aria-label": "Label value" }),
      button(".plain", "Remove", () => {
        row.remove();
        add.focus();
      }));
    rows.append(row);
    return row;
  };
  before.forEach((value, name) => addRow(name, value));
  const patch = () => {
    const changed = diffLabels(before, readLabels(rows));
    return changed.length ? { labels: Object.fromEntries(changed) } : {};
  };
  return { node: el("fieldset.stack.tight", el("legend", "Labels"), rows, el("div", add)), patch };
}

function readLabels(rows) {
  const labels = new Map();
  for (const row of rows.children) {
    const [name, value] = [row.children[0].value.trim(), row.children[1].value];
    if (!name && !value) continue;
    if (!name) throw new Error("a label has a value but no name");
    if (labels.has(name)) throw new Error("two labels have the same name");
    labels.set(name, value);
  }
  return labels;
}

function diffLabels(before, after) {
  const removed = [...before.keys()].filter((name) => !after.has(name)).map((name) => [name, null]);
  return [...removed, ...[...after].filter(([name, value]) => before.get(name) !== value)];
}

function productField() {
  if (gateway.any_product) return textField("product", "Product", { required: gateway.products.length !== 1, placeholder: gateway.products.join(", ") });
  if (gateway.products.length > 1) return choiceField("product", "Product", gateway.products.map((product) => [product, product]));
  return { node: null, patch: () => ({}) };
}

// meterField offers the meters on which the license has a quota, or all if it has none.
function meterField(license) {
  const withQuota = gateway.meters.filter((meter) => license.limits.some((l) => l.kind === "quota" && l.meter === meter));
  const meters = withQuota.length ? withQuota : gateway.meters;
  if (meters.length < 2) return { node: null, patch: () => ({}) };
  const field = choiceField("meter", "Meter", [["", "Choose one"], ...meters.map((meter) => [meter, meter])], "Credits pay only for what this meter counts.");
  field.node.querySelector("select").required = true;
  return field;
}

function overlapField(label, first) {
  const options = [["", "At once"], ["1h", "In 1 hour"], ["1d", "In 1 day"], ["7d", "In 7 days"], ["30d", "In 30 days"]];
  const field = choiceField("after", label, options, "The end can later be brought forward, but not put off.");
  field.node.querySelector("select").value = first;
  return field;
}

const nodes = (fields) => fields.map((field) => field.node);
