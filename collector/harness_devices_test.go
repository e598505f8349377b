package collector

import (
	"encoding/binary"
	"net/netip"
	"testing/synctest"
	"time"
)

// device is a switch or a router. It writes its datagrams from the protocols' specifications.
type device struct {
	h       *harness
	address netip.AddrPort
	booted  time.Time
	// What it has sent so far. A test skips some to make a gap.
	datagrams, samples, records uint32
}

// listenForDevices opens both ports for exports at the next start.
func (h *harness) listenForDevices() {
	h.config.SFlowListen, h.config.NetFlowListen = "127.0.0.1:6343", "127.0.0.1:2055"
}

func (h *harness) newDevice(address string) *device {
	return &device{h: h, address: netip.AddrPortFrom(netip.MustParseAddr(address), 50000), booted: time.Now().Add(-day)}
}

// send returns once the collector has taken the datagram in.
func (d *device) send(to string, data []byte) {
	d.h.ports.udp[to].queue <- datagram{d.address, data}
	synctest.Wait()
}

func (d *device) uptime(at time.Time) uint32 { return uint32(at.Sub(d.booted).Milliseconds()) }

func appendWords(b []byte, words ...uint32) []byte {
	for _, word := range words {
		b = binary.BigEndian.AppendUint32(b, word)
	}
	return b
}

// sendSFlow sends one datagram with the samples of one second of a flow, at 1 in rate.
func (d *device) sendSFlow(f flow, rate uint32) []byte {
	const version, ipv4, flowSample, rawHeader, ethernet, port, headerBytes, fcs = 5, 1, 1, 1, 1, 3, 64, 4
	count := uint32(f.perSecond) / rate
	d.datagrams++
	b := append(appendWords(nil, version, ipv4), d.address.Addr().AsSlice()...)
	b = appendWords(b, 0, d.datagrams, d.uptime(time.Now()), count)
	for i := range count {
		d.samples++
		p := f.packetAt(time.Now().UnixNano() + int64(i))
		header, length := p.AppendFrame(nil, 0, headerBytes)
		b = appendWords(b, flowSample, 56+headerBytes, d.samples, port, rate, d.samples*rate, 0, port, 0, 1)
		b = appendWords(b, rawHeader, 16+headerBytes, ethernet, uint32(length)+fcs, fcs, headerBytes)
		b = append(b, header...)
	}
	d.send(d.h.config.SFlowListen, b)
	return b
}

// sendNetFlow sends one record of version 5, for an unsampled flow that has lasted so long and ends now.
func (d *device) sendNetFlow(f flow, lasted time.Duration) []byte {
	const version, count, input, output, unsampled = 5, 1, 3, 4, 1
	now, key := time.Now(), f.key()
	packets := uint32(float64(f.perSecond) * lasted.Seconds())
	b := appendWords(nil, version<<16|count, d.uptime(now), uint32(now.Unix()), uint32(now.Nanosecond()), d.records, unsampled)
	b = append(append(b, key.Src[12:]...), key.Dst[12:]...)
	b = appendWords(b, 0, input<<16|output, packets, packets*packetBytes, d.uptime(now.Add(-lasted)), d.uptime(now))
	b = appendWords(b, uint32(key.SrcPort)<<16|uint32(key.DstPort), uint32(key.Proto)<<8, 0, 0)
	d.records++
	d.send(d.h.config.NetFlowListen, b)
	return b
}
