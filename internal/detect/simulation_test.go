package detect_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/act"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

var seeds = flag.Int("seeds", 1000, "of the simulation")

// The simulation runs the real detectors, Judge, Book and Plan in steps of a second, with no goroutine and no I/O.
// Only the bus, the disks and the receivers of calls are its own.
func TestActionsAgreeWithTheTrafficWhateverFails(t *testing.T) {
	t.Parallel()
	rules := compile(detect.Config{Protect: []string{"10.1.0.0/16"}, MaxPPS: simulatedThreshold})
	failures := 0
	happened := map[string]int{}
	for seed := range uint64(*seeds) {
		w := newWorld(seed, rules, happened)
		w.run()
		if w.fault == "" {
			continue
		}
		failures++
		if failures <= 2 {
			t.Errorf("seed %d: %s\n%s", seed, w.fault, w.story())
		}
	}
	t.Logf("%d of %d seeds fail; there were %v", failures, *seeds, happened)
	for _, what := range []string{"start", "end", "repeat", "interrupted", "replay", "unknown"} {
		if happened[what] == 0 {
			t.Errorf("no seed has a case of %q", what)
		}
	}
}

const (
	simulatedThreshold = 1000
	// Attacks and troubles begin within so many seconds.
	eventful = 120
)

// span is in seconds from the beginning, and lacks its end.
type span struct{ from, to int }

func (s span) has(second int) bool { return s.from <= second && second < s.to }

// A path is how an attack is seen.
type path string

const (
	atOneTap  path = "one tap" // three times the threshold at the first agent
	split     path = "split"   // 0.7 of it at each of two
	inSFlow   path = "sflow"
	inNetFlow path = "netflow"
)

// delay is the most seconds that finding an attack may take when nothing fails.
func (p path) delay() int {
	return map[path]int{atOneTap: 2, split: 16, inSFlow: 12, inNetFlow: 20 + activeTimeout}[p]
}

type attack struct {
	victim string
	path   path
	waves  []span
	record report.Record // of a second at the threshold
}

func (a *attack) waveAt(second int) (span, bool) {
	for _, wave := range a.waves {
		if wave.has(second) {
			return wave, true
		}
	}
	return span{}, false
}

func recordTo(victim string) report.Record {
	key := packet.Key{Src: netip.MustParseAddr("203.0.113.9").As16(), Dst: netip.MustParseAddr(victim).As16(), Proto: 17, SrcPort: 4000, DstPort: 5000}
	return report.Record{Key: key, Packets: simulatedThreshold, Bytes: 100 * simulatedThreshold, Length: 100}
}

func scaled(record report.Record, times float32) report.Record {
	record.Packets *= times
	record.Bytes *= times
	return record
}

// A mishap is what goes wrong with a daemon, a device or the receivers.
type mishap string

const (
	stopped  mishap = "stopped"
	killed   mishap = "killed" // at any point of a call, if there is one
	stalled  mishap = "stalled"
	cutOff   mishap = "cut off"
	refusing mishap = "refusing"
	failing  mishap = "failing" // with or without the call's effect
)

type trouble struct {
	span
	who  string
	what mishap
}

type world struct {
	*rand.Rand
	rules    *detect.Rules
	second   int
	attacks  []*attack
	troubles []trouble
	present  []trouble

	agents     []*simulatedAgent
	collectors []*simulatedCollector
	store      simulatedStore
	exported   int // up to when the NetFlow exporter has sent its flows
	receivers  []*receiver

	happened map[string]int
	log      []func() string
	fault    string
}

const forever = 1 << 20

func newWorld(seed uint64, rules *detect.Rules, happened map[string]int) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 27)), rules: rules, happened: happened}
	w.store.reports = map[int][]epochReport{}
	for i := range 1 + w.IntN(5)/4 {
		w.attacks = append(w.attacks, w.drawAttack(fmt.Sprint("10.1.0.", i+1)))
	}
	shared := w.newReceiver("collectors")
	parties := []string{"edge", "edge", "core", "first", "first", "devices", "receivers", "receivers"}
	w.collectors = []*simulatedCollector{{daemon: daemon{world: w, name: "first", receiver: shared}}}
	if w.IntN(4) == 0 {
		w.collectors = append(w.collectors, &simulatedCollector{daemon: daemon{world: w, name: "second", receiver: shared}})
		parties = append(parties, "second")
	}
	w.agents = []*simulatedAgent{
		{daemon: daemon{world: w, name: "edge", receiver: w.newReceiver("edge")}},
		{daemon: daemon{world: w, name: "core"}, slowness: []int{0, 1, 1, 3}[w.IntN(4)]},
	}
	for range w.IntN(5) {
		w.troubles = append(w.troubles, w.drawTrouble(parties[w.IntN(len(parties))]))
	}
	if w.IntN(25) == 0 { // an agent that never comes back
		w.troubles = append(w.troubles, trouble{span{20 + w.IntN(eventful), forever}, "core", killed})
	}
	return w
}

