// Building and updating the page. Text only ever enters it as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.filter(Boolean));
  return node;
}

export function icon(name) {
  const [svg, use] = ["svg", "use"].map((tag) =>
    document.createElementNS("http://www.w3.org/2000/svg", tag),
  );
  use.setAttribute("href", `#i-${name}`);
  svg.append(use);
  return svg;
}

export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const shown = new WeakMap();

// Rebuilds a list only when its items differ, so that a button is not replaced under a finger.
export function setList(node, items, build) {
  const signature = JSON.stringify(items);
  if (shown.get(node) === signature) return false;
  shown.set(node, signature);
  node.replaceChildren(...items.flatMap(build));
  return true;
}

// `options` are [value, text] pairs. The choice is kept if it is still there.
export function setOptions(select, options) {
  const chosen = select.value;
  if (setList(select, options, ([value, text]) => new Option(text, value))) {
    if (options.some(([value]) => value === chosen)) select.value = chosen;
  }
}

// Names a request, so that sending it again does nothing twice.
export function newId() {
  const bytes = [...crypto.getRandomValues(new Uint8Array(6))];
  return bytes.map((byte) => byte.toString(16).padStart(2, "0")).join("");
}

let toastTimer;

export function toast(text, failed = false, ms = failed ? 8000 : 3000) {
  const node = byId("toast");
  Object.assign(node, { textContent: text, hidden: false, className: failed ? "failed" : "" });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (node.hidden = true), ms);
}
