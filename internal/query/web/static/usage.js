// The tab Usage: what each accounted host, name or tap sent and received.

/** How many rows get a graph while none is chosen. */
const graphedRows = 4;

/** @type {['in', 'out']} */
const sides = ['in', 'out'];

/** @param {Estimate} e */
function isKnown(e) {
  return e.high < 2 ** 53;
}

/** @param {number} percentile @returns {string} such as 95th */
function ordinal(percentile) {
  const rule = new Intl.PluralRules('en-US', { type: 'ordinal' }).select(percentile);
  return percentile + (/** @type {Record<string, string>} */ ({ one: 'st', two: 'nd', few: 'rd' })[rule] ?? 'th');
}

/** @param {number} bytes */
function volume(bytes) {
  const text = compact(bytes);
  return `${text}${text.includes(' ') ? '' : ' '}B`;
}

/** A figure, with its margin unless it is exact. @param {Estimate} e @param {(value: number) => string} write */
function figure(e, write) {
  if (!isKnown(e)) return 'no data';
  return html('span', { title: `${grouped(e.estimate)}, ${e.low === e.high ? 'exact' : `from ${grouped(e.low)} to ${grouped(e.high)}`}` },
    write(e.estimate), e.low !== e.high && html('small', { class: 'soft margin' }, ` ${margin(e)}`));
}

/** @param {Estimate} e */
function percentileFigure(e) {
  return figure(e, (value) => rate(value, 'bytes'));
}

/** Both directions over time, each with a line at its percentile. @param {Answers['usage']} answer @param {UsageRow} row @param {boolean} narrow */
function usageChart(answer, row, narrow) {
  const f = frame(narrow || innerWidth < 700 ? 190 : 280, narrow);
  const spans = (answer.steps ?? []).map((step) => ({ from: Date.parse(step.start), to: Date.parse(step.start) + 1000 * step.seconds }));
  if (spans.length === 0) return nothing();
  const first = spans[0].from, last = spans[spans.length - 1].to;
  const rates = { in: row.in.bits_per_second ?? [], out: row.out.bits_per_second ?? [] };
  const ranked = sides.filter((side) => isKnown(row[side].percentile_bits_per_second));
  const drawn = [...rates.in, ...rates.out, ...ranked.map((side) => row[side].percentile_bits_per_second)];
  const ticks = ticksUpTo(1.08 * Math.max(0, ...drawn.map((e) => e?.estimate ?? 0)));
  /** @param {number} at */
  const x = (at) => f.left + (f.width - f.left) * (at - first) / (last - first);
  /** @param {number} value */
  const y = (value) => f.bottom - (f.bottom - f.top) * Math.min(1, value / ticks[ticks.length - 1]);
  /** @param {number} i @param {number} low @param {number} high */
  const box = (i, low, high) => `M${x(spans[i].from)},${y(low)}H${x(spans[i].to)}V${y(high)}H${x(spans[i].from)}Z`;
  /** A missing step is a gap in the line. @param {(Estimate | null)[]} steps */
  const line = (steps) => steps.map((e, i) => (e ? `${steps[i - 1] ? 'L' : 'M'}${x(spans[i].from)},${y(e.estimate)}H${x(spans[i].to)}` : '')).join('');

  const chart = axes(f, `Bits a second in and out of ${row.name}`, ticks, y);
  const absent = spans.map((_, i) => (rates.in[i] ? '' : box(i, 0, Infinity))).join('');
  fill(chart, {}, [
    absent && svg('path', { class: 'absent', d: absent }),
    svg('path', { class: 'area in', d: rates.in.map((e, i) => (e ? box(i, 0, e.estimate) : '')).join('') }),
    ...sides.flatMap((side) => [
      svg('path', { class: 'doubt', d: rates[side].map((e, i) => (e && e.low < e.high ? box(i, e.low, e.high) : '')).join('') }),
      svg('path', { class: `rate ${side}`, d: line(rates[side]) }),
    ]),
    ...percentileMarks(answer.percentile, ranked.map((side) => ({ side, value: row[side].percentile_bits_per_second.estimate })), f, y),
    ...timeLabels(f, first, last, x),
  ]);

  /** @param {number} i */
  const describe = (i) => [
    html('b', {}, `${clock(spans[i].from)} ${zone()}`),
    ...sides.map((side) => {
      const e = rates[side][i];
      return html('div', {}, html('span', {}, html('i', { class: `swatch ${side}` }), side),
        html('span', {}, e ? `${rate(e.estimate, 'bytes')} ` : 'missing', e && html('small', {}, margin(e))));
    }),
  ];
  return html('div', {},
    pointable(chart, f, spans.map((s) => x(s.to)), describe, (from, to) => go({ last: '', from: String(spans[from].from / 1000), to: String(spans[to].to / 1000) })),
    html('div', { class: 'legend' },
      ...sides.map((side) => html('span', {}, html('i', { class: `swatch ${side}` }), `${side} `, figure(row[side].bytes, volume))),
      absent && html('span', {}, html('i', { class: 'swatch absent' }), 'missing'),
      html('span', {}, `means over ${duration((spans[0].to - spans[0].from) / 1000)}`)));
}

/**
 * The label of one is at the left and of the other at the right, so that they never overlap.
 * @param {number} percentile @param {{side: string, value: number}[]} marks @param {ReturnType<typeof frame>} f @param {(value: number) => number} y
 */
