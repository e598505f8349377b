// Tables, and the columns that several views share.

/**
 * @template Row
 * @typedef {{title: string, cell: (row: Row) => Child, kind?: string}} Column
 */

/** @template Row @param {Row[]} rows @param {Column<Row>[]} columns */
function table(rows, columns) {
  if (rows.length === 0) return nothing();
  const body = html('tbody', {}, ...rows.map((row) => html('tr', {}, ...columns.map((c) => html('td', { class: c.kind ?? '' }, c.cell(row))))));
  body.addEventListener('click', (event) => { // anywhere in a row is its link
    const target = /** @type {Element} */ (event.target), link = target.closest('tr')?.querySelector('a.pick');
    if (link instanceof HTMLElement && !target.closest('a') && getSelection()?.isCollapsed) link.click();
  });
  return html('div', { class: 'scroll' }, html('table', {}, html('thead', {}, html('tr', {}, ...columns.map((c) => html('th', { class: c.kind ?? '' }, c.title)))), body));
}

/** @type {Record<string, string>} what an answer's figures can come from */
const sourceNames = {
  auto: 'best available', exact: 'exact count', aroma: 'network-wide sample', sampler: 'per-flow sampling', 'aroma+sampler': 'both samples',
  lss: 'LSS sketch', jellyfish: 'Jellyfish sketch', countmin: 'Count-Min sketch', kmv: 'KMV sketch', sflow: "devices' sFlow", netflow: "devices' NetFlow",
};

/** An address or prefix, which leads to its page or, in a file, to its flows. @param {string} prefix */
function addressLink(prefix) {
  const held = !setup.answers || question('top', { by: 'packets', group: 'flow', prefix, top: '25' }) in setup.answers;
  return prefix && (held ? html('a', { href: linkTo(isFile ? { view: 'flows', prefix } : { view: 'host', addr: prefix }) }, prefix) : prefix);
}

/** @param {string} group @returns {Column<FlowKey & Named>[]} */
function keyColumns(group) {
  /** @type {Record<string, Column<FlowKey & Named>>} */
  const all = {
    src: { title: 'Source', kind: 'name roomy', cell: (f) => addressLink(f.src) },
    dst: { title: 'Destination', kind: 'name roomy', cell: (f) => addressLink(f.dst) },
    proto: { title: 'Protocol', kind: 'roomy', cell: (f) => protocol(f.proto) },
    ports: { title: 'Ports', kind: 'roomy', cell: (f) => (f.sport || f.dport ? `${f.sport} → ${f.dport}` : '') },
  };
  const names = { src: ['src'], dst: ['dst'], pair: ['src', 'dst'], flow: Object.keys(all), one: Object.keys(all) }[group] ?? [];
  return [...names.map((name) => all[name]), { title: capital(dimensionNames[group] ?? 'flow'), kind: names.length ? 'name cramped' : 'name', cell: nameCell }];
}

/**
 * A number, its margin and its error bar.
 * @template Row @param {string} title @param {Row[]} rows @param {(row: Row) => Estimate} of @returns {Column<Row>[]}
 */
function estimateColumns(title, rows, of) {
  const least = Math.min(0, ...rows.map((row) => of(row).low)), most = Math.max(0, ...rows.map((row) => of(row).high));
  return [
    { title, kind: 'number', cell: (row) => grouped(of(row).estimate) },
    { title: '95%', kind: 'number soft', cell: (row) => margin(of(row)) },
    { title: '', kind: 'plot roomy', cell: (row) => errorBar(of(row), least, most) },
  ];
}

/** @param {Flow[]} flows @param {string} group @param {string} by */
function flowTable(flows, group, by) {
  /** @param {Flow} f */
  const details = (f) => linkTo({ view: 'flow', src: f.src, dst: f.dst, proto: String(f.proto), sport: String(f.sport), dport: String(f.dport) });
  return html('div', {}, table(flows, [
    ...keyColumns(group),
    ...estimateColumns(by === 'bytes' ? 'Bytes' : 'Packets', flows, (f) => (by === 'bytes' ? f.bytes : f.packets)),
    { title: 'Rate', kind: 'number roomy', cell: (f) => rate(f.bits_per_second.estimate, 'bytes') },
    { title: 'Share', kind: 'number roomy', cell: (f) => `${(100 * f.share.estimate).toFixed(1)}%` },
    { title: 'Sized by', kind: 'soft roomy', cell: (f) => sourceNames[f.source] ?? f.source },
    { title: '', cell: (f) => group === 'flow' && !isFile && f.proto > 0 && html('a', { href: details(f) }, 'seen by') },
  ]), flows.length > 0 && html('p', { class: 'soft' }, 'The truth is within the 95% column 19 times in 20. "Sized by" is the evidence for a row: the network-wide sample ' +
    'counts each packet once, and has full counters for some flows; per-flow sampling takes about every Nth packet of a flow at each tap.'));
}

