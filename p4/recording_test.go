package p4_test

import (
	"cmp"
	"encoding/json"
	"os"
	"testing"

	"github.com/sketchtap/sketchtap/p4"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// The recordings are what simple_switch held after the trace. TestSwitchMatchesItsRecording in
// test/e2e makes them.
func TestGoMatchesTheRecordedRegisters(t *testing.T) {
	for _, hash := range []string{"nh", "crc"} {
		var recording struct {
			Sources string
			Frames  int
			Profile report.Profile
			Bank    p4.Bank
		}
		testbed.Check(json.Unmarshal(testbed.Must(os.ReadFile("testdata/"+hash+".json")), &recording))
		if recording.Sources != testbed.P4Digest("v1model") {
			t.Fatal("the P4 sources have changed since the recording; run: make record-p4")
		}
		got := testbed.Must(recording.Bank.Report(recording.Profile))
		if recording.Profile.Hash != hash || len(testbed.Slots(got)) != 3*recording.Profile.Slots {
			t.Errorf("%s: the recording is not of full samples with that hash", hash)
		}
		recording.Bank.Describe(got)
		want := testbed.MeasureFrames(recording.Profile, testbed.SwitchTrace(recording.Frames))
		if difference := cmp.Or(testbed.Difference(got, want), testbed.DetailsDiffer(got, want, true)); difference != "" {
			t.Errorf("%s: %s", hash, difference)
		}
	}
}
