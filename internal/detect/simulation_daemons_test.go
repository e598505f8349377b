package detect_test

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/detect/act"
	"github.com/sketchtap/sketchtap/internal/detect/event"
	"github.com/sketchtap/sketchtap/report"
)

const (
	epochSeconds  = 10
	activeTimeout = 30 // of the NetFlow exporter
	turnLife      = 15
)

// daemon is what agents and collectors have alike.
type daemon struct {
	*world
	name     string
	receiver *receiver // nil without an action

	book  *event.Book // nil while it is down
	plan  *act.Plan
	seen  map[string]time.Time // when each victim's traffic is known to have been high
	ended map[string]bool      // the findings that its own detectors have ended
}

func (d *daemon) isDown() bool { return d.is(d.name, stopped) || d.is(d.name, killed) }

func (d *daemon) boot(past []event.Heard) {
	d.book = event.NewBook(func(detect.Event) {})
	d.plan = act.NewPlan()
	d.seen = map[string]time.Time{}
	d.ended = map[string]bool{}
	for _, f := range past {
		d.book.Recall(f.Finding, f.At, d.now())
		d.see(&f.Event)
	}
	d.book.Follow(midnight, func(e detect.Event, heard time.Time) {
		if e.State == detect.Unknown {
			d.happened["unknown"]++
		}
		d.plan.Want(e, heard)
	})
}

func (d *daemon) see(e *detect.Event) {
	if !e.Replay && e.Last.After(d.seen[e.Victim]) {
		d.seen[e.Victim] = e.Last
	}
}

func (d *daemon) hear(f detect.Finding) {
	d.see(&f.Event)
	d.book.Add(f, d.now())
}

// find takes a word of the daemon's own detectors.
func (d *daemon) find(f detect.Finding) {
	d.note(d.name, f.FoundBy[0]+" finds", &f.Event)
	if d.ended[f.ID] && !f.Replay && f.End.IsZero() {
		d.fail("a new attack on %s has the ID of one that has ended", f.Victim)
	}
	if !f.End.IsZero() && !f.Interrupted && !f.Replay && d.goesOn(f.Victim, f.Last) {
		d.fail("%s ends the attack on %s, which it has seen and which goes on", f.FoundBy[0], f.Victim)
	}
	d.ended[f.ID] = !f.End.IsZero() && !f.Final
	d.hear(f)
}

// halt takes the daemon down. A stop gives up its turn, and a kill leaves that to expire.
func (d *daemon) halt() {
	d.book = nil
	if d.receiver != nil && d.receiver.holder == d && (d.is(d.name, stopped) || d.name == "edge" || len(d.collectors) == 1) {
		d.receiver.holder = nil
	} else if d.receiver != nil && d.receiver.holder == d {
		d.receiver.holder = &daemon{}
	}
}

func (d *daemon) act() {
	r := d.receiver
	if r.holder != d && r.holder != nil && d.second-r.renewed < turnLife {
		d.plan.Sweep(d.now(), false)
		return
	}
	if r.holder != d {
		r.holder = d
		d.plan.Load(maps.Clone(r.records), midnight, d.now())
	}
	r.renewed = d.second
	d.plan.Sweep(d.now(), true)
	isDying := slices.ContainsFunc(d.troubles, func(t trouble) bool { return t.who == d.name && t.what == killed && t.from == d.second+1 })
	for range 10 {
		step := d.plan.Next(d.now())
		if step == nil {
			return
		}
		if step.SaveFirst || step.Call == nil {
			r.records[step.Key] = step.Record
		}
		if step.Call != nil && isDying {
			if d.IntN(2) == 0 {
				_ = d.call(step.Call)
			}
			r.mayRepeat[step.Call.Victim] = true
			return
		}
		if step.Call != nil {
			r.records[step.Key] = d.plan.Called(step, d.call(step.Call), d.now())
		}
		d.plan.Saved(step, nil)
	}
	d.fail("%s makes calls without end", d.name)
}

var errReceiver = errors.New("the receiver fails")

func (d *daemon) call(call *act.Call) error {
	if d.is("receivers", refusing) {
		return &act.Refusal{Cause: errReceiver, RetryAfter: time.Duration(d.IntN(2)) * 10 * time.Second}
	}
	fails := d.is("receivers", failing)
	if !fails || d.IntN(2) == 0 {
		d.receiver.take(d, call)
	}
	if !fails {
		return nil
	}
	// The action has had its call, even if that has done nothing.
	d.receiver.mayRepeat[call.Victim] = true
	d.receiver.inForceUntil[call.Victim] = d.now()
	return errReceiver
}

type epochReport struct {
	agent   string
	start   int
	seconds int // that were measured
	records []report.Record
}

