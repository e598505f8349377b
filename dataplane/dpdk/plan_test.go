package dpdk

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/dataplane"
)

// Bits that drivers offer and that must not be asked for.
const (
	rssOnlyOneEnd rssTypes = 0xF << 60
	rssLevels     rssTypes = 3 << 50
)

// nics are what each driver's dev_infos_get gives in DPDK 22.11. For ena and virtio the device decides some.
var nics = map[string]capabilities{
	"ixgbe":   {"net_ixgbe", 15854, 15872, 128, 64, ringLimits{64, 4096, 8}, ringLimits{64, 4096, 8}, true, rssIP | rssTCP | rssUDP},
	"ixgbevf": {"net_ixgbe_vf", 9710, 9728, 4, 4, ringLimits{64, 4096, 8}, ringLimits{64, 4096, 8}, true, rssIP | rssTCP | rssUDP},
	"i40e":    {"net_i40e", 9702, 9728, 64, 64, ringLimits{64, 4096, 32}, ringLimits{64, 4096, 32}, true, rssIP | rssTCP | rssUDP | rssSCTP | rssL2},
	"ice":     {"net_ice", 9702, 9728, 64, 64, ringLimits{64, 4096, 32}, ringLimits{64, 4096, 32}, true, rssIP | rssTCP | rssUDP | rssSCTP | rssL2},
	"iavf":    {"net_iavf", 9702, 9728, 256, 256, ringLimits{64, 4096, 32}, ringLimits{64, 4096, 32}, true, rssIP | rssTCP | rssUDP | rssSCTP},
	"mlx5":    {"mlx5_pci", 9978, 65536, 1024, 1024, ringLimits{0, 32768, 1}, ringLimits{0, 32768, 1}, true, rssIP | rssTCP | rssUDP | rssOnlyOneEnd},
	"bnxt":    {"net_bnxt", 9574, 9600, 64, 64, ringLimits{16, 8192, 1}, ringLimits{16, 4096, 1}, true, rssIP | rssTCP | rssUDP | rssLevels},
	"ena":     {"net_ena", 9216, 9234, 8, 8, ringLimits{128, 8192, 1}, ringLimits{128, 1024, 1}, true, rssTCP | rssUDP},
	"virtio":  {"net_virtio", 9698, 9728, 4, 4, ringLimits{32, 32768, 1}, ringLimits{32, 32768, 1}, true, rssIP | rssTCP | rssUDP},
	"vmxnet3": {"net_vmxnet3", 9000, 16384, 16, 8, ringLimits{128, 4096, 1}, ringLimits{512, 4096, 1}, true, rssIP | rssTCP},
}

func (p plan) String() string {
	return fmt.Sprintf("mtu %d in %d, scatter %t, rings %d/%d holding %d, %d mbufs, rss %s",
		p.mtu, p.buffer, p.scatter, p.rxRing, p.txRing, p.holds, p.mbufs, strings.Join(p.rss.names(), "+"))
}

func TestEachDriverKeepsItsFastPathAndTakesJumboFrames(t *testing.T) {
	for name, want := range map[string][2]string{ // the plan, and the one for when memory is short
		"ixgbe": {
			"mtu 9702 in 10240, scatter false, rings 4096/2048 holding 4096, 11008 mbufs, rss ip+tcp+udp",
			"mtu 9702 in 2048, scatter true, rings 4096/2048 holding 4096, 13056 mbufs, rss ip+tcp+udp",
		},
		"ixgbevf": {
			"mtu 1500 in 10240, scatter false, rings 4096/2048 holding 4096, 11008 mbufs, rss ip+tcp+udp",
			"mtu 1500 in 2048, scatter true, rings 4096/2048 holding 4096, 11008 mbufs, rss ip+tcp+udp",
		},
		"i40e": {
			"mtu 9702 in 10240, scatter false, rings 4096/2048 holding 4096, 11008 mbufs, rss ip+tcp+udp+sctp+l2",
			"mtu 9702 in 2048, scatter true, rings 4096/2048 holding 4096, 13056 mbufs, rss ip+tcp+udp+sctp+l2",
		},
		"ice": {
			"mtu 9702 in 10240, scatter false, rings 4096/2048 holding 4096, 11008 mbufs, rss ip+tcp+udp+sctp+l2",
			"mtu 9702 in 2048, scatter true, rings 4096/2048 holding 4096, 13056 mbufs, rss ip+tcp+udp+sctp+l2",
		},
		"iavf": {
			"mtu 9702 in 10240, scatter false, rings 4096/2048 holding 4096, 11008 mbufs, rss ip+tcp+udp+sctp",
			"mtu 9702 in 2048, scatter true, rings 4096/2048 holding 4096, 13056 mbufs, rss ip+tcp+udp+sctp",
		},
		"mlx5": { // scattered, every frame takes eight descriptors
			"mtu 9702 in 10240, scatter false, rings 4096/2048 holding 4096, 11008 mbufs, rss ip+tcp+udp",
			"mtu 9702 in 2048, scatter true, rings 4096/2048 holding 512, 13056 mbufs, rss ip+tcp+udp",
		},
		"bnxt": { // scattered, a queue has a second ring of four times the size
			"mtu 9574 in 10240, scatter false, rings 4096/2048 holding 4096, 11008 mbufs, rss ip+tcp+udp",
			"mtu 9574 in 2048, scatter true, rings 4096/2048 holding 4096, 45824 mbufs, rss ip+tcp+udp",
		},
		"ena": {
			"mtu 9216 in 10240, scatter false, rings 4096/1024 holding 4096, 11008 mbufs, rss tcp+udp",
			"mtu 9216 in 2048, scatter true, rings 4096/1024 holding 4096, 13056 mbufs, rss tcp+udp",
		},
		"virtio": {
			"mtu 9698 in 10240, scatter false, rings 4096/2048 holding 4096, 11008 mbufs, rss ip+tcp+udp",
			"mtu 9698 in 2048, scatter true, rings 4096/2048 holding 4096, 13056 mbufs, rss ip+tcp+udp",
		},
		"vmxnet3": { // a queue always has two rings
			"mtu 9000 in 9216, scatter false, rings 4096/2048 holding 4096, 19200 mbufs, rss ip+tcp",
			"mtu 9000 in 2048, scatter true, rings 4096/2048 holding 4096, 21248 mbufs, rss ip+tcp",
		},
	} {
		plans, err := plansFor(nics[name], Options{Queues: 2})
		if got := fmt.Sprint(plans); err != nil || got != fmt.Sprint(want) {
			t.Fatalf("%s: %v\n got %s\nwant %s", name, err, got, want)
		}
		if p := plans[0]; p.rss&(rssOnlyOneEnd|rssLevels) != 0 || p.blind || (len(p.warnings) > 0) != (name == "ixgbevf") {
			t.Errorf("%s: RSS %#x, blind %t, and the warnings %q", name, p.rss, p.blind, p.warnings)
		}
	}
}

