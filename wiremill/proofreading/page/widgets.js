// Parts of the panel. Text only ever enters as text nodes.

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter((child) => child !== false && child !== undefined));
  return made;
}

export const heading = (text) => element("h2", {}, text);
export const note = (...text) => element("p", {}, ...text);
export const quiet = (text) => element("span", { className: "quiet" }, text);
export const row = (...children) => element("div", { className: "row" }, ...children);
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export function dot(colour) {
  const made = element("span", { className: "dot" });
  made.style.background = colour;
  return made;
}

// The panel runs a control's `action`, for a click or for its `key`.
export function button(label, action, { key, on = false, disabled = false } = {}) {
  const className = on ? "on" : "";
  return element("button", { action, key, disabled, className }, label, key && element("kbd", {}, key));
}

export function item(action, left, right, className = "") {
  return element("li", { action, className }, element("span", {}, ...left), quiet(right));
}

export const list = (id, items) => element("ul", { id }, ...items);
