// Building elements and writing numbers. Strings only ever become text nodes, never markup.

/**
 * @template {Element} E
 * @param {E} element @param {Record<string, string | number>} attributes @param {Child[]} children @returns {E}
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  for (const child of children) if (child) element.append(child);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag @param {Record<string, string | number>} attributes @param {Child[]} children
 */
function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {Child[]} children */
function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

/** @param {string} id */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {number} value */
function grouped(value) {
  return value.toLocaleString('en-US');
}

/** @param {number} value @returns {string} such as 1.25 M */
function compact(value) {
  const power = Math.min(5, Math.max(0, Math.floor(Math.log10(Math.abs(value) * 1.0005 || 1) / 3)));
  return Number((value / 1000 ** power).toPrecision(3)) + ['', ' k', ' M', ' G', ' T', ' P'][power];
}

/** @param {Estimate} e @returns {string} how far the 95% interval reaches */
function margin(e) {
  if (e.high >= 2 ** 53) return 'no data';
  if (e.low === e.high) return 'exact';
  if (e.estimate === 0) return `up to ${compact(e.high)}`;
  const [down, up] = [e.estimate - e.low, e.high - e.estimate].map((reach) => 100 * reach / Math.abs(e.estimate));
  const most = Math.max(up, down); // a percentage suits only an interval that is narrow, or even
  return most < 5 || most < 25 && most < 1.5 * Math.min(up, down) ? `± ${most < 0.1 ? '0.1' : most.toFixed(most < 9.95 ? 1 : 0)}%` : `${compact(e.low)} to ${compact(e.high)}`;
}

function zone() {
  return new Intl.DateTimeFormat(undefined, { timeZoneName: 'short' }).formatToParts().find((part) => part.type === 'timeZoneName')?.value ?? '';
}

/** @param {string | number} time @param {boolean} withDate */
function clock(time, withDate = true) {
  return new Date(time).toLocaleString('sv-SE').slice(withDate ? 0 : 11);
}

/** @param {string | undefined} from @param {string | undefined} to */
function span(from, to) {
  if (!from || !to) return '';
  return `${clock(from)} to ${clock(to, clock(from).slice(0, 10) !== clock(to).slice(0, 10))} ${zone()}`;
}

/** @param {number} proto */
function protocol(proto) {
  return { 1: 'ICMP', 2: 'IGMP', 6: 'TCP', 17: 'UDP', 47: 'GRE', 50: 'ESP', 58: 'ICMPv6', 132: 'SCTP' }[proto] ?? String(proto);
}
