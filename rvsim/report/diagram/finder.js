// A box that finds a bus, a branch, a generator or a device by its number or its name.
"use strict";

function elementFinder(elements, choose) {
  const MOST = 8;
  let found = [], active = 0;
  const list = h("ul", { id: "found", role: "listbox", hidden: true, onpointerdown: (event) => event.preventDefault() });
  const input = h("input", {
    type: "search", placeholder: "Find a bus, branch or device", "aria-label": "Find by number or name", autocomplete: "off",
    role: "combobox", "aria-controls": "found", "aria-expanded": "false", oninput: search, onfocus: search, onblur: close,
    onkeydown(event) {
      const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
      if (step && found.length) show((active + step + found.length) % found.length);
      else if (event.key === "Enter" && found.length) take(found[active]);
      else return;
      event.preventDefault();
    },
  });

  function search() {
    const words = input.value.trim().toLowerCase(), ranks = [[], [], []];
    if (!words) return close();
    elements.forEach((element, k) => {
      const texts = [element.label, Conditions.title(element), element.name].map((text) => text.toLowerCase());
      const rank = [(text) => text === words, (text) => text.startsWith(words), (text) => text.includes(words)]
        .findIndex((fits) => texts.some(fits));
      if (element.kind !== "junction") ranks[rank]?.push(k);
    });
    found = ranks.flat().slice(0, MOST);
    show(0);
  }

  function show(place) {
    active = place;
    const options = found.map((k, row) => h(
      "li", { id: `found-${row}`, role: "option", "aria-selected": `${row === active}`, onclick: () => take(k) },
      h("b", {}, Conditions.title(elements[k])), " ", elements[k].name));
    list.replaceChildren(...options.length ? options : [h("li", {}, "Nothing has that number or name.")]);
    list.hidden = false;
    input.setAttribute("aria-expanded", "true");
    input.setAttribute("aria-activedescendant", `found-${active}`);
  }

  function close() {
    [found, list.hidden] = [[], true];
    input.setAttribute("aria-expanded", "false");
  }

  function take(k) {
    input.value = "";
    close();
    choose(k);
  }

  return h("div", { class: "finder" }, input, list);
}
