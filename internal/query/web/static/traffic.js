// The front page, and the page of one host or prefix.

/** @type {Record<string, string>} */
const dimensionNames = {
  src: 'source', dst: 'destination', pair: 'source and destination', flow: 'flow', port: 'destination port', sport: 'source port', proto: 'protocol',
  flags: 'TCP flags', length: 'packet length', size: 'packet size class', vlan: 'VLAN', dscp: 'DSCP', tap: 'tap',
  'src-net': 'source network', 'dst-net': 'destination network', 'src-as': 'source AS', 'dst-as': 'destination AS',
  'src-country': 'source country', 'dst-country': 'destination country', direction: 'direction',
};

/** @returns {[string, string][]} */
function dimensionOptions() {
  return setup.dimensions.map((name) => [name, dimensionNames[name] ?? name]);
}

/** @param {string} text */
function capital(text) {
  return text[0].toUpperCase() + text.slice(1);
}

/** tcpdump's "and" binds no tighter than its "or". @param {(string | undefined)[]} filters */
function allOf(...filters) {
  const given = [...new Set(filters.filter(Boolean).map(String))];
  return given.map((filter) => (given.length > 1 && /\bor\b|\|\|/i.test(filter) ? `(${filter})` : filter)).join(' and ');
}

/** @param {string} filter @returns {string} a link to the traffic that is shown and passes it too */
function filteredTo(filter) {
  const state = currentState(), has = ` and ${state.filter} and `.includes(` and ${filter} and `) && !/\bor\b|\|\|/i.test(state.filter);
  return linkTo({ filter: has ? state.filter : allOf(state.filter, filter) });
}

/** @param {Named} row */
function nameCell(row) {
  const address = row.filter?.match(/^(?:src|dst) (?:host|net) (\S+)(?: and (?:src|dst) name "")?$/)?.[1];
  return html('span', {},
    row.filter && !isFile ? html('a', { href: filteredTo(row.filter), class: 'pick', title: `Show only ${row.filter}` }, row.name) : row.name,
    row.label && html('span', { class: 'soft' }, ` ${row.label}`),
    address && !isFile && html('a', { href: linkTo({ view: 'host', addr: address }), class: 'aside' }, 'details'));
}

/** @template Row @param {(row: Row) => Rates} ratesOf @param {string} by @returns {Column<Row>[]} */
function rateColumns(ratesOf, by) {
  /** @param {Row} row */
  const of = (row) => /** @type {Estimate} */ (unitOf(ratesOf(row), by));
  return [
    { title: 'Average', kind: 'number', cell: (row) => rate(of(row).estimate, by) },
    { title: '95%', kind: 'number soft', cell: (row) => margin(of(row)) },
    { title: 'Share', kind: 'number', cell: (row) => `${(100 * ratesOf(row).share.estimate).toFixed(1)}%` },
  ];
}

/** @param {Answers['series']} answer @param {string} by @param {boolean} narrow */
function seriesTable(answer, by, narrow) {
  const rows = [...answer.series, answer.other, answer.total], other = by === 'packets' ? 'bytes' : 'packets';
  /** @type {Column<Line>[]} */
  const more = [
    { title: 'Peak', kind: 'number roomy', cell: (line) => rate(Math.max(...stepsOf(line, by).map((e) => e.estimate)), by) },
    { title: 'Latest', kind: 'number roomy', cell: (line) => rate(stepsOf(line, by)[answer.steps.length - 1].estimate, by) },
    { title: by === 'packets' ? 'Bits' : 'Packets', kind: 'number roomy', cell: (line) => rate(averageOf(line, other).estimate, other) },
  ];
  return answer.steps.length > 0 && table(rows, [
    {
      title: capital(answer.group.split(',').map((name) => dimensionNames[name] ?? name).join(', ')), kind: 'name',
      cell: (line) => html('span', {}, line !== answer.total && swatch(rows.indexOf(line), answer.series.length), nameCell(line)),
    },
    ...rateColumns((line) => line.average, by), ...(narrow ? [] : more),
  ]);
}

