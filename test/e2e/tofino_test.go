package e2e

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
	t.Parallel()
	traffic := packets(400_000)
	traffic.Taps, traffic.Scan, traffic.Duration = 2, 0.02, time.Second
	captures, flows := generate(t, traffic, 96), len(traffic.Truth())

	options := dataplane.DefaultOptions()
	options.Profile = decode[tofino.Setup](t, run(t, sketchtap, "tofino", "tables", "--seed", "7")).Profile
	seen := testbed.Reports(traffic, options)[1]
	dump := tofinotest.NewDump(seen)
	path := writeTofinoDump(t, dump)

	c := startCollector(t, t.TempDir())
	importing := func(paths ...string) *process {
		return start(t, append([]string{sketchtap, "tofino", "import", "--name", "spine", "--collector", c.bus}, paths...)...)
	}
	profile := []string{"--hash", "crc", "--seed", "7", "--slots", fmt.Sprint(tofino.DefaultSlots)}
	frames := replayTaps(t, c.bus, captures[:1], profile...) + seen.Totals().Frames
	importing(path).result()

	got := ask[query.Summary](t, "query", "summary", "--url", c.url)
	t.Logf("%d frames: packets %+v of %d, flows %+v of %d", got.Frames, got.Packets, traffic.Packets, got.Flows, flows)
	if got.Frames != frames || frames < 480_000 || !near(got.Packets.Value, traffic.Packets, 0.03) || !near(got.Flows.Value, flows, 0.03) {
		t.Errorf("off target, with %d of %d frames", got.Frames, frames)
	}
	if got.Spreaders[0].Addr != synth.Scanner.String() {
		t.Errorf("the top spreader is %+v", got.Spreaders[0])
	}
	software := ask[query.Summary](t, append(append([]string{"analyze"}, profile...), captures...)...)
	if got.Packets != software.Packets || got.Flows != software.Flows || got.Bytes != software.Bytes {
		t.Errorf("two software taps give packets %+v, flows %+v and %d bytes, not %d", software.Packets, software.Flows, software.Bytes, got.Bytes)
	}

	importing(path, path).result()
	if again := ask[query.Summary](t, "query", "summary", "--url", c.url); !reflect.DeepEqual(again, got) {
		t.Errorf("importing again changed %+v\nto %+v", got, again)
	}

	dump.Profile.Epoch = time.Second
	expectOneLine(t, importing(writeTofinoDump(t, dump)), 1, "epoch is 1s, not 10s")
	dump.Profile.Seed++
	expectOneLine(t, importing(writeTofinoDump(t, dump)), 1, "another seed")
	expectOneLine(t, importing(captures[0]), 1, "not a register dump")
	expectOneLine(t, importing(path+".missing"), 1, "no such file")
	c.stop().result()
	expectOneLine(t, importing(path), 1, "cannot reach the collector")
}

func TestTofinoUsageErrors(t *testing.T) {
	t.Parallel()
	for cause, args := range map[string][]string{
		"tables or import": {},
		"takes 0 layers":   {"tables", "--rate", "1"},
		"--collector":      {"import", "--name", "spine", "dump.json"},
		"--name":           {"import", "--collector", "127.0.0.1:0", "dump.json"},
	} {
		expectOneLine(t, start(t, append([]string{sketchtap, "tofino"}, args...)...), 2, cause)
	}
}
