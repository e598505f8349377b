//go:build !amd64

package packet

func (h *Hasher) hashRows(b *Batch) { hashPortable(&h.keys, b) }

func (p *Parser) parseCommon(burst *Burst, batch *Batch, parsed *rowSet) (wireBytes uint64) {
	return parseCommonPortable(burst, batch, parsed)
}
