package dataplane

import (
	"cmp"
	"time"

	"github.com/sketchtap/sketchtap/aroma"
	"github.com/sketchtap/sketchtap/internal/base/prefetch"
	"github.com/sketchtap/sketchtap/internal/base/simd"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/sampler"
	"github.com/sketchtap/sketchtap/sketchflow"
)

// Options configure a Meter.
type Options struct {
	Profile      report.Profile
	Agent, Input string // name the tap in Reports

	Sampler     string // "sketchflow", "stride" or "random"
	Rate        int
	SamplerSeed uint64 // private to this Meter
	Samples     *Ring  // receives the sampled frames, if not nil
	Watch       *Watch // takes a sample of its own, if not nil

	Accounting *Accounting // nil for none

	Sketches Sketches
	Subflows SubflowSink // takes the subflow records, if the Meter is not to sketch them itself

	Decap bool
	MTU   int // of the interface, where offloads can merge packets beyond it; 0 if unknown
	// ReadAhead lets Replay read and parse a plain file on a second core. The Reports are the same.
	ReadAhead bool
	// SkipBacklog has Run leave out the frames that were waiting in the queue when it was called.
	SkipBacklog bool
	Vector      string // see [packet.ParserOptions]
}

// DefaultOptions returns the options of an agent with no flags.
func DefaultOptions() Options {
	return Options{Profile: report.DefaultProfile(), Sampler: "sketchflow", Rate: 1000, Sketches: DefaultSketches(), Vector: "auto"}
}

// Check names the first option that is wrong.
func (o Options) Check() error {
	_, vectorErr := simd.Choose(o.Vector)
	return cmp.Or(sampler.CheckName(o.Sampler), o.Profile.Check(), sampler.CheckRate(o.Rate), o.Sketches.Check(), o.accounting().check(o.Profile.Key), vectorErr)
}

// Meter measures bursts. It is not safe for concurrent use.
type Meter struct {
	options Options
	parser  *packet.Parser
	hasher  *packet.Hasher
	sampler sampler.Sampler
	feeder  *feeder // nil without subflows

	clock  clock
	survey surveyor // belongs to whoever seals

	batch   *packet.Batch
	rows    [packet.MaxBurst]int
	epochs  [2]*epoch // a Worker's Meter takes turns with two
	turn    uint32
	totals  report.Counters // of the epochs before this one
	samples uint64
}

// NewMeter returns a Meter with empty sketches.
func NewMeter(options Options) (*Meter, error) {
	if err := options.Check(); err != nil {
		return nil, err
	}
	hashing := options.Profile.HasherOptions()
	hashing.Vector = options.Vector
	hasher, err := packet.NewHasher(hashing)
	if err != nil {
		return nil, err
	}
	parser, err := options.NewParser()
	if err != nil {
		return nil, err
	}
	picker, err := options.NewSampler()
	if err != nil {
		return nil, err
	}
	m := &Meter{options: options, parser: parser, hasher: hasher, sampler: picker, batch: new(packet.Batch), epochs: [2]*epoch{newEpoch(options)}}
	m.survey.interfaceMTU = uint32(max(options.MTU, 0))
	if options.Sketches.Subflows() {
		m.feeder = &feeder{sink: options.Subflows, timeout: options.Sketches.Timeout, current: m.epoch().optional.subflows}
		if options.Subflows == nil {
			m.feeder.sink, err = NewWindowSink(options.Sketches)
		}
	}
	return m, err
}

// NewParser returns the parser that a Meter with these options uses.
func (o Options) NewParser() (*packet.Parser, error) {
	return packet.NewParser(packet.ParserOptions{Decap: o.Decap, Vector: o.Vector})
}

// NewSampler returns the sampler that a Meter with these options uses.
func (o Options) NewSampler() (sampler.Sampler, error) {
	switch o.Sampler {
	case "sketchflow":
		return sketchflow.New(sketchflow.Options{Rate: o.Rate, Seed: o.SamplerSeed})
	case "stride":
		return sampler.NewStride(o.Rate, o.SamplerSeed)
	default:
		return sampler.NewRandom(o.Rate, o.SamplerSeed)
	}
}

// Vector names the code path in use.
func (m *Meter) Vector() string { return m.hasher.Vector() }

// Measure takes in one burst. This is the packet path.
func (m *Meter) Measure(burst *packet.Burst) {
	m.parser.Parse(burst, m.batch)
	m.measureParsed(burst, m.batch)
}

func (m *Meter) measureParsed(burst *packet.Burst, batch *packet.Batch) {
	epoch := m.epoch()
	m.hasher.Hash(batch)
	if epoch.sift(batch); batch != m.batch { // another core has read the frames
		for group, passed := range epoch.passed[:(batch.Count+aroma.Group-1)/aroma.Group] {
			prefetch.Frames((*[aroma.Group]*byte)(burst.Data[group*aroma.Group:]), passed.packets)
		}
	}
	if epoch.accounts != nil {
		epoch.accounts.locate(burst, batch)
	}
	if batch.NonIP > 0 {
		epoch.foreign.AddBatch(burst, batch)
	}
	if optional := epoch.optional; optional != nil {
		optional.record(burst, batch, m.feeder)
	}

	picked := m.sampler.Pick(batch.Flow[:batch.Count], m.rows[:0])
	if m.clock.reading = 0; epoch.muted > 0 {
		epoch.countMuted(m, burst, batch, picked)
	}
	if epoch.accounts != nil {
		epoch.accounts.count(burst, batch)
	}
	epoch.offer(m, burst, batch)
	if epoch.accounts != nil {
		epoch.accounts.keep(burst, batch)
	}
	if burst.Times != nil && burst.Count > 0 && !m.clock.live {
		epoch.span(burst)
	}
	if watch := m.options.Watch; watch != nil {
		watch.take(m, burst, batch)
	}
	m.samples += uint64(len(picked))
	for _, row := range picked {
		if batch.IsIP(row) {
			epoch.tally.add(batch.Flow[row], batch.Identity[row], m.options.Profile.Key.Narrow(batch.Key(row)), burst.Wire[row])
		}
		if ring := m.options.Samples; ring != nil {
			ring.push(burst, batch, row)
		}
	}
}

// Totals returns the counters, and the number of samples, since the Meter was made.
func (m *Meter) Totals() (counters report.Counters, samples uint64) {
	counters = m.totals
	counters.Add(m.epoch().counters)
	return counters, m.samples
}

// Seal returns what was measured since the last Seal, as the epoch that begins at start, and
// starts afresh. The sampler keeps its state. The Report's ID is left to the caller.
func (m *Meter) Seal(start time.Time) *report.Report {
	m.totals.Add(m.epoch().counters)
	return m.finish(m.epoch(), m.epoch(), start)
}

// finish makes a Report of an epoch that the packet path has left for the next.
func (m *Meter) finish(full, next *epoch, start time.Time) *report.Report {
	r := full.drain(start, &m.survey)
	if full.accounts != nil {
		r.Taps[0].Accounts = full.accounts.drain()
	}
	if full.optional != nil {
		full.optional.drain(r)
	}
	if m.feeder != nil {
		m.feeder.finish(full.optional.subflows, next.optional.subflows, r)
	}
	return r
}

func (m *Meter) epoch() *epoch { return m.epochs[m.turn%2] }

// swap is Seal without the copying: it takes constant time, and stores no pointer.
func (m *Meter) swap() {
	m.totals.Add(m.epoch().counters)
	m.turn++
}
