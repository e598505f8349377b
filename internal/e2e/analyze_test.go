package e2e

import (
	"testing"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/testbed"
)

func TestAnalyzeCountsAsTsharkDoes(t *testing.T) {
	t.Parallel()
	for _, capture := range testbed.Captures(t, "") {
		if capture.Name == "forms/ipv4-options-assorted.pcap" {
			// For two source-routed packets tshark takes the route's last hop for the destination.
			// Our flow has the header's, which they share with another.
			capture.Flows--
		}
		exact := ask[query.Summary](t, "analyze", "--exact", capture.Path)
		got := [4]int{int(exact.Frames), int(exact.Bytes), int(exact.Packets.Value), int(exact.Flows.Value)}
		if want := [4]int{capture.Frames, capture.Bytes, capture.Packets, capture.Flows}; got != want {
			t.Errorf("%s: frames, bytes, packets and flows are %v, want %v", capture.Name, got, want)
		}
		sketched := ask[query.Summary](t, "analyze", capture.Path)
		if !near(sketched.Flows.Value, got[3], 0.03) || sketched.Packets != exact.Packets || sketched.Bytes != exact.Bytes {
			t.Errorf("%s: sketched flows %+v and packets %+v", capture.Name, sketched.Flows, sketched.Packets)
		}
	}
}
