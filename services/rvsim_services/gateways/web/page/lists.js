// Updates parts of the page in place, so that a new frame takes neither the focus nor a click away.

export const $ = (id) => document.getElementById(id);

export function setText(node, text, className) {
  if (node.textContent !== text) node.textContent = text;
  if (className !== undefined) node.className = className;
}

// Gives `parent` one child for each item. `make` returns a new child with its own `update(item)`.
export function showList(parent, items, make) {
  const keys = new Set(items.map(({ key }) => key)), kept = new Map();
  for (const child of [...parent.children]) {
    if (keys.has(child.key)) kept.set(child.key, child);
    else child.remove();
  }
  const focused = document.activeElement;
  items.forEach((item, place) => {
    const child = kept.get(item.key) ?? Object.assign(make(item), { key: item.key });
    child.update(item);
    if (parent.children[place] !== child) parent.insertBefore(child, parent.children[place] ?? null);
  });
  if (focused !== document.activeElement && parent.contains(focused)) focused.focus({ preventScroll: true });
}

// A row with a `text` and a `note`. With `choose`, it is a button.
export function textRow({ choose }) {
  const parts = [h("span"), h("small")], row = h("li", {}, choose ? h("button", { type: "button", onclick: choose }, parts) : parts);
  row.update = ({ text, note = "", tone = "" }) => { setText(parts[0], text, tone); setText(parts[1], note); };
  return row;
}
