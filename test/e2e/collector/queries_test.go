package collector_test

import (
	"encoding/csv"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// eventful has a scan, then a flood, then a swarm, within the minutes before now.
func eventful(count int) synth.Options {
	traffic := rig.Packets(count)
	traffic.Taps, traffic.Scan, traffic.Flood, traffic.Swarm, traffic.Episodes = 3, 0.03, 0.1, 0.03, true
	traffic.Duration, traffic.Loss, traffic.Delay = 3*time.Minute, 0.02, time.Millisecond
	traffic.Start = time.Now().Truncate(10 * time.Second).Add(-traffic.Duration)
	return traffic
}

func TestQueryAndAnalyzeGiveTheSameAnswers(t *testing.T) {
	rig.Background(t)
	traffic := eventful(300_000)
	traffic.Start = traffic.Start.Add(time.Hour) // keeps rollups away, which merge in another order and differ in the fifth digit
	captures, c := rig.Generate(t, traffic, 96), rig.StartCollector(t, t.TempDir())
	rig.ReplayTaps(t, c.Bus, captures, "--rate", "100")
	at := func(offset time.Duration) string { return traffic.Start.Add(offset).UTC().Format(time.RFC3339) }

	for _, question := range []string{
		"summary", "top --group port --by bytes --proto tcp", "top --from " + at(25*time.Second) + " --to " + at(65*time.Second),
		"prefixes --side dst --discounted", "spreaders", "victims --dst 192.0.2.0/24", "sizes", "entropy",
		"changes --from " + at(100*time.Second) + " --to " + at(130*time.Second),
	} {
		words := append(strings.Fields(question), "--format", "csv")
		served := rig.Run(t, slices.Concat([]string{rig.Program, "query"}, words, []string{"--url", c.URL})...)
		local := rig.Run(t, slices.Concat([]string{rig.Program, "analyze", "--rate", "100", "--sampler-seed", "1", "--query"}, words, captures)...)
		if rows := testbed.Must(csv.NewReader(strings.NewReader(served)).ReadAll()); served != local || len(rows) < 2 {
			t.Errorf("%s: the collector says\n%s\nand analyze\n%s", question, served, local)
		}
	}

	bytes := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL).DeduplicatedBytes
	if bytes.Low < 0.9*bytes.Value || bytes.High > 1.2*bytes.Value { // the flood's taps may have seen other copies
		t.Errorf("the bytes are %+v", bytes)
	}
	change := rig.Ask[query.Changes](t, "query", "changes", "--url", c.URL, "--from", at(100*time.Second), "--to", at(130*time.Second),
		"--base-from", at(0), "--base-to", at(30*time.Second)).Changes[0]
	if change.Key() != synth.FloodKey || change.Before.Value != 0 || change.Change.Low <= 0 {
		t.Errorf("the largest change is %+v", change)
	}
	var wantAgents, gotAgents []string
	for p := range traffic.Traffic() {
		for tap := 0; tap < 3 && p.Key == synth.FloodKey; tap++ {
			if name := "tap" + string(rune('1'+tap)); p.SeenBy(tap) && !slices.Contains(wantAgents, name) {
				wantAgents = append(wantAgents, name)
			}
		}
	}
	flood := rig.Ask[query.OneFlow](t, "query", "flow", "--url", c.URL, "--src", "198.51.100.7", "--dst", "192.0.2.53", "--proto", "udp", "--sport", "123", "--dport", "53")
	for _, witness := range flood.Agents {
		gotAgents = append(gotAgents, witness.Agent)
	}
	if !reflect.DeepEqual(gotAgents, wantAgents) || !rig.Near(flood.Flow.Packets.Value, traffic.Truth()[synth.FloodKey].Packets, 0.05) {
		t.Errorf("the flood is %+v, and passes %v", flood, wantAgents)
	}
	var distinct float64
	for _, step := range rig.Ask[query.Timeline](t, "query", "timeline", "--url", c.URL).Steps {
		distinct += step.Packets.Value
	}
	if !rig.Near(distinct, traffic.Packets, 0.02) {
		t.Errorf("the timeline has %v packets", distinct)
	}
}

const hostileName = `=1+1 <img src=x onerror="window.pwned=1"> a.b *"\`

func TestNamesStayTextAndMistakesGetA400(t *testing.T) {
	t.Parallel()
	traffic, c := eventful(20_000), rig.StartCollector(t, t.TempDir(), "--sflow-listen", "127.0.0.1:0")
	rig.StartAgent(t, "--name", hostileName, "--input", "pcap:"+rig.Generate(t, traffic, 96)[0], "--collector", c.Bus).Result()
	_, table := rig.Fetch(t, http.DefaultClient, c.URL+"/api/v1/agents?format=csv")
	_, metrics := rig.Fetch(t, http.DefaultClient, c.URL+"/metrics")
	if rows := testbed.Must(csv.NewReader(strings.NewReader(table)).ReadAll()); rows[1][0] != "'"+hostileName ||
		!strings.Contains(metrics, `agent="=1+1 <img src=x onerror=\"window.pwned=1\"> a.b *\"\\"`) ||
		rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL, "--agent", hostileName).Frames == 0 {
		t.Errorf("the name did not survive:\n%s%s", table, metrics)
	}

	for path, name := range map[string]string{"top?by=weight": "by", "sizes?top=3": "top", "top?format=xml": "format", "entropy?source=sflow": "source"} {
		if status, body := rig.Fetch(t, http.DefaultClient, c.URL+"/api/v1/"+path); status != http.StatusBadRequest || rig.Decode[query.Failure](t, body).Parameter != name {
			t.Errorf("%s gives %d %s", path, status, body)
		}
	}
	rig.ExpectOneLine(t, rig.Start(t, rig.Program, "query", "entropy", "--url", c.URL, "--source", "sflow"), 2, `sketchtap: parameter "source": sflow cannot tell`)
}
