package afpacket

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/sketchtap/sketchtap/internal/netdev"
	"github.com/sketchtap/sketchtap/packet"
)

const (
	blockSize  = 256 << 10
	blockCount = 64
	frameSize  = 2048 // TPACKET_V3 packs frames tightly, but still wants a size
	// A block that is not full is handed over after this many milliseconds.
	retireAfter = 8

	tagLength      = 4
	addressesBytes = 12
)

// ring is one socket. The kernel fills its blocks in turn, and each is ours until we give it back.
type ring struct {
	fd     int
	memory []byte
	waiter netdev.Waiter
	burst  packet.Burst
	times  [packet.MaxBurst]int64

	block  int
	held   bool
	left   uint32 // frames in the block that have not been returned
	offset int    // of the next one, in memory

	skipBefore int64 // Unix nanoseconds; it holds for the next block alone, in case the clock is set back
}

func openRing(device netdev.Device) (*ring, error) {
	kind, link := unix.SOCK_RAW, packet.Ethernet
	if !device.IsEthernet() { // have the kernel strip whatever header there is
		kind, link = unix.SOCK_DGRAM, packet.RawIP
	}
	fd, err := netdev.Socket(unix.AF_PACKET, kind)
	if err != nil {
		return nil, err
	}
	r := &ring{fd: fd, waiter: netdev.Waiter{FD: fd}}
	r.burst.Link, r.burst.Times = link, &r.times
	if err := r.setUp(device); err != nil {
		return nil, errors.Join(err, r.close())
	}
	return r, nil
}

func (r *ring) setUp(device netdev.Device) (err error) {
	request := unix.TpacketReq3{
		Block_size: blockSize, Block_nr: blockCount, Retire_blk_tov: retireAfter,
		Frame_size: frameSize, Frame_nr: blockSize / frameSize * blockCount,
	}
	if err := errors.Join(
		setFilter(r.fd, []unix.SockFilter{refuse}),
		unix.SetsockoptInt(r.fd, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V3),
		unix.SetsockoptInt(r.fd, unix.SOL_PACKET, unix.PACKET_RESERVE, tagLength),
		unix.SetsockoptTpacketReq3(r.fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &request),
	); err != nil {
		return fmt.Errorf("set up a ring: %w", err)
	}
	if r.memory, err = unix.Mmap(r.fd, 0, blockSize*blockCount, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return fmt.Errorf("map a ring: %w", err)
	}
	everything := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	if err := unix.Bind(r.fd, &unix.SockaddrLinklayer{Protocol: everything, Ifindex: device.Index}); err != nil {
		return fmt.Errorf("bind to %s: %w", device.Name, err)
	}
	return nil
}

func (r *ring) header() *unix.TpacketHdrV1 {
	return (*unix.TpacketHdrV1)(unsafe.Pointer(&r.memory[r.block*blockSize+int(unsafe.Offsetof(unix.TpacketBlockDesc{}.Hdr))]))
}

// nextBlock gives the finished block back, and takes the next if it is ready.
func (r *ring) nextBlock() bool {
	if r.held {
		atomic.StoreUint32(&r.header().Block_status, unix.TP_STATUS_KERNEL)
		r.block = (r.block + 1) % blockCount
	}
	header := r.header()
	if r.held = atomic.LoadUint32(&header.Block_status)&unix.TP_STATUS_USER != 0; r.held {
		r.left, r.offset = header.Num_pkts, r.block*blockSize+int(header.Offset_to_first_pkt)
		r.skipEarlyFrames()
	}
	return r.held
}

// SkipBefore leaves out the frames that are already in the block which the kernel is still filling.
func (r *ring) SkipBefore(start time.Time) { r.skipBefore = start.UnixNano() }

func (r *ring) skipEarlyFrames() {
	for r.left > 0 {
		header := (*unix.Tpacket3Hdr)(unsafe.Pointer(&r.memory[r.offset]))
		if arrival(header) >= r.skipBefore {
			break
		}
		r.offset += int(header.Next_offset)
		r.left--
	}
	r.skipBefore = 0
}

func arrival(header *unix.Tpacket3Hdr) int64 { return int64(header.Sec)*1e9 + int64(header.Nsec) }

func (r *ring) Receive() (*packet.Burst, error) {
	r.burst.Count = 0
	if r.left == 0 && !r.nextBlock() {
		if r.waiter.Wait(); !r.nextBlock() {
			return &r.burst, nil
		}
	}
	r.waiter.Reset()
	for ; r.left > 0 && r.burst.Count < packet.MaxBurst; r.left-- {
		header := (*unix.Tpacket3Hdr)(unsafe.Pointer(&r.memory[r.offset]))
		start, wire := r.offset+int(header.Mac), header.Len
		end := start + int(header.Snaplen)
		if header.Status&unix.TP_STATUS_VLAN_VALID != 0 && r.burst.Link == packet.Ethernet && header.Snaplen >= addressesBytes {
			start, wire = start-tagLength, wire+tagLength
			restoreTag(r.memory[start:end], header)
		}
		r.times[r.burst.Count] = arrival(header)
		r.burst.Add(r.memory[start:end], wire)
		r.offset += int(header.Next_offset)
	}
	return &r.burst, nil
}

// restoreTag puts back the tag that the kernel moved into the header. The frame starts with
// four spare bytes.
func restoreTag(frame []byte, header *unix.Tpacket3Hdr) {
	etherType := uint16(unix.ETH_P_8021Q)
	if header.Status&unix.TP_STATUS_VLAN_TPID_VALID != 0 {
		etherType = header.Hv1.Vlan_tpid
	}
	copy(frame, frame[tagLength:tagLength+addressesBytes])
	binary.BigEndian.PutUint32(frame[addressesBytes:], uint32(etherType)<<16|header.Hv1.Vlan_tci&0xFFFF)
}

func (r *ring) close() (err error) {
	if r.memory != nil {
		err = unix.Munmap(r.memory)
	}
	return errors.Join(err, unix.Close(r.fd))
}
