// What every part of the page is made of. All text goes in as text nodes, never as markup.

const LOOKS_LIKE_AN_ADDRESS = 1 << 22;

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

// Control characters and direction marks could disguise the text around them.
const printable = (text) =>
  text.replace(/[\0-\t\v-\x1f\x7f-\x9f\u200e\u200f\u2028-\u202e\u2066-\u2069]/g,
    (character) => `\\u{${character.charCodeAt(0).toString(16)}}`);

export function revive(_key, value, context) {
  if (typeof value === "string") return printable(value);
  const isRounded = Number.isInteger(value) && !Number.isSafeInteger(value);
  return isRounded && context ? BigInt(context.source) : value;
}

export const count = (number, one, many = `${one}s`) => `${number.toLocaleString("en")} ${number === 1 ? one : many}`;
export const percent = (share) => `${(100 * share).toFixed(1)}%`;
export const badge = (kind, words = kind) => element("span", `badge ${kind}`, words);
export const faint = (...children) => element("p", "faint", ...children);

export function spell(value) {
  if (value === null || value === undefined) return "_";
  if (typeof value === "string") return `"${value}"`;
  return value >= LOOKS_LIKE_AN_ADDRESS ? `0x${value.toString(16)}` : `${value}`;
}

export function line(location) {
  if (location.file && location.line) return `${location.file.split("/").pop()}:${location.line}`;
  return location.address ?? "an unknown place";
}

// `key` tells it from its siblings, so that it stays open or closed when the page is drawn again.
export function foldable(key, summary, ...children) {
  const node = element("details", "", element("summary", "", summary), children);
  node.dataset.key = key;
  return node;
}

// Whether each word of the filter is in some string of `facts`, at any depth.
export function fits(filter, facts) {
  const strings = (value) =>
    value && typeof value === "object" ? Object.values(value).flatMap(strings) : [value ?? ""];
  const text = strings(facts).join("\n").toLowerCase();
  return filter.toLowerCase().split(/\s+/).every((word) => text.includes(word));
}
