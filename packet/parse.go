package packet

// Parser turns bursts into batches. The zero Parser is ready to use.
type Parser struct{}

// Parse fills batch from burst, leaving the hashes to [Hasher.Hash].
func (p *Parser) Parse(burst *Burst, batch *Batch) {
	batch.Count, batch.NonIP, batch.Malformed = burst.Count, 0, 0
	var bytes uint64
	for _, length := range burst.Wire[:burst.Count] {
		bytes += uint64(length)
	}
	batch.Bytes, batch.IPBytes = bytes, bytes

	var unusual [MaxBurst]uint8
	if burst.Link != Ethernet {
		for i := range burst.Count {
			p.parseFrame(burst, batch, i)
		}
		return
	}
	for _, i := range unusual[:parseCommon(burst, batch, &unusual)] {
		p.parseFrame(burst, batch, int(i))
	}
}

// parseFrame is the general parser, which defines what every fast path must give.
func (p *Parser) parseFrame(burst *Burst, batch *Batch, i int) {
	var ip ipPacket
	found := malformed
	if etherType, payload, ok := burst.Link.Strip(burst.Frame(i)); ok {
		found = ip.parse(etherType, payload)
	}
	if found == isIP {
		ip.parseTransport()
		batch.setRow(i, &ip.words)
		return
	}
	batch.setRow(i, &row{transport: noTransport})
	batch.skipped[batch.NonIP+batch.Malformed] = uint8(i)
	batch.IPBytes -= uint64(burst.Wire[i])
	if found == notIP {
		batch.NonIP++
	} else {
		batch.Malformed++
	}
}
