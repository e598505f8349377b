package netflow

import (
	"time"
)

const (
	ipfix        = 10
	firstDataSet = 256
)

// header is that of a datagram.
type header struct {
	version          uint16
	count            uint16 // of version 5's records
	sequence, domain uint32
	exported         int64  // Unix milliseconds, by the exporter's clock
	uptime           uint32 // milliseconds; IPFIX has none
	rate             uint16 // of version 5
	arrived          time.Time
}

func readHeader(c *cursor, now time.Time) (h header, ok bool) {
	h = header{version: c.u16(), count: c.u16(), arrived: now}
	switch h.version {
	case 5:
		h.uptime, h.exported, h.sequence = c.u32(), int64(c.u32())*1e3+int64(c.u32())/1e6, c.u32()
		h.domain, h.rate = uint32(c.u16()), c.u16()&0x3FFF
		c.data = c.data[:min(len(c.data), int(h.count)*version5.shortest)]
	case 9:
		h.uptime, h.exported, h.sequence, h.domain = c.u32(), int64(c.u32())*1e3, c.u32(), c.u32()
	case ipfix:
		const headerLength = 16
		h.exported, h.sequence, h.domain = int64(c.u32())*1e3, c.u32(), c.u32()
		c.short = c.short || h.count < headerLength
		c.data = c.data[:max(0, min(len(c.data), int(h.count)-headerLength))]
	default:
		return h, false
	}
	return h, !c.short
}

// readSets returns how many data records there were, or -1 if that cannot be told.
func (d *Devices) readSets(s *session, h header, c *cursor) (records int) {
	counted := true
	for len(c.data) >= 4 {
		id := c.u16()
		length := int(c.u16())
		if id == 0 && length == 0 { // padding
			break
		}
		set := c.take(length - 4)
		t := s.templates[id]
		switch {
		case c.short:
			d.unreadable(s)
			counted = false
		case h.version == 9 && id <= 1 || h.version == ipfix && (id == 2 || id == 3):
			d.readTemplates(s, h, &cursor{data: set}, id%2 == 1)
		case id < firstDataSet:
		case t != nil:
			records += d.readRecords(s, h, t, set)
		default:
			if counted = false; !s.hold(h, id, set) {
				d.untemplated(s, 1)
			}
		}
	}
	if !counted {
		return -1
	}
	return records
}

func (d *Devices) readTemplates(s *session, h header, c *cursor, isOptions bool) {
	for len(c.data) >= 4 && number(c.data[:4]) != 0 { // or else padding
		id, t := readTemplate(c, h.version, isOptions)
		known := s.templates[id] != nil
		if c.short || !s.define(id, t) {
			d.unreadable(s)
			d.Refused.Add(1)
			return
		}
		s.promisesRate = s.promisesRate || t != nil && isOptions && t.tellsRate()
		if t != nil && !known {
			for _, set := range s.release(func(set *heldSet) bool { return set.id == id }) {
				d.readRecords(s, set.header, t, set.data)
			}
		}
	}
}

func (d *Devices) readRecords(s *session, h header, t *template, set []byte) (count int) {
	c, r := cursor{data: set}, record{}
	for ; t.read(&c, &r); count++ {
		if t.isOptions {
			s.learn(&r)
			continue
		}
		d.addFlow(s, h, &r, r.forward, false)
		d.addFlow(s, h, &r, r.backward, true)
	}
	if c.short || h.version == 5 && count < int(h.count) {
		d.unreadable(s)
	}
	return count
}
