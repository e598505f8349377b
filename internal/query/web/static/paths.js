// The map of taps, and the tables of hops and routes.

const mappedHops = 60;

/** @param {number} share */
function percent(share) {
  return `${(100 * share).toFixed(2)}%`;
}

/** @param {number | undefined} seconds */
function duration(seconds) {
  if (seconds === undefined) return '';
  const [unit, scale] = seconds >= 7200 ? ['h', 1 / 3600] : seconds >= 120 ? ['min', 1 / 60] : seconds >= 1 ? ['s', 1] : seconds >= 1e-3 ? ['ms', 1e3] : ['µs', 1e6];
  return `${Number((seconds * Number(scale)).toPrecision(3))} ${unit}`;
}

/** Only loss whose interval is above zero gets a colour. @param {Hop} hop */
function severity(hop) {
  return hop.stopped ? 'stopped' : hop.loss.low === 0 ? 'clear' : hop.loss.estimate < 0.01 ? 'lossy' : 'heavy';
}

/** @param {Hop} hop */
function hopLink(hop) {
  return linkTo({ 'hop-from': hop.from, 'hop-to': hop.to });
}

/** Puts each tap right of the one that most of its traffic comes from. @param {Hop[]} hops busiest first @returns {string[][]} */
function columnsOf(hops) {
  /** @type {Map<string, number>} */
  const column = new Map();
  for (let left = hops; left.length > 0; left = left.filter((hop) => !column.has(hop.from) || !column.has(hop.to))) {
    const { from, to } = left.find((hop) => column.has(hop.from) || column.has(hop.to)) ?? left[0];
    if (!column.has(from)) column.set(from, (column.get(to) ?? 1) - 1);
    if (!column.has(to)) column.set(to, Number(column.get(from)) + 1);
  }
  return [...new Set(column.values())].sort((a, b) => a - b).map((at) => [...column.keys()].filter((tap) => column.get(tap) === at));
}

/** @param {Hop[]} all those in trouble first */
function tapMap(all) {
  if (all.length === 0) return nothing();
  const hops = all.slice(0, mappedHops).sort((a, b) => b.bits_per_second.estimate - a.bits_per_second.estimate), columns = columnsOf(hops);
  const { width, height } = frame(Math.max(240, 100 * Math.max(...columns.map((taps) => taps.length))));
  const places = new Map(columns.flatMap((taps, x) => taps.map((tap, y) => [tap, [width * (x + 0.5) / columns.length, height * (y + 0.6) / (taps.length + 0.2)]])));
  const chart = svg('svg', { class: 'chart map', viewBox: `0 0 ${width} ${height}`, role: 'img', 'aria-label': 'Taps, and the hops between them' });
  for (const hop of hops) {
    const [[x0, y0], [x1, y1]] = [places.get(hop.from) ?? [], places.get(hop.to) ?? []], length = Math.hypot(x1 - x0, y1 - y0);
    // Each direction bends to its own side, and further if it must pass another column.
    const bend = Math.abs(x1 - x0) > 1.5 * width / columns.length ? 80 : 20, [dx, dy] = [(x1 - x0) / length, (y1 - y0) / length];
    const [x, y] = [(x0 + x1) / 2 + bend * dy, (y0 + y1) / 2 - bend * dx], thick = 1.5 + 9 * Math.sqrt(hop.bits_per_second.estimate / (hops[0].bits_per_second.estimate || 1));
    const words = hop.stopped ? 'stopped' : hop.loss.low > 0 ? `${percent(hop.loss.estimate)} lost` : hops.length <= 12 && width > 600 ? rate(hop.bits_per_second.estimate, 'bytes') : '';
    const arrow = svg('g', { class: `hop ${severity(hop)}` },
      svg('title', {}, `${hop.from} → ${hop.to}\n${rate(hop.bits_per_second.estimate, 'bytes')}\nloss ${percent(hop.loss.low)} to ${percent(hop.loss.high)}\n${duration(hop.delay_seconds?.median)}`),
      svg('path', { d: `M${x0},${y0}Q${x + bend * dy},${y - bend * dx} ${x1},${y1}`, 'stroke-width': thick }),
      hop.ordered && svg('polygon', { points: '-7,-7 8,0 -7,7', transform: `translate(${x},${y}) rotate(${Math.atan2(dy, dx) * 180 / Math.PI}) scale(${0.7 + thick / 10})` }),
      svg('text', { x: x + 24 * dy, y: y - 22 * dx + 4, 'text-anchor': 'middle' }, words));
    chart.append(isFile ? arrow : svg('a', { href: hopLink(hop) }, arrow));
  }
  const room = Math.max(8, Math.floor(width / columns.length / 14));
  for (const [tap, [x, y]] of places) {
    const name = tap.length > room ? `…${tap.slice(1 - room)}` : tap, half = 10 + 3.8 * name.length;
    chart.append(svg('g', { class: 'tap' }, svg('title', {}, tap), svg('rect', { x: x - half, y: y - 15, width: 2 * half, height: 30, rx: 8 }), svg('text', { x, y: y + 4, 'text-anchor': 'middle' }, name)));
  }
  return html('div', {}, chart, html('div', { class: 'legend' },
    ...[['clear', 'no loss found'], ['lossy', 'under 1% lost'], ['heavy', '1% or more, or stopped']].map(([kind, words]) => html('span', {}, html('i', { class: `swatch ${kind}` }), words)),
    all.length > hops.length && html('span', {}, `${hops.length} of ${all.length} hops: those in trouble, and the busiest`)));
}

