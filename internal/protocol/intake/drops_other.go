//go:build !linux

package intake

// SocketDrops is known only on Linux. Elsewhere the drops show as gaps in sequence numbers.
func (r *Receiver) SocketDrops() uint64 { return 0 }
