package netflow

import (
	"cmp"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/intake"
)

// Rates are the sampling rates that the user has given.
type Rates struct {
	Usual float64                // for an exporter that announces none; 0 if none was given
	Of    map[netip.Addr]float64 // whatever the exporter announces
}

// Devices is the intake.Protocol of NetFlow and IPFIX.
type Devices struct {
	// Untemplated counts the sets that were given up on, and Refused the templates that were wrong or had no room.
	Untemplated, Refused atomic.Uint64

	behind atomic.Pointer[[]netip.Addr]

	rates     Rates
	stats     *intake.Stats
	strangers intake.Strangers
	ingresses intake.Ingresses

	sessions map[sessionName]*session
	usages   map[netip.Addr]*usage
	all      usage
	waiting  []flow
	deferred int           // of those, how many wait for their rate
	ledger   intake.Ledger // has the findings
}

// NewDevices knows of none yet.
func NewDevices(rates Rates, stats *intake.Stats, log *slog.Logger) *Devices {
	return &Devices{rates: rates, stats: stats, strangers: intake.Strangers{Log: log}, sessions: map[sessionName]*session{}, usages: map[netip.Addr]*usage{}}
}

// Take implements intake.Protocol.
func (d *Devices) Take(data []byte, from netip.AddrPort, now time.Time) (waiting int) {
	c := cursor{data: data}
	h, ok := readHeader(&c, now)
	var s *session
	if ok {
		s = d.session(sessionName{from, h.version, h.domain}, now)
	}
	switch {
	case s == nil:
		d.stats.BadDatagrams.Add(1)
		d.strangers.Add(from.Addr(), data, now)
	case s.IsRepeat(h.sequence, data, now):
		d.stats.Repeats.Add(1)
	default:
		s.seen = now
		d.ledger.At(from.Addr(), now.UnixNano()) // so that it is listed, whatever it sends
		d.read(s, h, &c)
	}
	return len(d.waiting) - d.deferred
}

// session makes room among an exporter's own, since one that restarts comes from another port.
func (d *Devices) session(name sessionName, now time.Time) *session {
	if s := d.sessions[name]; s != nil {
		return s
	}
	address := name.from.Addr()
	if own := d.usages[address]; own != nil && own.sessions == maxSessions {
		var oldest *session
		for _, s := range d.sessions {
			if s.own == own && (oldest == nil || s.seen.Before(oldest.seen)) {
				oldest = s
			}
		}
		d.drop(oldest)
	}
	if len(d.sessions) == intake.MaxStreams {
		return nil
	}
	d.usages[address] = cmp.Or(d.usages[address], new(usage))
	s := &session{sessionName: name, firstSeen: now, own: d.usages[address], all: &d.all, templates: map[uint16]*template{}, rates: map[rateName]float64{}}
	s.use(usage{sessions: 1})
	d.sessions[name] = s
	return s
}

func (d *Devices) drop(s *session) {
	d.untemplated(s, len(s.release(func(*heldSet) bool { return true })))
	s.close()
	if delete(d.sessions, s.sessionName); s.own.sessions == 0 {
		delete(d.usages, s.from.Addr())
	}
}

func (d *Devices) read(s *session, h header, c *cursor) {
	numbers := 1
	if h.version == 5 {
		numbers = d.readRecords(s, h, version5, c.data)
	} else if records := d.readSets(s, h, c); h.version == ipfix {
		numbers = records
	}
	// Some exporters count a datagram's own records in its number, and some count templates.
	if step := int(int32(h.sequence - s.lastSequence)); numbers < 0 || h.version == ipfix && (step == numbers || s.lastNumbers == 0 && step < 64) && step != s.lastNumbers {
		s.Forget()
	}
	if s.Place(h.sequence, uint32(max(numbers, 0)), h.arrived); numbers < 0 {
		s.Forget()
	}
	s.lastSequence, s.lastNumbers = h.sequence, numbers
}

func (d *Devices) unreadable(s *session) {
	d.stats.BadSamples.Add(1)
	d.ledger.At(s.from.Addr(), s.seen.UnixNano()).Findings.Unreadable++
}

func (d *Devices) untemplated(s *session, count int) {
	if count > 0 {
		d.Untemplated.Add(uint64(count))
		d.ledger.At(s.from.Addr(), s.seen.UnixNano()).Findings.Untemplated += uint64(count)
	}
}