/** @param {string} title @param {string} group @param {string} by @param {string} [filter] */
function breakdown(title, group, by, filter) {
  return card({ title, narrow: true }, ask('top', { by, group, top: '5', ...(filter ? { filter } : {}) }), (a) =>
    (a.top.length ? table(a.top, [{ title: capital(dimensionNames[group]), kind: 'name', cell: nameCell }, ...rateColumns((row) => row, by)]) : unmatched(a)));
}

/** @param {State} state */
function unitChoice(state) {
  return choice('Unit', state.by ?? 'bytes', [['bytes', 'bit/s'], ['packets', 'packets/s']], (by) => go({ by }));
}

/** @param {State} state @returns {Child[]} */
function filterControls(state) {
  return isFile ? [] : [
    field('Filter', { name: 'filter', value: state.filter ?? '', placeholder: 'net 192.0.2.0/24 and udp and not port 53', spellcheck: 'false', autocapitalize: 'none' }, (filter) => go({ filter })),
    state.filter && html('a', { href: linkTo({ filter: '' }) }, 'clear'),
  ];
}

/** @param {Promise<Answers['series']>} series @param {Promise<Attack[]>} events */
async function withEvents(series, events) {
  return { ...await series, events: await events };
}

/** @param {State} state */
function trafficCards(state) {
  const by = state.by ?? 'bytes', first = state.group ?? 'src', second = state.and === first ? '' : state.and ?? '';
  const asked = ask('series', { by, group: [first, second].filter(Boolean).join(','), top: '10' });
  const controls = [
    choice('Dimension', first, dimensionOptions(), (group) => go({ group })),
    !isFile && choice('And', second, [['', 'nothing'], ...dimensionOptions()], (and) => go({ and })),
    unitChoice(state), ...filterControls(state),
  ];
  const others = [['Destinations', 'dst'], ['Source ports', 'sport'], ['TCP flags', 'flags'], ['Destination ports', 'port']];
  return [
    card({ title: 'Top talkers', hint: isFile ? '' : 'drag to zoom, click a row to filter', controls }, withEvents(asked, eventsInRange()), (a) =>
      (a.series.length ? html('div', {}, stackedChart(a, by, false, a.events), seriesTable(a, by, false)) : unmatched(a))),
    ...(second ? [card({ title: `${capital(dimensionNames[first] ?? first)} to ${dimensionNames[second] ?? second}` }, asked, (a) => sankey(a.series, by))] : []),
    tiles(asked),
    ...others.map(([title, group]) => breakdown(title, group, group === 'flags' ? 'packets' : by)),
  ];
}

/** @param {State} state */
function hostCards(state) {
  const by = state.by ?? 'bytes', [inward, outward] = ['dst', 'src'].map((end) => allOf(`${end} net ${state.addr}`, state.filter));
  const events = ask('events', { prefix: state.addr ?? '' }).then((answer) => answer.events, () => []);
  /** @param {string} title @param {string} filter @param {string} group */
  const graph = (title, filter, group) => card({ title, hint: 'by peer', narrow: true }, withEvents(ask('series', { by, filter, group, top: '5' }), events), (a) =>
    (a.series.length === 0 ? unmatched(a)
      : html('div', {}, stackedChart(a, by, true, a.events.filter((event) => (event.direction === 'inbound') === (group === 'src'))), seriesTable(a, by, true))));
  const head = html('section', { class: 'wide' }, html('h2', {}, state.addr), html('div', { class: 'controls' },
    field('Host or prefix', { name: 'addr', value: state.addr ?? '' }, (addr) => go({ addr })), unitChoice(state), ...filterControls(state),
    html('a', { href: linkTo({ view: 'flows', prefix: state.addr }) }, 'its flows')));
  return [
    Promise.resolve(head), graph('In', inward, 'src'), graph('Out', outward, 'dst'),
    ...[['Source ports', 'sport'], ['Destination ports', 'port'], ['TCP flags', 'flags'], ['Sizes', 'size']].flatMap(([title, group]) => {
      const unit = ['flags', 'size'].includes(group) ? 'packets' : by;
      return [breakdown(`${title}, in`, group, unit, inward), breakdown(`${title}, out`, group, unit, outward)];
    }),
    recordsCard(state.addr ?? ''),
  ];
}
