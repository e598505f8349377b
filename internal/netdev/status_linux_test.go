package netdev

import (
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/sketchtap/sketchtap/dataplane"
)

func TestEachDriversDropsAreFoundWhereItKeepsThem(t *testing.T) {
	counts := &netlink.LinkStatistics{RxMissedErrors: 1, RxDropped: 20, RxLengthErrors: 300, RxCrcErrors: 4000}
	for _, c := range []struct {
		driver   string
		underXDP bool
		want     dataplane.Status
	}{
		{"ice", true, dataplane.Status{NICDropped: 21, Damaged: 4300}},
		{"ice", false, dataplane.Status{NICDropped: 1, Damaged: 4300}}, // the stack's drops were seen by the socket
		{"veth", true, dataplane.Status{NICDropped: 1, Damaged: 4300}}, // its rx_dropped repeats the socket's count
		{"virtio_net", true, dataplane.Status{NICDropped: 1, Damaged: 4300, Uncounted: true}},
	} {
		var got dataplane.Status
		if addDrops(&got, c.driver, counts, c.underXDP); got != c.want {
			t.Errorf("%+v: got %+v", c, got)
		}
	}
}
