// Column charts.

// chart draws columns of {label, text, parts: {className: count}}.
function chart(caption, columns) {
  const most = Math.max(0, ...columns.map((column) => sum(Object.values(column.parts))));
  const bars = columns.map((column) => el("div", { title: `${column.label}: ${column.text}` },
    Object.entries(column.parts).map(([kind, n]) => n > 0 && el("i." + kind, { style: `height: ${(100 * n) / most}%` }))));
  const peak = "Peak " + number(most);
  const axis = [0, columns.length >> 1, columns.length - 1].map((i) => el("span", columns[i].label));
  return el("div.stack.tight",
    el("p.note.spread", el("span", caption), el("span.fixed", peak)),
    el("div.plot", { role: "img", "aria-label": `${caption}. ${peak}` }, bars),
    el("p.note.spread", axis));
}
