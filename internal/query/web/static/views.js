// The views. Each returns its cards; snapshot.go must ask what they ask.

/**
 * A card that draws an answer with its notes, or says why there is none.
 * @template {Meta} A
 * @param {{title: string, hint?: string, narrow?: boolean, controls?: Child[], quiet?: boolean}} look
 * @param {Promise<A>} asked @param {(answer: A) => Child} draw
 */
async function card(look, asked, draw) {
  const hint = html('small', {}, look.hint);
  const section = html('section', { class: look.narrow ? '' : 'wide' }, html('h2', {}, look.title, hint),
    look.controls && html('div', { class: 'controls' }, ...look.controls));
  try {
    const answer = await asked;
    if (!look.narrow) hint.append([look.hint && ' ', span(answer.from, answer.to)].filter(Boolean).join('· '));
    return fill(section, {}, [draw(answer), ...(look.quiet ? [] : answer.notes ?? []).map((note) => html('p', { class: 'note' }, note))]);
  } catch (error) {
    return fill(section, {}, [html('p', { class: 'note', role: 'alert' }, /** @type {Error} */ (error).message)]);
  }
}

/** @param {string} title @param {string} value @param {string} detail */
function tile(title, value, detail) {
  return html('section', {}, html('span', {}, title), html('b', {}, value), html('span', {}, detail));
}

/** @param {Promise<Answers['summary']>} asked */
async function tiles(asked) {
  const [summary, entropy] = await Promise.all([asked.catch(() => null), ask('entropy').catch(() => null)]);
  return html('div', { class: 'tiles wide' }, ...(!summary ? [] : [
    tile('Packets', compact(summary.packets.estimate), margin(summary.packets)),
    tile('Bytes', compact(summary.deduplicated_bytes.estimate), margin(summary.deduplicated_bytes)),
    tile('Frames, summed over taps', compact(summary.frames), `${(summary.frames / (summary.packets.estimate || 1)).toFixed(2)} for each packet`),
    tile('Flows', compact(summary.flows.estimate), margin(summary.flows)),
    entropy && tile('Entropy', `${entropy.bits.estimate.toFixed(2)} bits`, margin(entropy.bits)),
  ]));
}

/** @param {number} rows */
function hostCards(rows) {
  const quiet = rows < 20;
  return [
    card({ title: 'Spreaders', hint: 'sources that reach many addresses', narrow: true, quiet }, ask('spreaders', { top: '20' }),
      (a) => hostTable(a.hosts.slice(0, rows), 'Source', 'Destinations')),
    card({ title: 'Victims', hint: 'addresses that many sources reach', narrow: true, quiet }, ask('victims', { top: '20' }),
      (a) => hostTable(a.hosts.slice(0, rows), 'Destination', 'Sources')),
  ];
}

/** @param {State} state */
function byChoice(state) {
  return choice('By', state.by ?? 'packets', [['packets', 'packets'], ['bytes', 'bytes']], (by) => go({ by }));
}

/** The parameters and controls that top flows and changes share. @param {State} state */
function ranking(state) {
  const parameters = { by: 'packets', group: 'flow', top: '25', ...pick(state, ['by', 'group', 'prefix', 'proto', 'port']) };
  const controls = [
    choice('Group', parameters.group, [['flow', 'flow'], ['src', 'source'], ['dst', 'destination'], ['pair', 'pair'], ['port', 'port']], (group) => go({ group })),
    byChoice(state),
  ];
  if (isFile) return { parameters, controls: state.prefix ? [`From or to ${state.prefix}`, html('a', { href: linkTo({ prefix: '' }) }, 'show all')] : controls };
  controls.push(
    field('Address', { name: 'prefix', value: state.prefix ?? '', placeholder: '10.0.0.0/8' }, (prefix) => go({ prefix })),
    field('Protocol', { name: 'proto', value: state.proto ?? '', placeholder: 'any', size: 6 }, (proto) => go({ proto })),
    field('Port', { name: 'port', value: state.port ?? '', placeholder: 'any', size: 6 }, (port) => go({ port })));
  return { parameters, controls };
}

