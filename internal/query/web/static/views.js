// The views. Each returns its cards; snapshot.go must ask what they ask.

function peerCards() {
  const controls = filterControls(currentState());
  return [
    card({ title: 'Spreaders', hint: 'sources that reach many addresses', narrow: true, controls }, ask('spreaders', { top: '20' }), (a) => hostTable(a.hosts, 'Source', 'Destinations')),
    card({ title: 'Victims', hint: 'addresses that many sources reach', narrow: true }, ask('victims', { top: '20' }), (a) => hostTable(a.hosts, 'Destination', 'Sources')),
  ];
}

/** @param {State} state */
function byChoice(state) {
  return choice('By', state.by ?? 'packets', [['packets', 'packets'], ['bytes', 'bytes']], (by) => go({ by }));
}

/** The parameters and controls that top flows and changes share. @param {State} state */
function ranking(state) {
  const parameters = { by: 'packets', group: 'flow', top: '25', ...pick(state, ['by', 'group', 'prefix', 'proto', 'port']) };
  /** @type {Child[]} */
  const controls = [
    choice('Group', parameters.group, dimensionOptions(), (group) => go({ group })),
    byChoice(state),
  ];
  if (isFile) return { parameters, controls: state.prefix ? [`From or to ${state.prefix}`, html('a', { href: linkTo({ prefix: '' }) }, 'show all')] : controls };
  controls.push(field('Address', { name: 'prefix', value: state.prefix ?? '', placeholder: '10.0.0.0/8' }, (prefix) => go({ prefix })), ...filterControls(state));
  return { parameters, controls };
}

/** @type {Record<string, {title?: string, slow?: boolean, cards: (state: State) => Promise<HTMLElement>[]}>} */
const views = {
  '': { title: 'Traffic', cards: trafficCards },
  host: { cards: hostCards },
  flows: {
    title: 'Flows',
    cards(state) {
      const { parameters, controls } = ranking(state);
      return [
        card({ title: 'Top flows', controls }, ask('top', parameters), (a) => (a.top.length ? flowTable(a.top, a.group, parameters.by) : unmatched(a))),
        ...heldRecordsCards(state.prefix),
      ];
    },
  },
  flow: {
    cards(state) {
      const asked = ask('flow', pick(state, ['src', 'dst', 'proto', 'sport', 'dport']));
      return [
        card({ title: 'Flow' }, asked, (a) => flowTable([a.flow], 'one', 'packets')),
        card({ title: 'Seen by', hint: 'in the order of its path' }, asked, (a) => table(a.agents, [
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
        ...filterControls(state),
      ];
      return [card({ title: 'Heavy prefixes', controls }, ask('prefixes', parameters), (a) => prefixTree(a.prefixes, parameters.by))];
    },
  },
  usage: { title: 'Usage', slow: true, cards: usageCards },
  paths: { title: 'Paths', cards: pathCards },
  events: { title: 'Attacks', cards: () => [card({ title: 'Attacks', hint: isFile ? '' : 'click one to see its traffic' }, ask('events'), (a) => eventTable(a.events))] },
  hosts: { title: 'Scans', cards: peerCards },
  sizes: {
    title: 'Sizes',
    cards: (state) => [card({ title: 'Flows of each size', hint: 'with 95% intervals', controls: filterControls(state) }, ask('sizes'),
      (a) => (a.sizes.length ? sizeChart(a.sizes) : nothing()))],
  },
  changes: {
    title: 'Changes',
    cards(state) {
      const { parameters, controls } = ranking(state);
      return [card({ title: 'Heavy changes', controls }, ask('changes', parameters), (a) => (a.base_from
        ? html('div', {}, html('p', { class: 'soft' }, `Compared with ${span(a.base_from, a.base_to)}.`), changeTable(a.changes, a.group, parameters.by))
        : nothing('No data in the earlier range, so there is nothing to compare with. Choose a shorter range, or all time.')))];
    },
  },
  agents: {
    title: 'Agents',
    cards: () => [
      card({ title: 'Agents', hint: 'a tap is one input of an agent, and sends a Report each epoch' }, ask('agents'), (a) => tapTable(a.agents)),
      card({ title: 'Packets a second', hint: isFile ? '' : 'click a step to zoom in' }, ask('timeline'),
        (a) => (a.steps.length ? trafficChart(a.steps, Boolean(a.deduplicated)) : nothing())),
    ],
  },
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
