package afpacket

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/internal/netdev"
)

// A classic BPF program returns how many bytes of a frame to keep.
var (
	refuse      = unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}
	keepHeaders = unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: dataplane.MaxHeader}
)

// acceptFilter copies only headers. On loopback it leaves out each packet's outgoing copy, which
// PACKET_IGNORE_OUTGOING would not do in a fanout group.
func acceptFilter(device netdev.Device) []unix.SockFilter {
	if !device.IsLoopback() {
		return []unix.SockFilter{keepHeaders}
	}
	const packetType = 0xFFFFF000 + 4 // SKF_AD_OFF + SKF_AD_PKTTYPE
	return []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: packetType},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.PACKET_OUTGOING, Jf: 1},
		refuse,
		keepHeaders,
	}
}

func setFilter(fd int, program []unix.SockFilter) error {
	err := unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
	if err != nil {
		return fmt.Errorf("attach a filter: %w", err)
	}
	return nil
}
