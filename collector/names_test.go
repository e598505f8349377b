package collector

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/detect"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// reassign gives the prefix of victim to Acme, and from some time after the test began to Bolt.
func (h *harness) reassign(after time.Duration) {
	at := began.Add(after).Format(time.RFC3339)
	h.config.NamesFile = filepath.Join(h.files, "names.csv")
	text := "prefix,name,from,until\n192.0.2.0/24,Acme,," + at + "\n192.0.2.0/24,Bolt," + at + ",\n"
	testbed.Check(os.WriteFile(h.config.NamesFile, []byte(text), 0o600))
}

// expectRows holds the rows of a top list to their names and packets.
func (h *harness) expectRows(question string, want map[string]float64) query.Top {
	h.t.Helper()
	top := answer[query.Top](h, "top?"+question)
	if len(top.Top) != len(want) {
		h.t.Fatalf("%s has %+v, want %v", question, top.Top, want)
	}
	for _, row := range top.Top {
		h.expectAbout(question+": "+row.Name, row.Packets, want[row.Name])
	}
	return top
}

func mentionsAName(notes []string) bool {
	return slices.ContainsFunc(notes, func(note string) bool { return strings.Contains(note, " name ") })
}

func TestAPrefixsPastStaysWithItsFormerCustomer(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.reassign(2 * epoch)
		h.config.Watches = []string{"former=dst name Acme", "present=dst name Bolt"}
		h.listenForDevices()
		h.start()
		visit := flow{"203.0.113.9", victim, 100}
		h.runAgent("edge", visit)
		h.runAgent("core", visit)
		d := h.newDevice(router)
		for range 3 {
			h.pass(epoch - time.Second)
			d.sendSFlow(flow{visit.src, visit.dst, 1000}, 100)
			d.sendNetFlow(flow{visit.src, visit.dst, 1000}, time.Second)
			h.pass(time.Second)
		}
		h.pass(5 * time.Second)

		for _, source := range []string{"", "&source=sflow", "&source=netflow"} {
			h.expectRows("group=dst-net"+source, map[string]float64{"Acme": 2000, "Bolt": 1000})
			h.expectRows("group=dst&filter=dst+name+bolt"+source, map[string]float64{victim: 1000})
		}
		for span, want := range map[string]string{between(0, 2*epoch): "Acme", between(2*epoch, 3*epoch): "Bolt", between(0, 3*epoch): "Acme, then Bolt"} {
			prefixes := answer[query.Prefixes](h, "prefixes?side=dst&"+span).Prefixes
			labels := []string{
				answer[query.Top](h, "top?group=dst&"+span).Top[0].Label, answer[query.Series](h, "series?group=dst&"+span).Series[0].Label,
				prefixes[len(prefixes)-1].Label,
			}
			if !slices.Equal(labels, []string{want, want, want}) {
				t.Errorf("%s has the labels %q, want %s", span, labels, want)
			}
		}
		changes := answer[query.Changes](h, "changes?group=dst-net&"+between(2*epoch, 3*epoch)).Changes
		if len(changes) != 2 {
			t.Fatalf("the changes are %+v", changes)
		}
		for _, c := range changes {
			if c.Change.Value != map[string]float64{"Acme": -1000, "Bolt": 1000}[c.Name] {
				t.Errorf("%s has changed by %+v", c.Name, c.Change)
			}
		}
		h.expectAbout("Bolt's hop", answer[query.Paths](h, "paths?filter=name+Bolt").Paths[0].Packets, 1000)
		rates := h.metrics()
		former, present := rates[`watch_packets_per_second{bound="estimate",filter="former"}`], rates[`watch_packets_per_second{bound="estimate",filter="present"}`]
		if present == 0 || former < 1.9*present || former > 2.1*present {
			t.Errorf("the watches have %v and %v packets a second", former, present)
		}

		// Merged samples cannot be split in time.
		victims := answer[query.Hosts](h, "victims?filter=dst+name+Bolt")
		entropy := answer[query.Entropy](h, "entropy?filter=dst+name+Bolt")
		sizes := answer[query.Sizes](h, "sizes?filter=dst+name+Bolt")
		if len(victims.Hosts)+len(sizes.Sizes) > 0 || !mentionsAName(victims.Notes) || !mentionsAName(entropy.Notes) || !mentionsAName(sizes.Notes) {
			t.Errorf("across the change there are %+v, %+v and %+v", victims, entropy, sizes)
		}
		victims = answer[query.Hosts](h, "victims?filter=dst+name+Bolt&"+between(2*epoch, 3*epoch))
		if len(victims.Hosts) != 1 || mentionsAName(victims.Notes) {
			t.Errorf("after the change there are %+v", victims)
		}
	})
}

func TestARuleGoesByTheNameOfTheMoment(t *testing.T) {
	simulate(t, func(_ *testing.T, h *harness) {
		h.reassign(2 * epoch)
		h.config.Detection.Rules = []string{"{protect: 192.0.2.0/24, filter: dst name Bolt and inbound, max-pps: 1k}"}
		h.recordActions()
		h.start()
		h.runAgent("edge", flood)
		h.pass(2*epoch + 5*time.Second)
		h.expectActions()
		h.pass(epoch)
		h.expectActions(detect.Started)
	})
}

func TestTheFourDirectionsAddUpToTheTotal(t *testing.T) {
	simulate(t, func(t *testing.T, h *harness) {
		h.config.Watches = []string{"out=direction out"}
		h.start()
		const inside, outside = "192.0.2.7", "203.0.113.9"
		h.runAgent("edge", flow{outside, victim, 10}, flow{victim, outside, 20}, flow{inside, victim, 40}, flow{outside, "198.51.100.2", 80})
		h.pass(epoch + 5*time.Second)
		_, refusal := h.get("/api/v1/top?group=direction")
		if !strings.Contains(refusal, "give --account, --names or --protect") {
			t.Errorf("with no prefixes of our own, the answer is %s", refusal)
		}
		h.expectMetrics(map[string]float64{`watch_up{filter="out"}`: 0})

		h.config.Detection = Detection{Protect: []string{"192.0.2.0/24"}, MaxPPS: threshold}
		h.restart(0)
		total := 0.0
		for _, row := range h.expectRows("group=direction", map[string]float64{"in": 100, "out": 200, "internal": 400, "transit": 800}).Top {
			total += row.Packets.Value
			picked := answer[query.Summary](h, "summary?filter="+strings.ReplaceAll(row.Filter, " ", "+")).Packets
			if picked != row.Packets {
				t.Errorf("%s has %+v, and its filter %+v", row.Name, row.Packets, picked)
			}
		}
		if total != answer[query.Summary](h, "summary").Packets.Value {
			t.Errorf("the rows add up to %v", total)
		}
		h.expectMetrics(map[string]float64{`watch_packets_per_second{bound="estimate",filter="out"}`: 20})
	})
}
