// Making and updating elements. Text enters the page only as text nodes and attribute values.

const $ = (id) => document.getElementById(id);

const flatten = (children) => children.flat(Infinity).filter((child) => child || child === 0);

// el makes an element from "tag.class#id", optional attributes, and children.
// Attributes and children that are false, null or undefined are left out.
function el(selector, ...children) {
  const [name, id] = selector.split("#");
  const [tag, ...classes] = name.split(".");
  const node = document.createElement(tag);
  if (id) node.id = id;
  node.classList.add(...classes.filter(Boolean));
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [attribute, value] of Object.entries(attributes)) {
    if (value === false || value === null || value === undefined) continue;
    if (attribute.startsWith("on")) node[attribute] = value;
    else setAttribute(node, attribute, value === true ? "" : value);
  }
  node.append(...flatten(children));
  return node;
}

function setAttribute(node, name, value) {
  if (name === "style") node.style.cssText = value; // the policy forbids it as an attribute
  else node.setAttribute(name, value);
}

// draw makes parent's content equal to children. It keeps the nodes that it can, so that
// a refresh leaves the focus, the selection and what is unfolded as they are.
function draw(parent, ...children) {
  const focused = parent.contains(document.activeElement) ? document.activeElement : null;
  const wanted = flatten(children).map((child) => (child instanceof Node ? child : new Text(child)));
  patchChildren(parent, wanted);
  if (focused && !focused.isConnected) ($(focused.id) ?? $("title"))?.focus({ preventScroll: true });
}

function patchChildren(parent, wanted) {
  const present = [...parent.childNodes];
  wanted.forEach((node, i) => {
    const old = present[i];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName || old.id !== node.id) old.replaceWith(node);
    else patch(old, node);
  });
  for (const old of present.slice(wanted.length)) old.remove();
}

function patch(old, node) {
  if (old instanceof Text) {
    if (old.data !== node.data) old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) setAttribute(old, name, value);
  }
  old.onclick = node.onclick;
  patchChildren(old, [...node.childNodes]);
}

const button = (selector, label, onclick, attributes = {}) => el("button" + selector, { type: "button", onclick, ...attributes }, label);

// isolated keeps the direction of a user's text from reordering what is around it.
const isolated = (text) => el("bdi", text);

const clipped = (text) => el("bdi.clip", { title: text }, text);

const title = (...content) => el("h1#title", { tabindex: -1 }, content);

const card = (id, heading, control, ...content) =>
  el("section.card.stack#" + id, el("header", el("h2", heading), control), content);

let toastTimer;

function toast(text) {
  draw($("toast"), text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => draw($("toast")), 5000);
}

// copy falls back on the selection, since a page on plain HTTP has no clipboard.
async function copy(source) {
  if (source.select) source.select();
  else getSelection().selectAllChildren(source);
  try {
    await navigator.clipboard.writeText(source.value ?? source.textContent);
    return true;
  } catch {
    return document.execCommand("copy");
  }
}

// The second click of a double click, or a held Enter key, would land on whatever
// the first has put under the pointer or in focus.
function ignoreRepeats() {
  const stop = (event) => {
    event.preventDefault();
    event.stopPropagation();
  };
  addEventListener("click", (event) => {
    if (event.detail > 1 && event.target.closest("button:not([data-repeats]), a, tr")) stop(event);
  }, true);
  addEventListener("keydown", (event) => {
    if (event.repeat && event.key === "Enter" && !event.target.matches("textarea")) stop(event);
  }, true);
}
