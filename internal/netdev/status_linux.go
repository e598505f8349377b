package netdev

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/dataplane"
)

// What the kernel's drivers do with a frame that their rings have no room for, where that is not rx_missed_errors.
var (
	droppedByNIC = []string{"ice", "i40e", "mlx5_core"} // rx_dropped, in some releases
	uncounting   = []string{"virtio_net", "ixgbevf"}
	ownCounters  = map[string]string{"ixgbe": "rx_no_dma_resources"}
)

// Watch follows an interface's state, and the drops of the NICs beneath it.
type Watch struct {
	device Device
	// underXDP says that no frame reaches the kernel's stack, whose own drops are in rx_dropped too.
	underXDP bool
	start    dataplane.Status
}

// Watch counts drops from now on.
func (d Device) Watch(underXDP bool) (*Watch, error) {
	w := &Watch{device: d, underXDP: underXDP}
	var err error
	w.start, err = w.Status()
	return w, err
}

// Status reads the link's state.
func (w *Watch) Status() (dataplane.Status, error) {
	link, err := netlink.LinkByIndex(w.device.Index)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return dataplane.Status{}, fmt.Errorf("interface %s has disappeared", w.device.Name)
	} else if err != nil {
		return dataplane.Status{}, fmt.Errorf("%w: %w", dataplane.ErrUnreadable, err)
	}
	now := w.device
	now.LinkAttrs = link.Attrs()
	members, err := now.Members()
	if err != nil {
		return dataplane.Status{}, fmt.Errorf("%w: %w", dataplane.ErrUnreadable, err)
	}
	status := dataplane.Status{Index: uint32(now.Index), Up: now.RawFlags&unix.IFF_LOWER_UP != 0, Speed: now.Speed()}
	for _, member := range members {
		own, err := member.ownDrops()
		if err != nil {
			return dataplane.Status{}, fmt.Errorf("%w: %w", dataplane.ErrUnreadable, err)
		}
		status.DriverDropped += own
		addDrops(&status, member.Driver, member.Statistics, w.underXDP)
	}
	status.NICDropped = since(w.start.NICDropped, status.NICDropped)
	status.Damaged = since(w.start.Damaged, status.Damaged)
	status.DriverDropped = since(w.start.DriverDropped, status.DriverDropped)
	return status, nil
}

// since takes a count that has fallen for one that was reset.
func since(start, now uint64) uint64 {
	if now < start {
		return now
	}
	return now - start
}

func addDrops(status *dataplane.Status, driver string, s *netlink.LinkStatistics, underXDP bool) {
	status.Uncounted = status.Uncounted || s == nil || slices.Contains(uncounting, driver)
	if s == nil {
		return
	}
	status.NICDropped += s.RxMissedErrors
	status.Damaged += max(s.RxErrors, s.RxLengthErrors+s.RxCrcErrors+s.RxFrameErrors) // not every driver adds them up
	if underXDP && slices.Contains(droppedByNIC, driver) {
		status.NICDropped += s.RxDropped
	}
}

func (d Device) ownDrops() (count uint64, err error) {
	if name := ownCounters[d.Driver]; name != "" {
		withEthtool(func(tool *ethtool.Ethtool) {
			var all map[string]uint64
			all, err = tool.Stats(d.Name)
			count = all[name]
		})
	}
	return count, err
}

// Speed is the link's bits per second, or 0 if they are unknown.
func (d Device) Speed() (speed uint64) {
	withEthtool(func(tool *ethtool.Ethtool) {
		if megabits, err := tool.CmdGet(&ethtool.EthtoolCmd{}, d.Name); err == nil && megabits != math.MaxUint32 {
			speed = uint64(megabits) * 1e6
		}
	})
	return speed
}
