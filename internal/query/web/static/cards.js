// The cards that views are made of.

/** Each card's notes, which are added once all cards are there. @type {WeakMap<HTMLElement, string[]>} */
const notesOf = new WeakMap();

/**
 * A card that draws an answer, or says why there is none.
 * @template {Meta} A
 * @param {{title: string, hint?: string, narrow?: boolean, controls?: Child[], empty?: Child}} look
 * @param {Promise<A>} asked @param {(answer: A) => Child} draw
 */
async function card(look, asked, draw) {
  const hint = html('small', {}, look.hint), actions = html('span', { class: 'actions' });
  const section = html('section', { class: look.narrow ? '' : 'wide' }, html('h2', {}, look.title, hint, actions),
    look.controls && html('div', { class: 'controls' }, ...look.controls));
  try {
    const answer = await asked;
    if (!look.narrow) hint.append([look.hint && ' ', span(answer.from, answer.to)].filter(Boolean).join('· '));
    const file = look.title.toLowerCase().replaceAll(/\W+/g, '-');
    fill(actions, {}, Object.entries(answer.downloads ?? { CSV: answer.csv }).map(([format, href]) =>
      href && html('a', { href, download: `${file}.${format.toLowerCase()}` }, format)));
    notesOf.set(section, answer.notes ?? []);
    return fill(section, {}, [answer.no_data ? look.empty ?? nothing('No data in this range.') : draw(answer)]);
  } catch (error) {
    const { message, column } = /** @type {Failure} */ (error), filter = [...currentState().filter ?? ''];
    return fill(section, {}, [html('p', { class: 'note', role: 'alert' }, message),
      Boolean(column) && html('pre', {}, filter.slice(0, Number(column) - 1).join(''), html('mark', {}, filter.slice(Number(column) - 1).join('') || ' '))]);
  }
}

/** Puts each note under the first card that has it. @param {HTMLElement[]} cards */
function addNotes(cards) {
  const shown = new Set();
  for (const section of cards) {
    for (const note of notesOf.get(section) ?? []) {
      if (!shown.has(note) || note.includes('too thin')) section.append(html('p', { class: 'note' }, note));
      shown.add(note);
    }
  }
  return cards;
}

/** @param {string} title @param {string} value @param {string} detail */
function tile(title, value, detail) {
  return html('section', {}, html('span', {}, title), html('b', {}, value), html('span', {}, detail));
}

/** The rates are the table's own, since an epoch may arrive between two questions. @param {Promise<Answers['series']>} series */
async function tiles(series) {
  const [summary, entropy] = await Promise.all([ask('summary', { top: '0' }).catch(() => null), !currentState().filter && ask('entropy').catch(() => null)]);
  const rates = await series.then((answer) => (answer.no_data ? null : answer.total.average), () => summary);
  if (summary?.no_data) return html('div', { class: 'tiles wide' }, ...['Average rate', 'Packets', 'Flows'].map((title) => tile(title, 'no data', '')));
  return html('div', { class: 'tiles wide' }, ...(!summary || !rates ? [] : [
    tile('Average rate', rate(rates.bits_per_second.estimate, 'bytes'), margin(rates.bits_per_second)),
    tile('Packets', rate(rates.packets_per_second.estimate, 'packets'), margin(rates.packets_per_second)),
    tile('Flows', compact(summary.flows.estimate), margin(summary.flows)),
    entropy && tile('Entropy', `${entropy.bits.estimate.toFixed(2)} bits`, 'falls when one flow dominates, rises in a scan'),
  ]));
}

function nothing(why = 'Nothing to show.') {
  return html('p', { class: 'soft' }, why);
}

/** For a list of traffic that has no rows. @param {Meta} answer */
function unmatched({ unseen_packets: unseen }) {
  return nothing(unseen ? `None found. Up to ${grouped(unseen)} packets could match and have escaped sampling.` : 'No packet matches.');
}