/** @type {Record<string, {title?: string, cards: (state: State) => Promise<HTMLElement>[]}>} */
const views = {
  '': {
    title: 'Overview',
    cards() {
      const summary = ask('summary', { top: '10' });
      return [
        tiles(summary),
        card({ title: 'Packets a second', hint: isFile ? '' : 'click a step to zoom in', quiet: true }, ask('timeline'),
          (a) => (a.steps.length ? trafficChart(a.steps, Boolean(a.deduplicated)) : html('p', { class: 'soft' }, 'Nothing to show.'))),
        card({ title: 'Top flows' }, summary, (a) => flowTable(a.top, 'flow', 'packets')),
        ...hostCards(5),
      ];
    },
  },
  flows: {
    title: 'Flows',
    cards(state) {
      const { parameters, controls } = ranking(state);
      return [card({ title: 'Top flows', controls }, ask('top', parameters), (a) => flowTable(a.top, a.group, parameters.by))];
    },
  },
  flow: {
    cards(state) {
      const asked = ask('flow', pick(state, ['src', 'dst', 'proto', 'sport', 'dport']));
      return [
        card({ title: 'Flow' }, asked, (a) => flowTable([a.flow], 'one', 'packets')),
        card({ title: 'Seen by', quiet: true }, asked, (a) => table(a.agents, [
          { title: 'Agent', kind: 'name', cell: (w) => w.agent }, ...estimateColumns('Packets', a.agents, (w) => w.packets)])),
      ];
    },
  },
  prefixes: {
    title: 'Prefixes',
    cards(state) {
      const parameters = { by: 'packets', discounted: 'false', side: 'src', threshold: '0.01', ...pick(state, ['by', 'discounted', 'side', 'threshold']) };
      const controls = [
        choice('Side', parameters.side, [['src', 'source'], ['dst', 'destination']], (side) => go({ side })),
        byChoice(state),
        !isFile && choice('Above', parameters.threshold, [['0.05', '5%'], ['0.01', '1%'], ['0.005', '0.5%'], ['0.001', '0.1%']], (threshold) => go({ threshold })),
        choice('Count', parameters.discounted, [['false', 'everything in a prefix'], ['true', 'without those below']], (discounted) => go({ discounted })),
      ];
      return [card({ title: 'Heavy prefixes', controls }, ask('prefixes', parameters), (a) => prefixTree(a.prefixes, parameters.by))];
    },
  },
  hosts: { title: 'Hosts', cards: () => hostCards(20) },
  sizes: {
    title: 'Sizes',
    cards: () => [card({ title: 'Flows of each size', hint: 'with 95% intervals' }, ask('sizes'),
      (a) => (a.sizes.length ? sizeChart(a.sizes) : html('p', { class: 'soft' }, 'Nothing to show.')))],
  },
  changes: {
    title: 'Changes',
    cards(state) {
      const { parameters, controls } = ranking(state);
      return [card({ title: 'Heavy changes', controls }, ask('changes', parameters), (a) => html('div', {},
        a.base_from && html('p', { class: 'soft' }, `Compared with ${span(a.base_from, a.base_to)}.`),
        table(a.changes, [
          ...keyColumns(a.group),
          { title: 'Before', kind: 'number', cell: (c) => grouped(c.before.estimate) },
          { title: 'After', kind: 'number', cell: (c) => grouped(c.after.estimate) },
          ...estimateColumns('Change', a.changes, (c) => c.change),
        ])))];
    },
  },
  agents: { title: 'Agents', cards: () => [card({ title: 'Agents' }, ask('agents'), (a) => tapTable(a.agents))] },
};

function emptyState() {
  const [, host = '', port = ''] = (setup.bus ?? '').match(/(.*):(\d+)$/) ?? [];
  const bus = `${['', '0.0.0.0', '[::]'].includes(host) ? location.hostname : host}:${port}`;
  return html('section', { class: 'wide', id: 'empty' },
    html('h2', {}, 'No agent has reported yet'),
    html('p', {}, 'Measure an interface of this host, which keeps its traffic:'),
    html('pre', {}, `sudo sketchtap agent --input packet:eth0 --collector ${bus}`),
    html('p', {}, 'Or replay a capture:'),
    html('pre', {}, `sketchtap gen --scan 0.02 try.pcap\nsketchtap agent --input pcap:try.pcap --collector ${bus}`),
    html('p', { class: 'soft' }, 'The first Report comes at the end of an epoch, within ten seconds. This page then fills by itself.'));
}