func (w *world) drawAttack(victim string) *attack {
	a := &attack{victim: victim, path: []path{atOneTap, split, inSFlow, inNetFlow}[w.IntN(4)], record: recordTo(victim)}
	longest := []int{6, 50, 90}[w.IntN(3)] // pulses, waves, or a long attack
	for at := 5 + w.IntN(30); at < eventful && len(a.waves) < 4; {
		wave := span{at, at + 1 + longest/3 + w.IntN(longest*2/3)}
		a.waves = append(a.waves, wave)
		at = wave.to + 2 + w.IntN(70)
	}
	return a
}

func (w *world) drawTrouble(who string) trouble {
	choices := []mishap{stopped, killed, killed, stalled, cutOff}
	switch who {
	case "devices":
		choices = []mishap{cutOff}
	case "receivers":
		choices = []mishap{refusing, failing}
	case "first", "second":
		choices = choices[:4]
	}
	from := w.IntN(eventful + 30)
	if w.IntN(2) == 0 { // just as a call is likely
		wave := w.attacks[0].waves[w.IntN(len(w.attacks[0].waves))]
		from = []int{wave.from, wave.from/10*10 + 10, wave.to + 10, wave.to/10*10 + 20}[w.IntN(4)]
	}
	return trouble{span{from, from + 2 + w.IntN([]int{8, 50, 80}[w.IntN(3)])}, who, choices[w.IntN(len(choices))]}
}

func (w *world) is(who string, what mishap) bool {
	return slices.ContainsFunc(w.present, func(t trouble) bool { return t.who == who && t.what == what })
}

func at(second int) time.Time { return midnight.Add(time.Duration(second) * time.Second) }

func (w *world) now() time.Time { return at(w.second) }

func (w *world) fail(format string, values ...any) {
	if w.fault == "" {
		w.fault = fmt.Sprintf("at %d s, ", w.second) + fmt.Sprintf(format, values...)
	}
}

func (w *world) note(who, what string, e *detect.Event) {
	second, id, state, victim, start, last := w.second, e.ID, e.State, e.Victim, e.Start, e.Last
	w.log = append(w.log, func() string {
		return fmt.Sprintf("%4d %s %s %s %s %.4s, %v to %v", second, who, what, state, victim, id, start.Sub(midnight).Seconds(), last.Sub(midnight).Seconds())
	})
}

func (w *world) story() string {
	lines := []string{fmt.Sprintf("%d collectors, core is %d s slow, troubles: %v", len(w.collectors), w.agents[1].slowness, w.troubles)}
	for _, a := range w.attacks {
		lines = append(lines, fmt.Sprint(a.victim, " ", a.path, " ", a.waves))
	}
	for _, line := range w.log {
		lines = append(lines, line())
	}
	return strings.Join(lines, "\n")
}

// calmFrom is when the last attack and the last trouble that ends are over.
func (w *world) calmFrom() (second int) {
	for _, a := range w.attacks {
		second = max(second, a.waves[len(a.waves)-1].to)
	}
	for _, t := range w.troubles {
		second = max(second, t.from, t.to%forever)
	}
	return second
}

func (w *world) run() {
	calm := w.calmFrom()
	// NetFlow takes longest to show that traffic is low. Only a kill may leave an event to its limit.
	deadline := calm + 160
	if slices.ContainsFunc(w.troubles, func(t trouble) bool { return t.what == killed }) {
		deadline += int(detect.UnknownLimit.Seconds())
	}
	for w.second = 1; w.fault == ""; w.second++ {
		w.step()
		if w.second < calm+activeTimeout+15 || w.second%5 != 0 {
			continue
		}
		left := w.whatIsLeft()
		if left == "" {
			return
		}
		if w.second > deadline {
			w.fail("%s", left)
		}
	}
}