type simulatedStore struct {
	findings []event.Heard
	reports  map[int][]epochReport
	arrivals []event.Arrival
}

func (w *world) storeIsUp() bool {
	return len(w.collectors) > 1 || w.collectors[0].book != nil && !w.collectors[0].isDown() && !w.is("first", stalled)
}

func (w *world) storeFinding(f detect.Finding) {
	w.store.findings = append(w.store.findings, event.Heard{Finding: f, At: w.now()})
	w.collectors[0].receiver.owe(&f)
}

// latest has the last word on each finding, in the order of their first.
func latest(all []event.Heard) (kept []event.Heard) {
	for _, f := range all {
		i := slices.IndexFunc(kept, func(other event.Heard) bool { return other.ID == f.ID })
		if i < 0 {
			kept = append(kept, f)
		} else {
			kept[i] = f
		}
	}
	return kept
}

// simulatedAgent has rules and an action if it has a receiver.
type simulatedAgent struct {
	daemon
	slowness int

	tap     *detect.Tap
	outbox  []event.Heard
	saved   []event.Heard
	unsaved bool
	report  epochReport
	spool   []epochReport
}

func (a *simulatedAgent) step() {
	if a.isDown() && a.book != nil {
		a.stop()
	}
	if a.isDown() || a.is(a.name, stalled) {
		return
	}
	if a.book == nil {
		a.start()
	}
	a.save() // what it finds in this second is lost in a kill
	a.measure(a.second - 1)
	a.send()
	if a.receiver == nil {
		return
	}
	a.book.Tick(a.now())
	for _, end := range a.book.Overdue() {
		a.found(end)
	}
	a.act()
}

func (a *simulatedAgent) found(f detect.Finding) {
	a.find(f)
	a.outbox = append(a.outbox, event.Heard{Finding: f})
	a.unsaved = true
}

func (a *simulatedAgent) save() {
	if !a.unsaved {
		return
	}
	a.unsaved = false
	a.saved = a.book.Findings(1024)
	for i := range a.saved {
		a.receiver.owe(&a.saved[i].Finding)
	}
}

func (a *simulatedAgent) start() {
	for i, f := range a.saved {
		if f.End.IsZero() {
			a.saved[i].State = detect.Unknown
		} else {
			a.outbox = append(a.outbox, f)
		}
	}
	a.boot(a.saved)
	if a.receiver != nil {
		a.tap = detect.NewTap(a.rules, a.name, detect.Options{Name: a.name, Found: a.found})
		a.tap.Resume(a.book.Unended(), a.now().UnixNano())
	}
}

func (a *simulatedAgent) stop() {
	if a.is(a.name, stopped) && a.receiver != nil {
		a.tap.Suspend()
		a.save()
		a.send()
	}
	a.outbox = nil
	a.unsaved = false
	a.report = epochReport{}
	a.halt()
}

// share is the multiple of the threshold that the agent sees of an attack.
func (a *simulatedAgent) share(p path) float32 {
	switch {
	case p == split:
		return 0.7
	case p == atOneTap && a.name == "edge":
		return 3
	default:
		return 0
	}
}

func (a *simulatedAgent) measure(second int) {
	start := second / epochSeconds * epochSeconds
	if a.report.start != start || a.report.agent == "" {
		a.report = epochReport{agent: a.name, start: start}
	}
	a.report.seconds++
	if a.tap != nil { // after a stall, the detector may run before any worker
		a.tap.Tick(at(second))
	}
	for _, attack := range a.attacks {
		_, on := attack.waveAt(second)
		if !on || a.share(attack.path) == 0 {
			continue
		}
		record := scaled(attack.record, a.share(attack.path))
		if a.tap != nil && attack.path == atOneTap {
			a.tap.AddCounted(record, at(second).UnixNano())
		}
		record.First = uint32(second - start)
		a.report.records = append(a.report.records, record)
	}
	for third := time.Duration(1); a.tap != nil && third < 3; third++ {
		a.tap.Tick(at(second).Add(third * time.Second / 3))
	}
	if second+1 == start+epochSeconds {
		a.spool = append(a.spool, a.report)
	}
}

func (a *simulatedAgent) send() {
	if len(a.outbox)+len(a.spool) == 0 || a.is(a.name, cutOff) || !a.storeIsUp() {
		return
	}
	for _, f := range latest(a.outbox) {
		a.storeFinding(f.Finding)
	}
	a.outbox = a.outbox[:0]
	for len(a.spool) > 0 && a.second >= a.spool[0].start+epochSeconds+a.slowness {
		r := a.spool[0]
		a.spool = a.spool[1:]
		a.store.reports[r.start] = append(a.store.reports[r.start], r)
		arrival := event.Arrival{Agent: r.agent, Input: "eth0", Start: at(r.start).UnixNano(), Length: epochSeconds * time.Second, At: a.now()}
		a.store.arrivals = append(a.store.arrivals, arrival)
	}
}

