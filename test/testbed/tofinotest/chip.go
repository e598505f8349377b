package tofinotest

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

const pipes = 2

// parsed is what parser.p4 makes of a frame that has no IPv6 extension headers.
type parsed struct {
	record                  [64]byte
	front, middle, tag, tcp uint32
}

func parse(frame []byte) (p parsed, isIP bool) {
	word := binary.BigEndian.Uint32
	decoded := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Lazy)
	if decoded.Layer(layers.LayerTypeDot1Q) != nil {
		p.tag = word(frame[14:])
	}
	var payload []byte
	switch ip := decoded.NetworkLayer().(type) {
	case *layers.IPv4:
		copy(p.record[:], slices.Concat(ip.SrcIP.To16(), ip.DstIP.To16()))
		copy(p.record[40:], ip.Contents[2:6])
		p.record[36], p.front, p.middle, payload = uint8(ip.Protocol), word(ip.Contents), word(ip.Contents[6:]), ip.Payload
	case *layers.IPv6:
		copy(p.record[:], ip.Contents[8:40])
		copy(p.record[40:], ip.Contents[4:6])
		p.record[36], p.front, p.middle, payload = uint8(ip.NextHeader), word(ip.Contents), word(ip.Contents[4:]), ip.Payload
	default:
		return p, false
	}
	payload = slices.Concat(payload, make([]byte, 68))
	switch layers.IPProtocol(p.record[36]) {
	case layers.IPProtocolTCP:
		copy(p.record[32:36], payload)
		copy(p.record[48:], slices.Concat(payload[4:12], payload[payload[12]>>4*4:][:8]))
		p.tcp = word(payload[12:])
	case layers.IPProtocolUDP:
		copy(p.record[32:36], payload)
		copy(p.record[48:], payload[8:])
	default: // ICMP
		copy(p.record[48:], payload[4:])
	}
	return p, true
}

// Receive measures a frame by the key "flow". It returns the sample that leaves the chip, if one does, and its port.
func (s *Server) Receive(port int, frame []byte) (sample []byte, samplePort int) {
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.pipeline == nil {
		loaded := map[string][]Entry{}
		for name, t := range s.byName {
			loaded[name] = slices.Collect(maps.Values(t.entries))
		}
		s.pipeline = NewPipeline(loaded)
	}
	pipe, bank := port>>7, int(s.byName["Ingress.epoch.active"].fallback.Data["bank"])
	p, isIP := parse(frame)
	class, length, place := 1, 0, uint32(0)
	if isIP {
		class, length, place = 0, len(frame), s.offer(&p, pipe, bank, uint32(len(frame)))
	}
	s.count("Ingress.aroma.totals", 4*bank+class, len(frame))

	to, delivered := s.pipeline.Sample(s.byName[sketchflow+"words"].chip[sketchflow+"words.f1"][pipe], place)
	if !delivered {
		return nil, 0
	}
	session := s.pipeline.sessions[[3]uint32{uint32(pipe)}][0].Data["session"]
	mirror := index(slices.Collect(maps.Values(s.byName[mirrorTable].entries)), "$sid")[[3]uint32{session}][0].Data
	if mirror["$session_enable"]&mirror["$ucast_egress_port_valid"] == 0 || mirror["$ucast_egress_port"] != uint32(pipe<<7+68) {
		return nil, 0
	}
	s.count(sketchflow+"delivered", 0, 0)
	sample = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, place), uint32(port<<16|length))
	sample = slices.Concat(sample, []byte{1, 0, 0, 0, 0x88, 0xB5}, frame)
	return sample[:min(len(sample), int(mirror["$max_pkt_len"]))], int(to)
}

func (s *Server) count(counter string, index, bytes int) {
	fields := s.byName[counter].chip
	if fields["$COUNTER_SPEC_PKTS"][0][index]++; bytes > 0 {
		fields["$COUNTER_SPEC_BYTES"][0][index] += uint32(bytes)
	}
}

// offer is aroma.p4. It returns the flow's first CRC.
func (s *Server) offer(p *parsed, pipe, bank int, length uint32) (place uint32) {
	word := func(at int) uint32 { return binary.BigEndian.Uint32(p.record[at:]) }
	for _, sample := range []struct {
		name, hash string
		keyBytes   int
	}{{"pairs", "pair", 32}, {"packets", "identity", 64}, {"flows", "flow", 40}} {
		prefix := "Ingress.aroma." + sample.name + "."
		var hash uint64
		hash, place = s.pipeline.Hash(sample.hash, slices.Concat(p.record[:sample.keyBytes], make([]byte, 64-sample.keyBytes)))
		slots := s.byName[prefix+"slots.score"].Size / 2
		cell := func(register, field string) *uint32 {
			return &s.byName[prefix+register].chip[prefix+register+"."+field][pipe][bank*slots+int(hash%uint64(slots))]
		}
		store := func(register string, high, low uint32) { *cell(register, "high"), *cell(register, "low") = high, low }
		score, best := ^uint32(hash>>32), cell("slots.score", "f1")
		if score < *best {
			continue
		} else if score > *best {
			*best = score
			for i, part := range []string{"src_front", "src_back", "dst_front", "dst_back"} {
				store("addresses."+part+".cells", word(8*i), word(8*i+4))
			}
			switch sample.name {
			case "packets":
				store("transport.cells", uint32(p.record[36]), word(32))
				store("ip.cells", p.front, p.middle)
				store("tag_and_tcp.cells", p.tag, p.tcp)
				store("frames", 0, 0)
				*cell("length", "f1") = length
			case "flows":
				store("transport.cells", uint32(p.record[36]), word(32))
				store("packets", 0, 0)
				store("bytes", 0, 0)
			}
		}
		switch sample.name {
		case "packets":
			*cell("frames", "low")++
		case "flows":
			*cell("packets", "low")++
			*cell("bytes", "low") += length
		}
	}
	return place
}
