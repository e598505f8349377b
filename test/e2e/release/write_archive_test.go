package release_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var writeArchive = flag.Bool("write-archive", false, "have the newest release write its archive in testdata")

// writer has a release's own programs fill a data directory and a spool.
type writer struct {
	release
	stored
	t        *testing.T
	captures string // the folder in which agents run, so that no temporary path names a tap
}

func stretch(seed uint64, start string, seconds int) synth.Options {
	traffic := rig.Packets(3000 * seconds)
	traffic.Seed, traffic.Start, traffic.Duration = seed, testbed.Must(time.Parse(time.DateTime, start)), time.Duration(seconds)*time.Second
	traffic.Taps, traffic.Loss, traffic.Flood, traffic.Scan = 2, 0.2, 0.1, 0.05
	return traffic
}

func oneTap(seed uint64, packets int) synth.Options {
	traffic := rig.Packets(packets)
	traffic.Seed, traffic.Flows, traffic.Duration = seed, 100, 5*time.Second
	return traffic
}

// The traffic of an archive, by the state in which it is left.
var (
	onlyRolledUp   = stretch(1, "2026-01-01 00:00:00", 20)
	rawAndRolledUp = stretch(2, "2026-01-02 00:00:00", 20)
	onlyRaw        = stretch(3, "2026-01-02 00:01:00", 10) // newer than the saved index, and than its period's rollups

	exportedFirst, exportedLast = oneTap(4, 3000), oneTap(5, 2000) // the first is rolled up
	spooled                     = oneTap(6, 5000)
)

func TestWriteTheNewestReleasesArchive(t *testing.T) {
	if !*writeArchive {
		t.Skip("-write-archive runs it, once for each release")
	}
	rig.NeedDPDK(t)
	newest, folder := releases[len(releases)-1], t.TempDir()
	w := writer{newest, storedIn(folder), t, t.TempDir()}
	w.writeOldHistory()
	w.writeHistory()
	stopped := w.writeLatest()
	w.writeSpool(stopped)

	// Asking changes a store, so a copy answers.
	scratch := t.TempDir()
	testbed.Check(os.CopyFS(scratch, os.DirFS(folder)))
	answers := w.record(storedIn(scratch))
	testbed.Check(os.WriteFile(w.answers, testbed.Must(json.Marshal(answers)), 0o600))
	if !t.Failed() {
		w.pack(folder)
	}
}

func (w writer) collect(flags ...string) rig.Collector {
	return w.startCollector(w.t, w.data, slices.Concat(keepAll, []string{"--sflow-listen", "127.0.0.1:0", "--netflow-listen", "127.0.0.1:0"}, flags)...)
}

func (w writer) agent(flags ...string) {
	rig.Run(w.t, slices.Concat([]string{"env", "-C", w.captures, w.program(w.t), "agent", "--slots", storedSlots}, flags)...)
}

func (w writer) replay(c rig.Collector, captures []string, flags ...string) {
	for i, capture := range captures {
		own := []string{"--name", fmt.Sprint("tap", i+1), "--sampler-seed", fmt.Sprint(i + 1), "--rate", "100", "--input", "pcap:" + capture, "--collector", c.Bus}
		w.agent(append(own, flags...)...)
	}
}

// capture replaces the last traffic's files, and returns their names within w.captures.
func (w writer) capture(traffic synth.Options) []string {
	names := testbed.Must(traffic.WriteFiles(filepath.Join(w.captures, "tap.pcap"), synth.MaxFrame))
	for i, path := range names {
		names[i] = filepath.Base(path)
	}
	return names
}

// export sends sampled sFlow and unsampled IPFIX.
func (w writer) export(c rig.Collector, traffic synth.Options) {
	input := "pcap:" + w.capture(traffic)[0]
	w.agent("--name", fmt.Sprint("switch", traffic.Seed), "--input", input, "--sampler-seed", "1", "--rate", "10", "--sflow", c.SFlowAddress(), "--agent-address", fmt.Sprint("198.51.100.", traffic.Seed))
	w.agent("--name", fmt.Sprint("router", traffic.Seed), "--input", input, "--rate", "1", "--ipfix", c.NetFlowAddress())
}

