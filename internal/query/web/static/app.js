// The frame around the views, and when to draw them.

const refreshMilliseconds = 5000;
/** A month changes little, and takes long to add up. */
const slowRefreshMilliseconds = 60000;

/** @param {State} state @returns {Child[]} */
function rangePicker(state) {
  const custom = Boolean(state.from || state.to), now = Math.floor(Date.now() / 1000);
  /** @type {[string, string][]} */
  const ranges = [
    ['5m', '5 minutes'], ['15m', '15 minutes'], ['1h', '1 hour'], ['6h', '6 hours'], ['24h', '1 day'], ['7d', '1 week'], ['30d', '30 days'],
    ['this-month', 'this month'], ['last-month', 'last month'], ['all', 'all time'], ['custom', 'custom'],
  ];
  /** @param {string} name */
  const end = (name) => field(name, { name, type: 'datetime-local', step: 1, value: Number(state[name]) ? clock(1000 * Number(state[name])).replace(' ', 'T') : '' },
    (value) => go({ [name]: value && String(Date.parse(value) / 1000) }));
  return [
    choice('Range', custom ? 'custom' : rangeOf(state), ranges,
      (last) => go(last === 'custom' ? { last: '', from: String(now - 3600), to: String(now) } : { last, from: '', to: '' })),
    custom && end('from'), custom && end('to'),
  ];
}

/** @param {string} id @param {string} text @param {State} changes */
function button(id, text, changes) {
  const element = html('button', { id, type: 'button' }, text);
  element.addEventListener('click', () => go(changes));
  return element;
}

/** @param {State} state @returns {string} a link that shows the same tomorrow */
function lastingLink(state) {
  const [, count, unit] = scopeOf(state).last?.match(/^(\d+)([smhd])$/) ?? [], now = Math.floor(Date.now() / 1000);
  const seconds = Number(count) * ({ s: 1, m: 60, h: 3600, d: 86400 }[unit] ?? NaN);
  if (rangeOf(state).endsWith('-month') && !isFile) return linkTo({ last: '', to: String(now), ...scopeOf(state) });
  return linkTo(seconds && !isFile && !state.from && !state.to ? { last: '', from: String(now - seconds), to: String(now) } : {});
}

/** @param {State} state @param {Tap[]} taps */
function drawHeader(state, taps) {
  const dark = state.theme ? state.theme === 'dark' : matchMedia('(prefers-color-scheme: dark)').matches;
  document.documentElement.dataset.theme = dark ? 'dark' : 'light';
  byId('tabs').replaceChildren(...Object.entries(views).filter(([, view]) => view.title).map(([name, view]) =>
    html('a', { href: linkTo({ view: name }), ...(name === (state.view ?? '') ? { 'aria-current': 'page' } : {}) }, view.title)));

  /** @param {string[]} names @returns {[string, string][]} */
  const options = (names) => [...new Set(names)].map((name) => [name, name]);
  const controls = isFile ? [setup.files?.map((path) => path.split('/').pop()).join(', '), setup.filter && html('b', {}, `Only ${setup.filter}`)] : [
    ...rangePicker(state),
    choice('Agent', state.agent ?? '', [['', 'all'], ...options(taps.map((tap) => tap.agent))], (agent) => go({ agent })),
    choice('Source of figures', state.source ?? 'auto', (setup.sources ?? []).map((name) => [name, sourceNames[name] ?? name]), (source) => go({ source: source === 'auto' ? '' : source })),
    button('live', state.paused ? 'Resume' : 'Pause', { paused: state.paused ? '' : '1' }),
  ];
  byId('scope').replaceChildren();
  fill(byId('scope'), {}, [...controls, html('a', { id: 'link', href: lastingLink(state), title: 'This view, with its range fixed. Copy the link to share it.' }, 'Link'), button('theme', dark ? 'Light' : 'Dark', { theme: dark ? 'light' : 'dark' })]);
}

let drawing = 0;
let timer = 0;

/** @returns {Promise<Tap[] | null>} those of the last 15 minutes or, if those have none, all that there are */
async function findTaps() {
  const recent = await ask('agents', {}, { last: '15m' }).then((answer) => answer.agents, () => null);
  const isQuiet = recent?.every((tap) => tap.epochs === 0), state = currentState();
  const taps = isQuiet || state.from || state.to || state.last ? await ask('agents', {}, {}).then((answer) => answer.agents, () => null) : recent;
  usualRange = isQuiet && taps?.length ? 'all' : '15m';
  return taps;
}

/** Replaces the cards, and leaves the page and each wide table scrolled as they were. @param {HTMLElement[]} cards @param {boolean} keepPlace */
function show(cards, keepPlace) {
  const main = byId('view'), scrollers = () => [...main.querySelectorAll('.scroll')];
  const places = scrollers().map((element) => element.scrollLeft), down = scrollY;
  main.replaceChildren(...addNotes(cards));
  if (keepPlace) scrollers().forEach((element, i) => { element.scrollLeft = places[i] ?? 0; });
  scrollTo(0, keepPlace ? down : 0);
}

/** @param {boolean} byItself whether this is a live update, which must not disturb the user */
async function draw(byItself) {
  const turn = ++drawing, state = currentState(), main = byId('view');
  const view = Object.hasOwn(views, state.view ?? '') ? views[state.view ?? ''] : views[''];
  const inUse = () => byItself && (document.hidden || document.activeElement?.matches('input, select') || !getSelection()?.isCollapsed ||
    document.querySelector('.stack:active, details[open]') || matchMedia('(hover: hover)').matches && document.querySelector('.stack:hover'));
  clearTimeout(timer);
  if (!inUse()) {
    main.setAttribute('aria-busy', String(!byItself));
    const taps = await findTaps();
    const cards = taps?.length === 0 && !isFile ? [emptyState()] : await Promise.all(view.cards(state));
    if (turn !== drawing) return;
    if (!inUse()) {
      drawHeader(state, taps ?? []);
      show(cards, byItself);
    }
    main.setAttribute('aria-busy', 'false');
  }
  const isLong = rangeOf(state).endsWith('-month') || view.slow;
  if (!isFile && !state.paused) timer = setTimeout(draw, isLong && !document.querySelector('#empty, #no-usage') ? slowRefreshMilliseconds : refreshMilliseconds, true);
}

addEventListener('hashchange', () => draw(false));
drawHeader(currentState(), []);
draw(false);
