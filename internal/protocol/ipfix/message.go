package ipfix

import (
	"encoding/binary"
	"time"
)

const (
	version      = 10
	headerLength = 16
	maxMessage   = 1400

	templateSet        = 2
	optionsTemplateSet = 3

	ipv4Template     = 256
	ipv6Template     = 257
	samplingTemplate = 258
)

// The information elements, as IANA numbers them.
const (
	octetDeltaCount          = 1
	packetDeltaCount         = 2
	protocolIdentifier       = 4
	sourceTransportPort      = 7
	sourceIPv4Address        = 8
	ingressInterface         = 10
	destinationTransportPort = 11
	destinationIPv4Address   = 12
	sourceIPv6Address        = 27
	destinationIPv6Address   = 28
	samplingInterval         = 34
	observationDomainID      = 149
	flowStartMilliseconds    = 152
	flowEndMilliseconds      = 153
)

func shorts(b []byte, values ...uint16) []byte {
	for _, value := range values {
		b = binary.BigEndian.AppendUint16(b, value)
	}
	return b
}

// messages packs records into sets, and sets into datagrams.
type messages struct {
	send     func(datagram []byte)
	domain   uint32
	sequence uint32 // data records in earlier messages; templates do not count
	records  uint32
	message  []byte
	set      uint16
	setAt    int
}

func (m *messages) add(set uint16, record []byte) {
	if len(m.message)+4+len(record) > maxMessage {
		m.flush()
	}
	if len(m.message) == 0 {
		m.message, m.set = append(m.message, make([]byte, headerLength)...), 0
	}
	if set != m.set {
		m.set, m.setAt, m.message = set, len(m.message), shorts(m.message, set, 0)
	}
	m.message = append(m.message, record...)
	binary.BigEndian.PutUint16(m.message[m.setAt+2:], uint16(len(m.message)-m.setAt))
	if set >= ipv4Template {
		m.records++
	}
}

func (m *messages) flush() {
	if len(m.message) == 0 {
		return
	}
	header := shorts(m.message[:0], version, uint16(len(m.message)))
	for _, word := range []uint32{uint32(time.Now().Unix()), m.sequence, m.domain} {
		header = binary.BigEndian.AppendUint32(header, word)
	}
	m.send(m.message)
	m.message, m.sequence, m.records = m.message[:0], m.sequence+m.records, 0
}

// announce sends the templates and the sampling rate. The rate goes in the deprecated element 34
// and no other, because only that form is read by goflow2, Akvorado, nfacctd and nfcapd alike.
// Even element 35 beside it makes nfcapd 1.7.1 ignore the record.
func (m *messages) announce(rate uint32) {
	const fields = 10
	rest := []uint16{
		sourceTransportPort, 2, destinationTransportPort, 2, protocolIdentifier, 1, ingressInterface, 4,
		packetDeltaCount, 8, octetDeltaCount, 8, flowStartMilliseconds, 8, flowEndMilliseconds, 8,
	}
	m.add(templateSet, shorts(shorts(nil, ipv4Template, fields, sourceIPv4Address, 4, destinationIPv4Address, 4), rest...))
	m.add(templateSet, shorts(shorts(nil, ipv6Template, fields, sourceIPv6Address, 16, destinationIPv6Address, 16), rest...))
	m.add(optionsTemplateSet, shorts(nil, samplingTemplate, 2, 1, observationDomainID, 4, samplingInterval, 4))
	m.add(samplingTemplate, binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, m.domain), rate))
	m.flush()
}
