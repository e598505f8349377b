//go:build !amd64

package packet

func (h *Hasher) hashRows(b *Batch) { hashPortable(&h.keys, b) }