func TestOptionsAreFollowedOrExplained(t *testing.T) {
	labelled, plain := nics["i40e"], nics["i40e"]
	labelled.rss |= rssMPLS | rssPPPoE
	plain.driver, plain.scatter, plain.rss = "net_other", false, 0
	for _, c := range []struct {
		nic     capabilities
		options Options
		want    string
	}{
		{nics["ixgbevf"], Options{MTU: 9000}, "[mtu 9000 in 9216, scatter false"},
		{nics["mlx5"], Options{MTU: 1500}, "[mtu 1500 in 2048, scatter false, rings 4096/2048 holding 4096, 5888 mbufs, rss ] []"},
		{nics["mlx5"], Options{Descriptors: 16384}, "rings 16384/2048"},
		{nics["bnxt"], Options{Descriptors: 3000}, "net_bnxt cannot have rings of 3000 descriptors, so they have 2048"},
		{nics["ice"], Options{Descriptors: 1000}, "so they have 992"},
		{nics["ice"], Options{Descriptors: 1}, "so they have 64"},
		{nics["ice"], Options{Forward: true}, "7936 mbufs"},
		{nics["ice"], Options{Mbufs: 5000}, "5000 mbufs are fewer than the 5888"},
		{nics["bnxt"], Options{MTU: 9600}, "net_bnxt has an MTU of at most 9574"},
		{nics["vmxnet3"], Options{Queues: 3}, "a power of two, not 3"},
		{nics["vmxnet3"], Options{Queues: 16, Forward: true}, "at most 8 transmit queues"},
		{nics["virtio"], Options{Queues: 5}, "at most 4 receive queues here, not 5"},
		{labelled, Options{Queues: 2}, "l2+pppoe+mpls"},
		{plain, Options{Queues: 2}, "offers no RSS"},
		{plain, Options{}, "mtu 1500 in 2048, scatter false"},
	} {
		plans, err := plansFor(c.nic, c.options)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(plans, plans[0].warnings)
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%s with %+v gives %s, want %s", c.nic.driver, c.options, got, c.want)
		}
	}
}

func TestANapIsShorterThanTheRingLasts(t *testing.T) {
	for _, c := range []struct {
		holds, gigabits int
		want            time.Duration
	}{{4096, 10, 50000}, {4096, 25, 25050}, {4096, 100, 0}, {512, 10, 0}, {256, 1, 50000}} {
		if got := napFor(dataplane.LineRateTime(c.holds, uint64(c.gigabits)*1e9)); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestThePercentileIsHighByAtMostAnEighth(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 200 {
		counts, values := make([]uint64, 64<<3), make([]uint64, 100)
		for i := range values {
			values[i] = random.Uint64() >> (4 + random.IntN(60))
			shift := bits.Len64(values[i]|8) - 4
			counts[shift<<3+int(values[i]>>shift)]++
		}
		slices.Sort(values)
		if got, want := percentile(counts, 3, 0.5), values[49]; got < want || got > want+want/8 {
			t.Fatalf("got %d, want %d", got, want)
		}
	}
}
