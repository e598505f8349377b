//go:build !amd64

package packet

func (h *Hasher) hashRows(b *Batch) { hashPortable(&h.keys, b) }

func prefetchFrames(*Burst, int) {}

func (p *Parser) parseVector(burst *Burst, batch *Batch, _ *rowSet) {
	batch.setBytes(sumAndPrefetch(burst))
}
