package netflow

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/protocol/intake"
)

// Limits for one exporter, and for all together.
const (
	maxSessions      = 256
	maxTemplates     = 1024
	maxRates         = 4096
	maxHeld          = 4 << 20 // bytes of records that wait for their template
	maxFieldsInAll   = 1 << 21
	maxHeldInAll     = 32 << 20
	maxRatesInAll    = 1 << 18
	templatePatience = 30 * time.Minute
	heldOverhead     = 128
	templateOverhead = 32 // as fields
)

// usage is what an exporter, or all of them, make us keep.
type usage struct {
	sessions, templates, fields, rates, held int
}

// sessionName is what a template belongs to.
type sessionName struct {
	from    netip.AddrPort
	version uint16
	domain  uint32
}

type session struct {
	intake.Sequence
	sessionName
	own, all        *usage
	firstSeen, seen time.Time
	lastSequence    uint32
	lastNumbers     int // that its last datagram used up

	templates map[uint16]*template
	held      []heldSet
	boot      int64 // Unix milliseconds; 0 if unknown

	rates        map[rateName]float64
	promisesRate bool // it has sent the template of a sampler's options
}

// rateName says which records a rate is for. The zero value is for any.
type rateName struct {
	sampler uint64
	input   uint32
}

type heldSet struct {
	header
	id   uint16
	data []byte
}

func (s *session) use(more usage) {
	for _, u := range []*usage{s.own, s.all} {
		u.sessions, u.templates, u.fields = u.sessions+more.sessions, u.templates+more.templates, u.fields+more.fields
		u.rates, u.held = u.rates+more.rates, u.held+more.held
	}
}

// define reports false if there is no room. A nil template is withdrawn.
func (s *session) define(id uint16, t *template) bool {
	if old := s.templates[id]; old != nil {
		s.use(usage{templates: -1, fields: -len(old.fields) - templateOverhead})
		delete(s.templates, id)
	}
	if t == nil {
		return true
	} else if s.own.templates >= maxTemplates || s.all.fields >= maxFieldsInAll {
		return false
	}
	s.use(usage{templates: 1, fields: len(t.fields) + templateOverhead})
	s.templates[id] = t
	return true
}

func (s *session) hold(h header, id uint16, data []byte) bool {
	size := len(data) + heldOverhead
	if s.own.held+size > maxHeld || s.all.held+size > maxHeldInAll {
		return false
	}
	s.use(usage{held: size})
	s.held = append(s.held, heldSet{h, id, slices.Clone(data)})
	return true
}

// release takes out the held sets that wanted picks.
func (s *session) release(wanted func(*heldSet) bool) (released []heldSet) {
	s.held = slices.DeleteFunc(s.held, func(set heldSet) bool {
		if !wanted(&set) {
			return false
		}
		s.use(usage{held: -len(set.data) - heldOverhead})
		released = append(released, set)
		return true
	})
	return released
}

func (s *session) learn(options *record) {
	s.boot = cmp.Or(options.boot, s.boot)
	rate := options.samplingRate()
	if rate == 0 {
		return
	}
	for _, name := range []rateName{{sampler: options.sampler}, {input: options.input}, {}} {
		if _, known := s.rates[name]; known || s.own.rates < maxRates && s.all.rates < maxRatesInAll {
			if s.rates[name] = rate; !known {
				s.use(usage{rates: 1})
			}
		}
	}
}

// rateOf is 0 if no options record has told it.
func (s *session) rateOf(sampler uint64, input uint32) float64 {
	if rate := s.rates[rateName{sampler: sampler}]; sampler != 0 && rate != 0 {
		return rate
	}
	return cmp.Or(s.rates[rateName{input: input}], s.rates[rateName{}])
}

func (s *session) close() {
	for id := range s.templates {
		s.define(id, nil)
	}
	s.use(usage{sessions: -1, rates: -len(s.rates)})
}