func (w writer) await(c rig.Collector, series string, least float64) {
	deadline := time.Now().Add(3 * time.Minute) // a live minute must end before it is rolled up
	for c.Metric(series) < least {
		if time.Now().After(deadline) {
			w.t.Fatalf("%s stays below %v", series, least)
		}
		time.Sleep(time.Second)
	}
}

// levels is how many rollups a stretch gets, from a minute to six hours.
const levels = 5

func (w writer) writeOldHistory() {
	c := w.collect("--retain-epochs", "1s")
	w.replay(c, w.capture(onlyRolledUp))
	w.await(c, `store_rollups_total{store="agents"}`, levels)
	w.await(c, `store_deleted_bytes_total{store="agents"}`, 1)
	time.Sleep(10 * time.Second) // for the last of the Reports to be purged too
	c.Stop().Result()
}

func (w writer) writeHistory() {
	c := w.collect(floodRule...)
	w.export(c, exportedFirst)
	captures := w.capture(rawAndRolledUp)
	w.replay(c, captures, floodRule...)
	// The index is saved only after a megabyte. Repeats of the same Reports count once, and pack into nothing.
	for c.Metric(`store_bytes{store="agents"}`) < 2e6 {
		w.replay(c, captures)
	}
	w.await(c, `store_rollups_total{store="agents"}`, levels)
	w.await(c, `store_rollups_total{store="sflow"}`, 1)
	w.await(c, `store_rollups_total{store="netflow"}`, 1)
	time.Sleep(5 * time.Second) // for their digests
	c.Stop().Result()
}

// writeLatest returns the address of the collector, which has stopped.
func (w writer) writeLatest() string {
	c := w.collect()
	w.export(c, exportedLast)
	w.replay(c, w.capture(onlyRaw), "--sketch", "kmv")
	if c.Metric(`store_rollups_total{store="agents"}`) > 0 {
		w.t.Fatal("the latest Reports were rolled up already; try again on a quieter machine")
	}
	c.Stop().Result()
	return c.Bus
}

// writeSpool reads a capture through DPDK, because only a live input is spooled.
func (w writer) writeSpool(stoppedCollector string) {
	w.agent("--name", "spooler", "--input", "dpdk:0", "--eal", rig.VirtualEAL("net_pcap0,rx_pcap="+w.capture(spooled)[0]),
		"--rate", "100", "--duration", "2s", "--collector", stoppedCollector, "--spool", w.spool)
}

func (w writer) record(s stored) record {
	c := w.startCollector(w.t, s.data, keepAll...)
	a := newAsker(w.t, c)
	answered := func(figures []figure) []figure {
		for i, f := range figures {
			var found bool
			figures[i].Released, found = a.find(f)
			if !found {
				w.t.Errorf("%s lacks %v", f.Question, f.Path)
			}
		}
		a.expectFigures(figures) // a release's own mistakes must not be guarded
		return figures
	}
	r := record{Figures: answered(storedFigures()), Documents: map[string]json.RawMessage{"events": a.ask("events"), "interfaces": a.ask("interfaces")}}
	// What a device's samples add up to is a stored count, with no truth but the release's word.
	for _, source := range []string{"sflow", "netflow"} {
		for _, field := range []string{"frames", "bytes"} {
			f := expecting("summary?source="+source, field, 0)
			f.Released, _ = a.find(f)
			f.Truth = f.Released.Estimate
			r.Figures = append(r.Figures, f)
		}
	}
	deliverSpool(w.t, w.release, s.spool, c)
	r.Spooled = answered(tapFigures("agent=spooler", 0, spooled))
	if strings.Contains(c.Log.String(), "level=WARN") {
		w.t.Errorf("the release warns of its own data:\n%s", c.Log.String())
	}
	return r
}
