// Attacks: their table, and their marks on a graph.

/** A graph is worth showing even without them. @returns {Promise<Attack[]>} */
function eventsInRange() {
  return ask('events').then((answer) => answer.events, () => []);
}

/** @param {Attack} event @returns {string} a link to its traffic, with some time around it */
function eventLink(event) {
  const [from, to] = [Date.parse(event.start), Date.parse(event.last)].map((at) => at / 1000), margin = Math.max(30, (to - from) / 2);
  return linkTo({
    view: '', filter: event.filter, by: 'packets', group: event.scanner || event.direction === 'outbound' ? 'dst-net' : 'src-net', last: '', from: String(Math.floor(from - margin)),
    to: event.end ? String(Math.ceil(to + margin)) : '', source: event.found_by.every((name) => ['sflow', 'netflow'].includes(name)) ? event.found_by[0] : '',
  });
}

/** @param {Attack} event */
function eventName(event) {
  return `${event.kind} ${event.direction === 'outbound' ? 'from' : 'on'} ${event.victim}`;
}

/** Bars along the top of a graph, in up to three rows. @param {Attack[]} events @param {ReturnType<typeof frame>} f @param {(at: number) => number} x */
function eventMarks(events, f, x) {
  const taken = [0, 0, 0];
  return events.slice(0, 30).reverse().flatMap((event) => {
    const left = Math.max(f.left, x(Date.parse(event.start))), right = Math.min(f.width, event.end ? x(Date.parse(event.end)) : f.width);
    const name = eventName(event) + (event.state === 'unknown' ? ' (now unknown)' : ''), room = 6.6 * name.length, textLeft = Math.max(f.left, Math.min(left, f.width - room)), free = taken.findIndex((edge) => edge <= textLeft);
    if (right < f.left || left > f.width) return [];
    const y = f.top + 22 * Math.max(0, free);
    if (free >= 0) taken[free] = Math.max(right, textLeft + room) + 8;
    const mark = svg('g', { class: 'event' }, svg('title', {}, `${name}\n${rate(event.packets_per_second.estimate, 'packets')}\n${event.filter}`),
      svg('rect', { x: left, y, width: Math.max(4, right - left), height: 5, rx: 2 }), free >= 0 && svg('text', { x: textLeft, y: y + 17 }, name));
    return [isFile ? mark : svg('a', { href: eventLink(event) }, mark)];
  });
}

/** A range where few samples leave it in doubt. @param {Estimate | null | undefined} share */
function shareTaken(share) {
  if (!share) return 'no data';
  return share.high - share.low > 0.1 ? `${Math.floor(100 * share.low)}–${Math.ceil(100 * share.high)}%` : `${(100 * share.estimate).toFixed(1)}%`;
}

/** Each tap with what it has lately seen, which behind the filter is what still gets through. @param {Attack} event */
function eventTaps(event) {
  const arriving = event.arriving ?? [], others = event.taps.filter((tap) => !arriving.some((one) => one.tap === tap));
  if (arriving.length < (event.end ? 2 : 1)) return event.taps.join(', ');
  const lines = arriving.map((one) => {
    const isOld = Date.parse(event.last) - Date.parse(one.at) > 15e3, amount = rate(one.packets_per_second.estimate, 'packets').replace(' ', '\u00a0');
    const title = `at ${clock(one.at)}; the filter picks ${rate(one.matching_packets_per_second.estimate, 'packets')}`;
    return html('div', { title }, `${one.tap}:\u00a0${amount}${isOld ? ` at ${clock(one.at)}` : ''}`);
  });
  return html('span', {}, ...lines, others.join(', '));
}

/** The link is relative, like the page's other questions. @param {Attack} event */
function captureLink(event) {
  return event.capture && html('a', { href: event.capture.slice(1), download: `${event.id}.pcapng` }, 'pcapng');
}

/** @param {Attack} event */
function lastedCell(event) {
  const lasted = duration((Date.parse(event.last) - Date.parse(event.start)) / 1000);
  if (event.state === 'unknown') return html('b', { class: 'bad', title: `It had lasted ${lasted} when its taps fell silent, and may still go on.` }, 'unknown');
  if (!event.end) return html('b', { class: 'bad' }, 'going on');
  return event.interrupted && !event.replay ? `${lasted} or more` : lasted;
}

/** @param {Attack[]} events */
function eventTable(events) {
  if (events.length === 0) return html('p', { class: 'soft' }, 'No attack in this range. Agents and collectors look for them only with --protect or --rule.');
  return table(events, [
    { title: 'Start', cell: (e) => clock(e.start) },
    { title: 'Lasted', kind: 'number', cell: lastedCell },
    { title: 'Attack', kind: 'name', cell: (e) => (isFile ? eventName(e) : html('a', { href: eventLink(e), class: 'pick' }, eventName(e))) },
    { title: 'Peak', kind: 'number', cell: (e) => rate(e.packets_per_second.estimate, 'packets') },
    { title: '', kind: 'number roomy', cell: (e) => rate(e.bits_per_second.estimate, 'bytes') },
    { title: 'Taps, lately', kind: 'name roomy', cell: eventTaps },
    { title: 'Top source', kind: 'name roomy', cell: ({ sources: [top] }) => top && (top.share < 0.02 ? 'many' : `${top.addr}, ${Math.round(100 * top.share)}%`) },
    { title: 'Filter', kind: 'name soft roomy', cell: (e) => e.filter },
    { title: 'Of attack', kind: 'number roomy', cell: (e) => shareTaken(e.attack_share) },
    { title: 'Of usual', kind: 'number roomy', cell: (e) => html('span', { class: (e.usual_share?.estimate ?? 0) > 0.05 ? 'bad' : '' }, shareTaken(e.usual_share)) },
    ...(events.some((e) => e.capture) ? [{ title: 'Capture', cell: captureLink }] : []),
  ]);
}
