package release_test

import (
	"archive/zip"
	"fmt"
	"hash/crc32"
	"os"
	"slices"
	"testing"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// The archive is a collector's data directory, with rollups and with two taps' Reports of version 1
// that hold every kind of sketch. It must never be made again: every release has to open it.
func TestAVersion1StoreOpensWhole(t *testing.T) {
	t.Parallel()
	archive, data := testbed.Must(zip.OpenReader("testdata/store-v1.zip")), t.TempDir()
	defer archive.Close()
	testbed.Check(os.CopyFS(data, archive))
	c := rig.StartCollector(t, data, "--retain", "36500d", "--retain-epochs", "36500d")

	reports := rig.StoredReports(t, c.Bus)
	for agent, want := range map[string]string{
		"tap1": "4498 frames, 173 tallied, 4 windows, 76 hashes, slots f4a74103",
		"tap2": "4304 frames, 157 tallied, 4 windows, 27 hashes, slots 523502e7",
	} {
		r := reports[agent]
		if got := fmt.Sprintf("%d frames, %d tallied, %d windows, %d hashes, slots %08x", r.Totals().Frames, len(r.Taps[0].Tally.Flows),
			len(r.Windows), r.KMV.Len(), crc32.ChecksumIEEE(fmt.Append(nil, testbed.Slots(r)))); got != want {
			t.Errorf("%s has %s, want %s", agent, got, want)
		}
	}
	// The first is answered from rollups.
	for _, source := range []string{"aroma", "lss"} {
		if summary := rig.Ask[query.Summary](t, "query", "summary", "--url", c.URL, "--source", source); summary.Frames != 8802 || summary.Bytes != 5753052 ||
			!rig.Near(summary.Packets.Value, 6000, 0.05) || len(summary.Top) == 0 {
			t.Errorf("by %s the summary is %+v", source, summary)
		}
	}
	flow := []string{"query", "flow", "--url", c.URL, "--src", "10.85.27.155", "--dst", "100.103.148.1", "--proto", "17", "--sport", "8536", "--dport", "80"}
	for source, want := range map[string]float64{"lss": 153, "jellyfish": 153, "countmin": 181} {
		if got := rig.Ask[query.OneFlow](t, slices.Concat(flow, []string{"--source", source})...).Flow.Packets; got.Value != want {
			t.Errorf("by %s the flow has %+v, want %v", source, got, want)
		}
	}
}
