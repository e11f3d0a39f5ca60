// Dialogs. They stand outside the view, so its refresh never touches what is being typed.

function openDialog(heading, ...content) {
  const opener = document.activeElement;
  const form = el("form.stack", el("h2#dialog-title", heading), content);
  const dialog = el("dialog", { "aria-labelledby": "dialog-title" }, form);
  form.onsubmit = (event) => event.preventDefault();
  dialog.oncancel = (event) => {
    if (dialog.matches(heldOpen)) event.preventDefault();
  };
  dialog.onclose = () => {
    dialog.remove();
    if (!opener.isConnected && !document.querySelector("dialog")) $("title")?.focus({ preventScroll: true });
  };
  document.body.append(dialog);
  dialog.showModal();
  return { dialog, form };
}

const heldOpen = "dialog[closedby=none]";

// holdOpen keeps Escape from closing a dialog. To cancel its cancel event works only once in a row.
const holdOpen = (dialog, yes) => dialog.setAttribute("closedby", yes ? "none" : "closerequest");

// ignoreEscape is for browsers that do not know closedby.
function ignoreEscape(event) {
  if (event.key === "Escape" && document.querySelector(heldOpen)) event.preventDefault();
}

function closeDialog(dialog) {
  dialog.close();
  dialog.remove(); // at once, so that the next can use its ids
}

// ask opens a form. submit makes the change, and done is given its result once the form has closed.
// Where danger is set and there is no field, the keyboard starts on Cancel.
function ask({ heading, content, label, danger = false, submit, done }) {
  if (document.querySelector("dialog")) return;
  const problem = el("p.notice.bad#dialog-problem", { role: "alert" });
  const confirm = el(`button.primary${danger ? ".danger" : ""}#confirm`, label);
  const cancel = button("#cancel", "Cancel", () => busy || closeDialog(dialog));
  const { dialog, form } = openDialog(heading, content, problem, el("footer.row", cancel, confirm));
  let busy = false;
  const setBusy = (yes) => {
    busy = yes;
    confirm.ariaDisabled = cancel.ariaDisabled = String(yes);
    holdOpen(dialog, yes);
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (busy) return;
    setBusy(true);
    try {
      const result = await submit();
      closeDialog(dialog);
      if (tabSecret) done(result);
    } catch (error) {
      setBusy(false);
      if (dialog.open) showFault(form, problem, error);
      else if (tabSecret) toast(faultText(error));
    }
  };
}

const faultText = (error) => sentence(error.message) + (error.status === 0 ? " The change may have been made, so check before you try again." : "");

// showFault marks the field that an error such as "quota: ..." names.
function showFault(form, problem, error) {
  for (const input of form.elements) input.ariaInvalid = null;
  const [, name, reason] = /^(\w+): (.*)$/s.exec(error.message) ?? [];
  const input = name && $("field-" + name);
  draw(problem, input ? `${input.labels[0].textContent}: ${reason}.` : faultText(error));
  if (input) {
    input.closest("details")?.setAttribute("open", "");
    input.ariaInvalid = "true";
    input.focus();
  }
  problem.scrollIntoView({ block: "nearest" });
}

const showNewKey = (heading, key) => showOnce(heading, "key", key, "Copy this key now. Only its hash is stored, so it cannot be shown again.");

// showOnce is the only place where a key or a link is ever shown. It is gone from the page when the dialog closes.
function showOnce(heading, kind, secret, warning) {
  const text = el("textarea.secret#new-" + kind, { readonly: true, rows: Math.ceil(secret.length / 50) + 1, "aria-label": "The new " + kind, spellcheck: "false" }, secret);
  const status = el("span.note#copied", { role: "status" });
  const copyText = button(".primary#copy-" + kind, "Copy " + kind, async () => {
    draw(status, (await copy(text)) ? "Copied." : "Copy the selected text by hand.");
  }, { autofocus: true });
  const { dialog } = openDialog(heading,
    el("p.notice.warn", warning),
    text,
    el("footer.row", status, copyText, button("#done", "Done", () => closeDialog(dialog))));
  holdOpen(dialog, true); // a stray Escape would lose it
}