type simulatedCollector struct {
	daemon
	judge              *event.Judge
	findings, arrivals int // that it has read
}

func (c *simulatedCollector) isRunning() bool {
	return c.book != nil && !c.isDown() && !c.is(c.name, stalled)
}

func (c *simulatedCollector) step() {
	if c.isDown() && c.book != nil {
		c.halt()
	}
	if c.isDown() || c.is(c.name, stalled) {
		return
	}
	if c.book == nil {
		c.boot(latest(c.store.findings))
		c.findings = len(c.store.findings)
		c.judge = event.NewJudge(event.JudgeOptions{Rules: c.rules, Found: c.found, Unended: c.book.Unended, MaxLanes: 1}, c.now())
	}
	for ; c.arrivals < len(c.store.arrivals); c.arrivals++ {
		c.judge.Arrived(c.store.arrivals[c.arrivals], c.now())
	}
	for ; c.findings < len(c.store.findings); c.findings++ {
		c.hear(c.store.findings[c.findings].Finding)
	}
	err := c.judge.Run(event.Epochs{Spread: func(time.Duration) time.Duration { return 0 }, Read: c.readEpoch}, c.now())
	if err != nil {
		c.fail("%v", err)
	}
	c.book.Tick(c.now())
	for _, end := range c.book.Overdue() {
		c.found(end)
	}
	c.act()
}

func (c *simulatedCollector) found(f detect.Finding) {
	if f.Replay && c.now().Sub(f.Start) < time.Minute {
		c.fail("live traffic to %s is taken for a replay", f.Victim)
	}
	c.find(f)
	c.storeFinding(f)
}

var routeOfEach = [][]report.Hop{{{Tap: 0}}, {{Tap: 1}}}

func (c *simulatedCollector) readEpoch(start int64, length time.Duration) (*detect.Epoch, error) {
	from := time.Unix(0, start)
	digest := &report.Digest{Start: from, End: from.Add(length), Routes: routeOfEach, Taps: []string{"edge", "core"}}
	epoch := &detect.Epoch{Digest: digest, Measured: map[string]bool{}}
	for _, r := range c.store.reports[int(from.Sub(midnight).Seconds())] {
		epoch.Measured[r.agent] = r.seconds == epochSeconds
		for _, record := range r.records {
			record.Route = uint32(slices.Index(digest.Taps, r.agent))
			digest.Records = append(digest.Records, record)
		}
	}
	return epoch, nil
}

// export has the devices send to the first collector at each epoch's end. What it does not get is lost.
func (w *world) export() {
	if w.second%epochSeconds != 0 {
		return
	}
	newest := w.second - epochSeconds
	unsent := w.exported
	if w.second%activeTimeout == 0 {
		w.exported = w.second
	}
	c := w.collectors[0]
	if w.is("devices", cutOff) || !c.isRunning() {
		return
	}
	if w.sees(inSFlow) {
		c.judge.AddExports("sflow", detect.OfSFlow, "192.0.2.1", w.digestOf("192.0.2.1", newest, inSFlow), w.now())
	}
	if !w.sees(inNetFlow) {
		return
	}
	if w.IntN(8) == 0 { // another exporter ends a flow to another host, which began long ago
		old := w.digestOf("192.0.2.3", newest-330, "")
		old.Records = append(old.Records, scaled(recordTo("10.1.9.9"), 0.01))
		c.judge.AddExports("netflow", detect.OfNetFlow, "192.0.2.3", old, w.now())
	}
	for start := unsent; start < w.exported; start += epochSeconds {
		c.judge.AddExports("netflow", detect.OfNetFlow, "192.0.2.2", w.digestOf("192.0.2.2", start, inNetFlow), w.now())
	}
	c.judge.AddExports("netflow", detect.OfNetFlow, "192.0.2.2", w.digestOf("192.0.2.2", newest, ""), w.now())
}

func (w *world) sees(p path) bool {
	return slices.ContainsFunc(w.attacks, func(a *attack) bool { return a.path == p })
}

func (w *world) digestOf(device string, start int, p path) *report.Digest {
	digest := &report.Digest{Start: at(start), End: at(start + epochSeconds), Taps: []string{device}, Routes: routeOfEach[:1]}
	for _, a := range w.attacks {
		for second := 0; a.path == p && second < epochSeconds; second++ {
			_, on := a.waveAt(start + second)
			if on {
				record := scaled(a.record, 3)
				record.First = uint32(second)
				digest.Records = append(digest.Records, record)
			}
		}
	}
	return digest
}
