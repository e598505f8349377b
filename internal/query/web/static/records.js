// The records of one host or prefix.

/** @param {Estimate} e @returns {Estimate} since a record's estimates are not rounded */
function whole(e) {
  return { ...e, estimate: Math.round(e.estimate) };
}

/** @param {string} address @param {number} port */
function endpoint(address, port) {
  return port ? `${address.includes(':') ? `[${address}]` : address}:${port}` : address;
}

/** @param {FlowRecord[]} records */
function recordTable(records) {
  const rows = records.map((r) => ({ ...r, name: `${protocol(r.proto)} ${endpoint(r.src, r.sport)} → ${endpoint(r.dst, r.dport)}` }));
  return table(rows, [
    { title: 'Start', kind: 'roomy', cell: (r) => clock(r.start) },
    { title: 'Start', kind: 'cramped', cell: (r) => clock(r.start, false) },
    { title: 'Within', kind: 'number soft roomy', cell: (r) => duration(r.seconds) },
    ...keyColumns('flow'),
    { title: 'Packets', kind: 'number', cell: (r) => grouped(whole(r.packets).estimate) },
    { title: '95%', kind: 'number soft', cell: (r) => margin(whole(r.packets)) },
    { title: 'Bytes', kind: 'number roomy', cell: (r) => grouped(whole(r.bytes).estimate) },
    { title: '95%', kind: 'number soft roomy', cell: (r) => margin(whole(r.bytes)) },
  ]);
}

/** The latest records, with links to all of them. @param {string} prefix */
function recordsCard(prefix) {
  const all = addressOf('records', { prefix });
  const downloads = Object.fromEntries(['CSV', 'JSON', 'Parquet'].map((format) => [format, `${all}&format=${format.toLowerCase()}`]));
  // A list that was cut names only the time that it read, which is not that of the downloads.
  const asked = ask('records', recordsQuestion(prefix)).then((answer) => ({ ...answer, ...(answer.truncated && { from: '' }), ...(!isFile && { downloads }) }));
  return card({ title: 'Records', hint: 'each flow in each epoch, the newest first' }, asked, (a) => (a.records.length ? recordTable(a.records) : unmatched(a)));
}

/** @param {string} prefix @returns {State} */
function recordsQuestion(prefix) {
  return { 'newest-first': 'true', prefix, top: '25' };
}

/** A file has no page for a host, and shows its records beside its flows. @param {string | undefined} prefix */
function heldRecordsCards(prefix) {
  return prefix && setup.answers?.[question('records', recordsQuestion(prefix))] ? [recordsCard(prefix)] : [];
}