/** @param {Change[]} changes @param {string} group @param {string} by */
function changeTable(changes, group, by) {
  const scale = by === 'bytes' ? 8 : 1;
  /** @param {Estimate} e */
  const perSecond = (e) => rate(scale * e.estimate, by);
  /** @param {Estimate} e */
  const bounds = (e) => (e.low === e.high ? 'exact' : `${compact(scale * e.low)} to ${compact(scale * e.high)}`);
  /** @param {Change} c */
  const share = ({ before_per_second: before, change_per_second: change }) => {
    if (before.estimate === 0) return change.low > 0 ? 'new' : '';
    return (change.estimate / before.estimate).toLocaleString('en-US', { style: 'percent', signDisplay: 'always', maximumFractionDigits: 1 });
  };
  return table(changes, [
    ...keyColumns(group),
    { title: 'Before', kind: 'number roomy', cell: (c) => perSecond(c.before_per_second) },
    { title: 'After', kind: 'number roomy', cell: (c) => perSecond(c.after_per_second) },
    { title: 'Change', kind: 'number', cell: (c) => (c.change_per_second.estimate > 0 ? '+' : '') + perSecond(c.change_per_second) },
    { title: '95%', kind: 'number soft', cell: (c) => bounds(c.change_per_second) },
    { title: 'Percent', kind: 'number roomy', cell: share },
  ]);
}

/** @param {Host[]} hosts @param {string} title @param {string} peers */
function hostTable(hosts, title, peers) {
  return table(hosts, [{ title, kind: 'name', cell: (h) => addressLink(h.addr) }, ...estimateColumns(peers, hosts, (h) => h.peers)]);
}

/** @param {string} outer @param {string} inner whether one prefix, of a length that the API uses, holds another */
function holds(outer, inner) {
  /** @param {string} prefix */
  const parts = (prefix) => {
    const [head, tail = []] = prefix.split('/')[0].split('::').map((half) => half.split(/[.:]/).filter(Boolean));
    return [...head, ...Array(8 - head.length - tail.length).fill('0'), ...tail];
  };
  const count = Number(outer.split('/')[1]) / (outer.includes(':') ? 16 : 8);
  return outer.includes(':') === inner.includes(':') && parts(outer).slice(0, count).join() === parts(inner).slice(0, count).join();
}

/** @param {Prefix[]} prefixes @param {string} by */
function prefixTree(prefixes, by) {
  const rows = prefixes.map((row, i) => ({ ...row, depth: prefixes.slice(0, i).filter((above) => holds(above.prefix, row.prefix)).length }));
  return table(rows, [
    { title: 'Prefix', kind: 'name', cell: (row) => html('span', { class: `depth${row.depth}` }, row.depth > 0 && html('span', { class: 'soft' }, '└ '), addressLink(row.prefix)) },
    ...estimateColumns(by === 'bytes' ? 'Bytes' : 'Packets', rows, (row) => (by === 'bytes' ? row.bytes : row.packets)),
    { title: 'Rate', kind: 'number roomy', cell: (row) => rate(row.bits_per_second.estimate, 'bytes') },
    { title: 'Without those below', kind: 'number roomy', cell: (row) => grouped(row.own.estimate) },
  ]);
}

/** @type {Record<string, [string, string]>} what a tap's sample can show of it, and what that means */
const findings = {
  sees_twice: ['sees packets twice', 'A two-way mirror, a bond and its member, or tcpdump -i any. Each packet is counted once.'],
  offloads: ['offloads', 'TSO or GRO merges packets before they are seen.'],
  short_capture: ['short capture', 'Frames are cut before the bytes that tell packets apart. Capture 256 bytes.'],
  fragments: ['fragments', 'Some packets are IP fragments.'],
  tunnels: ['tunnels', 'Some packets carry others, which --decap would measure instead.'],
  unknown: ['unknown', 'A switch or an older agent cannot tell.'],
};

/** @param {Tap} tap */
function findingList(tap) {
  const names = (tap.findings ?? []).map((name) => findings[name] ?? [name.replaceAll('_', ' '), '']);
  return html('span', {}, ...names.map(([words, meaning], i) => html('span', { title: meaning }, (i ? ', ' : '') + words)));
}

/** @param {Tap[]} taps */
function tapTable(taps) {
  /** @param {Tap} t */
  const health = (t) => (t.silent ? 'silent' : t.dropped ? 'dropping' : t.skewed ? 'wrong clock' : t.clock_steps ? 'clock jumped' : t.missing_epochs ? 'gaps' : 'ok');
  return table(taps, [
    { title: 'Agent', kind: 'name', cell: (t) => (isFile ? t.agent : html('a', { href: linkTo({ view: '', agent: t.agent, source: t.kind.endsWith('flow') ? t.kind : '' }) }, t.agent)) },
    { title: 'Input', kind: 'name', cell: (t) => t.input },
    { title: 'Kind', cell: (t) => t.kind },
    { title: 'Health', cell: (t) => html('b', { class: health(t) === 'ok' ? 'good' : 'bad' }, health(t)) },
    { title: 'Found', cell: findingList },
    { title: 'Last seen', cell: (t) => clock(t.last_seen) },
    { title: 'Frames', kind: 'number', cell: (t) => grouped(t.frames) },
    { title: 'Dropped', kind: 'number', cell: (t) => grouped(t.dropped) },
    { title: 'Epochs', kind: 'number', cell: (t) => grouped(t.epochs) },
    { title: 'Missing', kind: 'number', cell: (t) => grouped(t.missing_epochs) },
    ...(taps.some((t) => t.skewed) ? [{ title: 'Clock, s', kind: 'number', cell: (/** @type {Tap} */ t) => t.clock_skew_seconds.toFixed(1) }] : []),
    ...(taps.some((t) => t.summary_bytes) ? [{ title: 'Bytes saved', kind: 'number', cell: (/** @type {Tap} */ t) => compact(t.bytes_saved) }] : []),
  ]);
}
