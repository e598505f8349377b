// The JSON of docs/queries.md, as far as the page reads it.

/** @typedef {{estimate: number, low: number, high: number}} Estimate */
/**
 * @typedef {{notes?: string[], source?: string, from?: string, to?: string, deduplicated?: boolean, unseen_packets?: number, no_data?: boolean, csv?: string,
 *   downloads?: Record<string, string>}} Meta
 */
/** @typedef {Error & {column?: number}} Failure */
/** @typedef {{name: string, parts?: string[], label?: string, filter?: string}} Named */
/** @typedef {{bits_per_second: Estimate, packets_per_second: Estimate, share: Estimate}} Rates */
/** @typedef {Named & {bits_per_second: Estimate[], packets_per_second: Estimate[], average: Rates}} Line */
/** @typedef {{src: string, dst: string, proto: number, sport: number, dport: number}} FlowKey */
/** @typedef {FlowKey & Named & Rates & {packets: Estimate, bytes: Estimate, source: string}} Flow */
/** @typedef {FlowKey & Named & {before_per_second: Estimate, after_per_second: Estimate, change_per_second: Estimate}} Change */
/** @typedef {FlowKey & {start: string, seconds: number, packets: Estimate, bytes: Estimate}} FlowRecord */
/** @typedef {{packets: Estimate, bytes: Estimate, percentile_bits_per_second: Estimate, bits_per_second?: (Estimate | null)[]}} UsageSide */
/** @typedef {Named & {in: UsageSide, out: UsageSide, missing_seconds: number}} UsageRow */
/** @typedef {{addr: string, peers: Estimate}} Host */
/** @typedef {Rates & {prefix: string, packets: Estimate, bytes: Estimate, own: Estimate}} Prefix */
/** @typedef {{from: number, to: number, flows: Estimate}} SizeBin */
/** @typedef {{start: string, seconds: number, packets: Estimate, summed: number}} Step */
/**
 * @typedef {{state: string, interrupted?: boolean, replay?: boolean, victim: string, direction: string, kind: string, start: string, last: string, end?: string, scanner?: string, filter: string,
 *   packets_per_second: Estimate, bits_per_second: Estimate, sources: {addr: string, share: number}[], taps: string[], found_by: string[],
 *   attack_share?: Estimate | null, usual_share?: Estimate | null, id: string, capture?: string,
 *   arriving?: {tap: string, at: string, packets_per_second: Estimate, matching_packets_per_second: Estimate}[]}} Attack
 */
/** @typedef {{median: number, p99: number}} Delay */
/** @typedef {{start: string, seconds: number, loss: Estimate, delay_seconds: Delay | null}} HopStep */
/** @typedef {Rates & {from: string, to: string, loss: Estimate, delay_seconds: Delay | null, clocks?: string, ordered: boolean, stopped?: string, steps?: HopStep[]}} Hop */
/** @typedef {Named & {from: string, to: string, packets: Estimate, lost: Estimate, delay_seconds: Delay | null}} Sufferer */
/**
 * @typedef {{agent: string, input: string, kind: string, last_seen: string, frames: number, dropped: number,
 *   epochs: number, missing_epochs: number, summary_bytes: number, bytes_saved: number, silent: boolean,
 *   clock_skew_seconds: number, skewed: boolean, clock_steps: number, findings?: string[]}} Tap
 */
/**
 * @typedef {object} Answers
 * @property {Meta & Rates & {frames: number, bytes: number, packets: Estimate, deduplicated_bytes: Estimate, flows: Estimate, top: Flow[]}} summary
 * @property {Meta & {group: string, top: Flow[]}} top
 * @property {Meta & {flow: Flow, agents: {agent: string, packets: Estimate, source: string}[]}} flow
 * @property {Meta & {records: FlowRecord[], truncated?: boolean}} records
 * @property {Meta & {threshold: number, prefixes: Prefix[]}} prefixes
 * @property {Meta & {resolution: number, hosts: Host[]}} spreaders
 * @property {Meta & {resolution: number, hosts: Host[]}} victims
 * @property {Meta & {sizes: SizeBin[]}} sizes
 * @property {Meta & {bits: Estimate, normalized: Estimate}} entropy
 * @property {Meta & {group: string, base_from?: string, base_to?: string, changes: Change[]}} changes
 * @property {Meta & {paths: (Rates & {taps: string[]})[], hops: Hop[], flows: Sufferer[], changes: {from: string[], to: string[], at: string}[],
 *   loops: {tap: string, packets: Estimate, destination: string}[]}} paths
 * @property {Meta & {group: string, percentile: number, usage: UsageRow[], missing: {tap: string, from: string, to: string}[],
 *   steps?: {start: string, seconds: number}[]}} usage
 * @property {Meta & {events: Attack[]}} events
 * @property {Meta & {agents: Tap[]}} agents
 * @property {Meta & {steps: Step[]}} timeline
 * @property {Meta & {group: string, steps: {start: string, seconds: number}[], series: Line[], other: Line, total: Line}} series
 */
/**
 * @typedef {{bus?: string, sources?: string[], dimensions: string[], files?: string[], filter?: string,
 *   answers?: Record<string, {error?: string}>, csv?: Record<string, string>}} Setup
 */
/** @typedef {Record<string, string>} State */
/** @typedef {Node | string | null | false | undefined} Child */
