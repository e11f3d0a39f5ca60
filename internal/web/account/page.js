// The page works without this. It takes a used Checkout id or link out of the address
// bar and the history, keeps a reload from sending a form again, and adds Copy buttons.
if (document.body.dataset.address) history.replaceState(null, "", document.body.dataset.address);
for (const button of document.querySelectorAll("[data-copy]")) {
  button.hidden = false;
  button.onclick = async () => {
    const source = document.getElementById(button.dataset.copy);
    getSelection().selectAllChildren(source);
    let copied;
    try {
      await navigator.clipboard.writeText(source.textContent);
      copied = true;
    } catch {
      copied = document.execCommand("copy");
    }
    button.nextElementSibling.textContent = copied ? "Copied." : "Copy the selected text by hand.";
  };
}
// Going back must not bring a key up again from the browser's memory.
addEventListener("pagehide", () => document.getElementById("fresh")?.remove());