/** @type {Column<{delay_seconds: Delay | null}>[]} */
const delayColumns = [
  { title: 'Delay', kind: 'number', cell: (row) => duration(row.delay_seconds?.median) },
  { title: '99th percentile', kind: 'number roomy', cell: (row) => duration(row.delay_seconds?.p99) },
];

/** @param {Hop[]} hops */
function hopTable(hops) {
  /** @param {Hop} hop */
  const name = (hop) => `${hop.from} ${hop.ordered ? '→' : '↔'} ${hop.to}`;
  return hops.length > 0 && table(hops.slice(0, 200), [
    { title: 'Hop', kind: 'name', cell: (hop) => (isFile ? name(hop) : html('a', { href: hopLink(hop), class: 'pick' }, name(hop))) },
    { title: 'Rate', kind: 'number roomy', cell: (hop) => rate(hop.bits_per_second.estimate, 'bytes') },
    { title: 'Loss', kind: 'number', cell: (hop) => html('span', { class: severity(hop) === 'clear' ? '' : 'bad' }, hop.stopped ? `stopped ${clock(hop.stopped, false)}` : percent(hop.loss.estimate)) },
    { title: '95%', kind: 'number soft', cell: (hop) => `${percent(hop.loss.low)} to ${percent(hop.loss.high)}` },
    ...delayColumns,
    { title: 'Clocks', kind: 'soft roomy', cell: (hop) => hop.clocks },
  ]);
}

/** A line with its band. @param {HopStep[]} steps @param {string} label @param {(step: HopStep) => number[] | undefined} of gives the line, and the band's ends */
function hopChart(steps, label, of) {
  const points = steps.flatMap((step) => (of(step) ? [{ values: of(step) ?? [], from: Date.parse(step.start), to: Date.parse(step.start) + 1000 * step.seconds }] : []));
  if (points.length === 0) return nothing();
  const f = frame(200, true), first = points[0].from, last = points[points.length - 1].to, ticks = ticksUpTo(Math.max(...points.flatMap((p) => p.values)));
  /** @param {number} at */
  const x = (at) => f.left + (f.width - f.left) * (at - first) / (last - first);
  /** @param {number} value */
  const y = (value) => f.bottom - (f.bottom - f.top) * value / ticks[ticks.length - 1];
  return fill(axes(f, label, ticks, y), {}, [
    svg('path', { class: 'band', d: points.map((p) => `M${x(p.from)},${y(p.values[1])}H${x(p.to)}V${y(p.values[2])}H${x(p.from)}Z`).join('') }),
    svg('path', { class: 'once', d: points.map((p) => `M${x(p.from)},${y(p.values[0])}H${x(p.to)}`).join('') }), ...timeLabels(f, first, last, x)]);
}

/** @param {State} state */
function pathCards(state) {
  const chosen = pick(state, ['hop-from', 'hop-to']), one = Object.keys(chosen).length === 2, asked = ask('paths', chosen);
  const controls = [...filterControls(state), one && html('a', { href: linkTo({ 'hop-from': '', 'hop-to': '' }) }, 'all hops')];
  /** @param {string[]} taps */
  const route = (taps) => taps.join(' → ') || 'unknown';
  return [
    card({ title: 'Hops', hint: isFile || one ? '' : 'click one to see it over time', controls }, asked, (a) => html('div', {}, !one && tapMap(a.hops), hopTable(a.hops),
      ...a.loops.map((loop) => html('p', { class: 'note' }, `A loop: ${loop.tap} sees ${grouped(loop.packets.estimate)} packets again and again, most of them for ${loop.destination}.`)),
      ...a.changes.slice(0, 10).map((change) => html('p', { class: 'note' }, `At ${clock(change.at)} flows moved from ${route(change.from)} to ${route(change.to)}.`)))),
    ...(one ? [
      card({ title: 'Loss', hint: 'percent, with the 95% interval', narrow: true }, asked, (a) =>
        hopChart(a.hops[0]?.steps ?? [], 'Loss over time', ({ loss }) => (loss.high < 1 ? [loss.estimate, loss.low, loss.high].map((share) => 100 * share) : undefined))),
      card({ title: 'Delay', hint: 'milliseconds, from the median to the 99th percentile', narrow: true }, asked, (a) =>
        hopChart(a.hops[0]?.steps ?? [], 'Delay over time', ({ delay_seconds: d }) => (d ? [d.median, d.median, d.p99].map((seconds) => 1000 * seconds) : undefined))),
    ] : [card({ title: 'Routes' }, asked, (a) => table(a.paths.slice(0, 25), [{ title: 'Taps', kind: 'name', cell: (path) => route(path.taps) }, ...rateColumns((path) => path, 'bytes')]))]),
    card({ title: 'Flows that suffer most' }, asked, (a) => table(a.flows, [
      { title: 'Flow', kind: 'name', cell: nameCell }, { title: 'Hop', kind: 'name roomy', cell: (flow) => route([flow.from, flow.to]) },
      { title: 'Packets', kind: 'number roomy', cell: (flow) => grouped(flow.packets.estimate) }, ...estimateColumns('Lost', a.flows, (/** @type {Sufferer} */ flow) => flow.lost).slice(0, 2), ...delayColumns,
    ])),
  ];
}