func (d *Devices) addFlow(s *session, h header, r *record, counted counts, backward bool) {
	const tcp, udp, sctp = 6, 17, 132
	if counted.packets.value == 0 {
		if counted.bytes.value > 0 { // packets would have to be made up
			d.unreadable(s)
		}
		return
	}
	if d.stats.Samples.Add(1); len(d.waiting) >= intake.MaxWaiting {
		d.stats.DroppedSamples.Add(1)
		d.ledger.At(s.from.Addr(), h.arrived.UnixNano()).Findings.Gaps++
		return
	}
	f := flow{
		session: s, key: r.key, isIP: r.addresses > 0, etherType: r.etherType, packets: counted.packets.value, bytes: counted.bytes.value,
		rate: r.samplingRate(), sampler: r.sampler, input: r.input, output: r.output, outbound: r.outbound,
		// A record has its packets' flags together, which says what each had only if there is one packet or one flag.
		hop: r.hop, flags: r.flags, hasFlags: r.hasFlags && !backward && (counted.packets.value == 1 || r.flags&(r.flags-1) == 0),
	}
	f.ipBytes = !backward && counted.bytes.rank != rankOf(linkOctets) && counted.bytes.rank != rankOf(initiatorOctets)
	if h.version == 5 {
		f.rate = float64(h.rate)
	}
	if k := &f.key; k.Proto != tcp && k.Proto != udp && k.Proto != sctp { // ICMP's type is often there
		k.SrcPort, k.DstPort = 0, 0
	} else if k.SrcPort == 0 && k.DstPort == 0 { // it may be of later fragments, and known flags would say that it is not
		f.hasFlags = false
	}
	if k := &f.key; backward {
		k.Src, k.Dst, k.SrcPort, k.DstPort, f.input, f.output, f.outbound = k.Dst, k.Src, k.DstPort, k.SrcPort, f.output, f.input, false
	} else if !f.outbound && f.input != 0 {
		d.ingresses.Note(s.from.Addr(), f.input, h.arrived)
	}
	f.setTimes(r, h, cmp.Or(r.boot, s.boot))
	d.waiting = append(d.waiting, f)
}

// Settled implements intake.Protocol.
func (d *Devices) Settled() (latest time.Time) {
	for _, s := range d.sessions {
		if settled := s.Settled(); settled.After(latest) {
			latest = settled
		}
	}
	return latest
}

// findRate reports false for a flow that should wait, because its rate is likely to be announced yet.
func (d *Devices) findRate(f *flow, now time.Time) bool {
	const patience = 5 * time.Minute
	s := f.session
	if f.rate = cmp.Or(d.rates.Of[s.from.Addr()], f.rate, s.rateOf(f.sampler, f.input), d.rates.Usual); f.rate != 0 {
		return true
	}
	if (s.promisesRate || f.sampler != 0) && now.Sub(s.firstSeen) < patience && d.deferred < intake.MaxWaiting/4 {
		return false
	}
	f.rate, f.unrated = 1, true
	return true
}

// Cut implements intake.Protocol.
func (d *Devices) Cut(now time.Time) (enter func(*intake.Ledger)) {
	var later []flow
	behind := map[netip.Addr]bool{}
	d.deferred = 0
	ready := d.waiting[:0]
	for _, f := range d.waiting {
		if !d.findRate(&f, now) {
			later, d.deferred, behind[f.session.from.Addr()] = append(later, f), d.deferred+1, true
			continue
		}
		f.redundant = f.outbound && f.input != 0 && f.input != f.output && d.ingresses.Samples(f.session.from.Addr(), f.input, now)
		ready = append(ready, f)
	}
	d.ingresses.Expire(now)
	for _, s := range d.sessions {
		if lost := s.WriteOff(); lost > 0 {
			d.stats.Gaps.Add(lost)
			d.ledger.At(s.from.Addr(), s.seen.UnixNano()).Findings.Gaps += lost
		}
		d.untemplated(s, len(s.release(func(set *heldSet) bool { return now.Sub(set.arrived) > templatePatience })))
		if now.Sub(s.seen) > intake.ForgetIn {
			d.drop(s)
		} else if len(s.held) > 0 {
			behind[s.from.Addr()] = true
		}
	}
	d.behind.Store(new(slices.SortedFunc(maps.Keys(behind), netip.Addr.Compare)))
	ledger, enterStrangers := d.ledger, d.strangers.Cut(now)
	d.waiting, d.ledger = later, intake.Ledger{}
	return func(into *intake.Ledger) {
		*into = ledger
		enterStrangers(into)
		spare := int64(4 * intake.MaxWaiting) // pieces; beyond them a long flow counts where it ends
		for i := range ready {
			spare -= ready[i].enter(into, spare)
		}
	}
}

// Behind lists the exporters with records that, at the last cut, waited for a template or a sampling rate.
// It may be called from any goroutine.
func (d *Devices) Behind() []netip.Addr { return *cmp.Or(d.behind.Load(), new([]netip.Addr)) }