function percentileMarks(percentile, marks, f, y) {
  return marks.map(({ side, value }) => svg('g', { class: `percentile ${side}` },
    svg('line', { x1: f.left, x2: f.width, y1: y(value), y2: y(value) }),
    svg('text', { x: side === 'in' ? f.left + 4 : f.width - 4, y: y(value) - 5, 'text-anchor': side === 'in' ? 'start' : 'end' },
      `${ordinal(percentile)} ${side} ${rate(value, 'bytes')}`)));
}

/** The chosen row, or else the largest. @param {Answers['usage']} answer @param {string | undefined} chosen */
function usageGraphs(answer, chosen) {
  const picked = answer.usage.filter((row) => row.name === chosen), rows = picked.length ? picked : answer.usage.slice(0, graphedRows);
  const narrow = rows.length > 1;
  return html('div', { class: 'graphs wide' }, ...rows.map((row) => html('section', { class: narrow ? '' : 'wide' },
    html('h2', {}, row.name, html('small', {}, row.label),
      picked.length > 0 && html('span', { class: 'actions' }, html('a', { href: linkTo({ row: '' }) }, 'show the largest'))),
    usageChart(answer, row, narrow))));
}

/** @param {UsageRow} row */
function usageName(row) {
  const address = row.filter?.match(/^(?:host|net) ([\d.:a-f/]+)$/)?.[1];
  const traffic = address ? linkTo({ view: 'host', addr: address }) : linkTo({ view: '', filter: row.filter ?? '' });
  return html('span', {}, html('a', { href: linkTo({ row: row.name }), class: 'pick', title: 'Show its graph' }, row.name),
    row.label && html('span', { class: 'soft' }, ` ${row.label}`),
    row.filter && !isFile && html('a', { href: traffic, class: 'aside roomy' }, 'details'),
    row.missing_seconds > 0 && html('div', { class: 'cramped bad' }, `${duration(row.missing_seconds)} missing`));
}

/** @param {Answers['usage']} answer */
function usageTable(answer) {
  /** @type {Column<UsageRow>[]} */
  const columns = [
    { title: capital(answer.group), kind: 'name', cell: usageName },
    ...sides.flatMap((side) => /** @type {Column<UsageRow>[]} */ ([
      { title: capital(side), kind: 'number', cell: (row) => figure(row[side].bytes, volume) },
      { title: `Packets ${side}`, kind: 'number roomy', cell: (row) => figure(row[side].packets, grouped) },
      { title: `${ordinal(answer.percentile)} ${side}`, kind: 'number', cell: (row) => percentileFigure(row[side].percentile_bits_per_second) },
    ])),
  ];
  if (answer.usage.some((row) => row.missing_seconds > 0)) {
    columns.push({ title: 'Missing', kind: 'number bad roomy', cell: (row) => row.missing_seconds > 0 && duration(row.missing_seconds) });
  }
  return html('div', {}, table(answer.usage, columns),
    html('p', { class: 'soft' }, 'A figure without a margin is exact. The percentile is of the rates in five-minute steps, however long the steps of a graph are.'),
    answer.missing.length > 0 && html('details', {}, html('summary', {}, `Missing time (${answer.missing.length})`), table(answer.missing, [
      { title: 'Tap', kind: 'name', cell: (gap) => gap.tap },
      { title: 'Has no counts from', kind: 'name', cell: (gap) => span(gap.from, gap.to) },
    ])));
}

function noUsage() {
  return html('div', { id: 'no-usage' },
    html('p', {}, 'No usage in this range. It is counted for the hosts of the prefixes that you name:'),
    html('pre', {}, isFile ? 'sketchtap analyze day.pcap --account 192.0.2.0/24 --html day.html' : 'sudo sketchtap agent --input packet:eth0 --account 192.0.2.0/24'),
    html('p', { class: 'soft' }, 'Each host then has its packets, its bytes and its 95th percentile, in and out. With --names they add up by customer.'));
}

/** @param {State} state */
function usageCards(state) {
  const parameters = { group: 'host', percentile: '95', ...pick(state, ['group', 'percentile', 'prefix']) }, top = state.top ?? '25';
  const downloads = { CSV: `${addressOf('usage', parameters)}&format=csv` };
  const asked = ask('usage', { ...parameters, points: '375', top }).then((answer) => (isFile ? answer : { ...answer, downloads }));
  const controls = [
    choice('Group', parameters.group, [['host', 'host'], ['name', 'name'], ['tap', 'tap']], (group) => go({ group, row: '' })),
    ...(isFile ? [] : [
      choice('Percentile', parameters.percentile, ['50', '90', '95', '98', '99', '100'].map((p) => [p, ordinal(Number(p))]), (percentile) => go({ percentile })),
      choice('Rows', top, [['25', '25'], ['100', '100']], (rows) => go({ top: rows })),
      field('Address', { name: 'prefix', value: state.prefix ?? '', placeholder: '192.0.2.0/24' }, (prefix) => go({ prefix, row: '' })),
    ]),
    (state.filter || setup.filter) && 'Usage is of all traffic, whatever the filter.',
  ];
  return [
    Promise.resolve(html('section', { class: 'wide' }, html('div', { class: 'controls alone' }, ...controls))),
    asked.then((answer) => usageGraphs(answer, state.row), () => html('div', { class: 'graphs' })),
    card({ title: 'Usage', hint: 'click a row for its graph', empty: noUsage() }, asked, usageTable),
  ];
}
