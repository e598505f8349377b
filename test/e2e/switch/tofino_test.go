package switch_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/p4/tofino"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
	"github.com/sketchtap/sketchtap/test/testbed/tofinotest"
)

func writeTofinoDump(t *testing.T, dump *tofinotest.Dump) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "dump.json")
	testbed.Check(os.WriteFile(path, testbed.Must(json.Marshal(dump)), 0o600))
	return path
}

func TestTofinoDumpsMergeWithASoftwareAgent(t *testing.T) {
	rig.Background(t)
	traffic := rig.Packets(400_000)
	traffic.Taps, traffic.Scan, traffic.Duration = 2, 0.02, time.Second
	captures, flows := rig.Generate(t, traffic, 96), len(traffic.Truth())

	options := dataplane.DefaultOptions()
	options.Profile = rig.Decode[tofino.Setup](t, rig.Run(t, rig.Program, "tofino", "tables", "--seed", "7")).Profile
	seen := testbed.Reports(traffic, options)[1]
	dump := tofinotest.NewDump(seen)
	path := writeTofinoDump(t, dump)

	c := rig.StartCollector(t, t.TempDir())
	importing := func(paths ...string) *rig.Process {
		return rig.Start(t, append([]string{rig.Program, "tofino", "import", "--name", "spine", "--collector", c.Bus}, paths...)...)
	}
	profile := []string{"--hash", "crc", "--seed", "7", "--slots", fmt.Sprint(tofino.DefaultSlots)}
	frames := rig.ReplayTaps(t, c.Bus, captures[:1], profile...) + seen.Totals().Frames
	importing(path).Result()

	got := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL)
	t.Logf("%d frames: packets %+v of %d, flows %+v of %d", got.Frames, got.Packets, traffic.Packets, got.Flows, flows)
	if got.Frames != frames || frames < 480_000 || !rig.Near(got.Packets.Value, traffic.Packets, 0.03) || !rig.Near(got.Flows.Value, flows, 0.03) {
		t.Errorf("off target, with %d of %d frames", got.Frames, frames)
	}
	if got.Spreaders[0].Addr != synth.Scanner.String() {
		t.Errorf("the top spreader is %+v", got.Spreaders[0])
	}
	software := rig.Ask[query.Summary](t, append(append([]string{"analyze"}, profile...), captures...)...)
	// A software tap's picks add to the count of packets, and a dump has none.
	if !rig.Near(got.Packets.Value, int(software.Packets.Value), 0.01) || got.Flows != software.Flows || got.Bytes != software.Bytes {
		t.Errorf("two software taps give packets %+v, flows %+v and %d bytes, not %d", software.Packets, software.Flows, software.Bytes, got.Bytes)
	}

	c.CheckDetailsAreUnknown(t, "spine")
	importing(path, path).Result()
	if again := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL); !reflect.DeepEqual(again, got) {
		t.Errorf("importing again changed %+v\nto %+v", got, again)
	}

	dump.Profile.Seed++
	rig.ExpectOneLine(t, importing(writeTofinoDump(t, dump)), 1, "another seed")
	rig.ExpectOneLine(t, importing(captures[0]), 1, "not a register dump")
	rig.ExpectOneLine(t, importing(path+".missing"), 1, "no such file")
	c.Stop().Result()
	rig.ExpectOneLine(t, importing(path), 1, "cannot reach the collector")
}

func TestTofinoUsageErrors(t *testing.T) {
	t.Parallel()
	for cause, args := range map[string][]string{
		"tables or import": {},
		"takes 0 layers":   {"tables", "--rate", "1"},
		"--collector":      {"import", "--name", "spine", "dump.json"},
		"--name":           {"import", "--collector", "127.0.0.1:0", "dump.json"},
	} {
		rig.ExpectOneLine(t, rig.Start(t, append([]string{rig.Program, "tofino"}, args...)...), 2, cause)
	}
}
