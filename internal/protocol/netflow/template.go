package netflow

import "slices"

const (
	maxFields      = 512
	variableLength = 0xFFFF
)

type field struct {
	element, length uint16
}

type template struct {
	fields    []field
	shortest  int // record
	isOptions bool
}

// tellsRate reports whether its records are about a sampler.
func (t *template) tellsRate() bool {
	return slices.ContainsFunc(t.fields, func(f field) bool {
		return slices.Contains([]uint16{samplingInterval, samplerInterval, packetInterval, samplingSize, samplingChance}, f.element)
	})
}

// cursor reads big-endian numbers. Reading past the end gives zeros, and sets short.
type cursor struct {
	data  []byte
	short bool
}

func (c *cursor) take(length int) (taken []byte) {
	if length < 0 || length > len(c.data) {
		c.short, c.data = true, nil
		return nil
	}
	taken, c.data = c.data[:length], c.data[length:]
	return taken
}

func (c *cursor) u16() uint16 { return uint16(number(c.take(2))) }
func (c *cursor) u32() uint32 { return uint32(number(c.take(4))) }

// readTemplate returns nil, and leaves the cursor whole, for a withdrawal.
func readTemplate(c *cursor, version uint16, isOptions bool) (id uint16, t *template) {
	id = c.u16()
	count, scopes := int(c.u16()), 0
	switch {
	case count == 0 && (version == ipfix || !isOptions):
		return id, nil
	case isOptions && version == ipfix:
		c.u16() // its scopes are ordinary elements
	case isOptions: // version 9 gives both parts in bytes
		scopes = count / 4
		count = scopes + int(c.u16())/4
	}
	if c.short = c.short || count > maxFields || 4*count > len(c.data); c.short {
		return id, nil
	}
	t = &template{isOptions: isOptions, fields: make([]field, count)}
	for i := range t.fields {
		const enterpriseBit, interfaceScope = 0x8000, 2
		f := field{c.u16(), c.u16()}
		switch {
		case i < scopes && f.element == interfaceScope:
			f.element = ingress
		case version == ipfix && f.element&enterpriseBit != 0:
			if f.element -= enterpriseBit; c.u32() == reverseEnterprise && f.element < reverse {
				f.element += reverse
			} else {
				f.element = unknown
			}
		case i < scopes || f.element >= reverse:
			f.element = unknown
		}
		if t.fields[i] = f; f.length == variableLength {
			t.shortest++
		} else {
			t.shortest += int(f.length)
		}
	}
	// Fields of no length would make a byte of a datagram cost any amount of work.
	c.short = c.short || id < firstDataSet || 2*t.shortest < max(count, 1)
	return id, t
}

// read reports false at the set's end, where there may be padding.
func (t *template) read(c *cursor, r *record) bool {
	if len(c.data) < t.shortest {
		return false
	}
	*r = record{}
	for _, f := range t.fields {
		length := int(f.length)
		if length == variableLength {
			if length = int(number(c.take(1))); length == 0xFF {
				length = int(c.u16())
			}
		}
		if value := c.take(length); f.element != unknown && len(value) > 0 {
			r.set(f.element, value)
		}
	}
	return !c.short
}

// version5 is the one layout of that version.
var version5 = &template{shortest: 48, fields: []field{
	{sourceIPv4, 4}, {destinationIPv4, 4}, {unknown, 4}, {ingress, 2}, {egress, 2}, {packets, 4}, {octets, 4}, {startUptime, 4}, {endUptime, 4},
	{sourcePort, 2}, {destinationPort, 2}, {unknown, 1}, {tcpFlags, 1}, {protocol, 1}, {serviceClass, 1}, {unknown, 8},
}}