func (w *world) step() {
	w.present = w.present[:0]
	for _, t := range w.troubles {
		if t.has(w.second) {
			w.present = append(w.present, t)
		}
	}
	for _, a := range w.agents {
		a.step()
	}
	w.export()
	for _, c := range w.collectors {
		c.step()
	}
	for _, a := range w.attacks {
		w.expectInForce(a)
	}
}

// expectInForce holds an attack that has lasted, with nothing failing meanwhile, to be acted on as a live one.
func (w *world) expectInForce(a *attack) {
	const recovery = 25 // for a collector's turn to pass on, or for a failed call's pause
	wave, on := a.waveAt(w.second)
	since := w.second - a.path.delay()
	if !on || wave.from > since || slices.ContainsFunc(w.troubles, func(t trouble) bool { return t.from <= w.second && t.to+recovery > since }) {
		return
	}
	for _, r := range w.receivers {
		last := r.last[a.victim]
		if (r.name != "edge" || a.path == atOneTap) && (last.State != detect.Started || last.Replay) {
			w.fail("the attack on %s is not in force at %s", a.victim, r.name)
		}
	}
}

func (w *world) whatIsLeft() string {
	for _, r := range w.receivers {
		for _, a := range w.attacks {
			last := r.last[a.victim]
			if last.State == detect.Started {
				return fmt.Sprintf("%s is left in force at %s", a.victim, r.name)
			}
			if r.owed[a.victim].After(r.inForceUntil[a.victim]) {
				return fmt.Sprintf("an attack on %s that was found has had no start at %s", a.victim, r.name)
			}
		}
	}
	for _, c := range w.collectors {
		if len(c.book.Events(at(forever).UnixNano(), at(forever+1).UnixNano())) > 0 {
			return "an event is left open at " + c.name
		}
	}
	return ""
}

// receiver is what an action acts on, with the ledger of those who call it.
type receiver struct {
	name    string
	records map[string]act.Record
	holder  *daemon // whose turn it is
	renewed int

	last         map[string]detect.Event // by victim
	mayRepeat    map[string]bool         // after a crash, or a failure that left the caller in doubt
	owed         map[string]time.Time    // the start of the latest finding that is on disk
	inForceUntil map[string]time.Time
}

func (w *world) newReceiver(name string) *receiver {
	r := &receiver{
		name: name, records: map[string]act.Record{},
		last: map[string]detect.Event{}, mayRepeat: map[string]bool{}, owed: map[string]time.Time{}, inForceUntil: map[string]time.Time{},
	}
	w.receivers = append(w.receivers, r)
	return r
}

func (r *receiver) owe(f *detect.Finding) {
	if f.Start.After(r.owed[f.Victim]) {
		r.owed[f.Victim] = f.Start
	}
}

// take checks a call that has its effect.
func (r *receiver) take(from *daemon, call *act.Call) {
	w := from.world
	w.note(from.name, "CALLS", &call.Event)
	w.happened[call.State]++
	last := r.last[call.Victim]
	isRepeat := (last.State == detect.Started) == (call.State == detect.Started)
	switch {
	case isRepeat && !r.mayRepeat[call.Victim]:
		w.fail("%s gets a second %s for %s", r.name, call.State, call.Victim)
	case isRepeat:
		w.happened["repeat"]++
	}
	if last.State == detect.Started && (call.ID != last.ID || call.Replay != last.Replay || call.Filter != last.Filter) {
		w.fail("%s gets a call that does not match its start", r.name)
	}
	if call.Replay {
		w.happened["replay"]++
	}
	if call.State == detect.Ended && !call.Replay {
		r.checkEnd(from, call)
	}
	r.last[call.Victim] = call.Event
	r.mayRepeat[call.Victim] = false
	r.inForceUntil[call.Victim] = w.now()
}

func (r *receiver) checkEnd(from *daemon, call *act.Call) {
	w := from.world
	if call.Interrupted {
		w.happened["interrupted"]++
		if w.now().Sub(call.Last) < detect.UnknownLimit {
			w.fail("%s gets an end for %s with no evidence, before the limit", r.name, call.Victim)
		}
	}
	if w.goesOn(call.Victim, from.seen[call.Victim]) {
		w.fail("%s gets an end for %s, whose attack has been seen and goes on", r.name, call.Victim)
	}
}

// goesOn reports whether the wave that was high at a time is still there.
func (w *world) goesOn(victim string, high time.Time) bool {
	i := slices.IndexFunc(w.attacks, func(a *attack) bool { return a.victim == victim })
	wave, on := w.attacks[i].waveAt(w.second - 1)
	return on && high.After(at(wave.from+1))
}
