// All state is in the URL's fragment, so every view can be linked to.

/** @type {Setup} */
const setup = JSON.parse(byId('setup').textContent ?? '{}');
const isFile = Boolean(setup.answers);

/** What every view shares. The rest belongs to one view. */
const scopeNames = ['last', 'from', 'to', 'agent', 'source'];
const sharedNames = [...scopeNames, 'filter', 'theme', 'paused'];
const unfiltered = ['agents', 'timeline', 'entropy', 'flow', 'events', 'usage'];

/** The range of a page that names none: 15 minutes, or all time while those are empty, as after a replay. */
let usualRange = '15m';

/** @param {State} state @returns {string} a duration, a month or "all"; or nothing, if the range has its own ends */
function rangeOf(state) {
  if (state.last || state.from || state.to) return state.last ?? '';
  return state.view === 'usage' && usualRange !== 'all' ? 'this-month' : usualRange;
}

/** @param {number} ago @returns {string} when a calendar month began in the browser's zone, in Unix seconds */
function monthStart(ago) {
  const now = new Date();
  return String(new Date(now.getFullYear(), now.getMonth() - ago).getTime() / 1000);
}

/** @param {State} state @returns {State} */
function scopeOf(state) {
  const last = rangeOf(state);
  if (last === 'this-month') return pick({ ...state, last: '', from: monthStart(0), to: '' }, scopeNames);
  if (last === 'last-month') return pick({ ...state, last: '', from: monthStart(1), to: monthStart(0) }, scopeNames);
  return pick({ ...state, last: last === 'all' ? '' : last }, scopeNames);
}

/** @returns {State} */
function currentState() {
  return Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
}

/** @param {State} state @param {string[]} names @returns {State} */
function pick(state, names) {
  return Object.fromEntries(names.filter((name) => state[name]).map((name) => [name, state[name]]));
}

/** @param {State} changes an empty value removes a name @returns {string} */
function linkTo(changes) {
  const now = currentState();
  const next = { ...('view' in changes ? pick(now, sharedNames) : now), ...changes };
  return '#' + new URLSearchParams(pick(next, Object.keys(next)));
}

/** @param {State} changes */
function go(changes) {
  location.hash = linkTo(changes);
}

/** @param {string} name @param {State} parameters @returns {string} as snapshot.go spells it */
function question(name, parameters) {
  return `${name}?${Object.keys(parameters).sort().map((key) => `${key}=${parameters[key]}`).join('&')}`;
}

/** @param {string} name @param {State} parameters @param {State} scope */
function addressOf(name, parameters, scope = scopeOf(currentState())) {
  const filter = unfiltered.includes(name) ? {} : pick(currentState(), ['filter']);
  return `api/v1/${name}?${new URLSearchParams({ ...scope, ...filter, ...parameters })}`;
}

/**
 * @template {keyof Answers} Name
 * @param {Name} name @param {State} parameters @param {State} scope @returns {Promise<Answers[Name]>}
 */
async function ask(name, parameters = {}, scope = scopeOf(currentState())) {
  const address = addressOf(name, parameters, scope);
  const answer = setup.answers
    ? setup.answers[question(name, parameters)] ?? { error: 'This file does not hold that answer. Ask sketchtap analyze for it.' }
    : await (await fetch(address)).json();
  if (answer.error) throw Object.assign(new Error(answer.error), { column: parameters.filter ? 0 : answer.column });
  const held = setup.csv?.[question(name, parameters)];
  return { ...answer, csv: isFile ? held && `data:text/csv;charset=utf-8,${encodeURIComponent(held)}` : `${address}&format=csv` };
}

/** @param {string} label @param {string} value @param {[string, string][]} options @param {(value: string) => void} changed */
function choice(label, value, options, changed) {
  const select = html('select', { name: label.toLowerCase().split(' ')[0] }, ...options.map(([option, text]) => html('option', { value: option }, text)));
  if (!options.some(([option]) => option === value)) select.append(html('option', { value }, value));
  select.value = value;
  select.addEventListener('change', () => changed(select.value));
  return html('label', {}, label, select);
}

/** @param {string} label @param {Record<string, string | number>} attributes @param {(value: string) => void} changed */
function field(label, attributes, changed) {
  const input = html('input', attributes);
  input.addEventListener('change', () => changed(input.value.trim()));
  return html('label', {}, label, input);
}
