package interval

// Rates are a row's packets and bytes over the answer's seconds.
type Rates struct {
	PacketsPerSecond Estimate `json:"packets_per_second"`
	BitsPerSecond    Estimate `json:"bits_per_second"`
	// Share is of all that the filter picks, by the measure that the rows are ranked by.
	Share Estimate `json:"share"`
}

// Basis is what rates and shares are of.
type Basis struct {
	Seconds        float64
	Packets, Bytes Estimate
	By             string
}

// Rates are those of a part of the basis.
func (b Basis) Rates(packets, bytes Estimate) Rates {
	if b.Seconds == 0 {
		return Rates{Unknown, Unknown, Estimate{High: 1}}
	}
	part, whole := packets, b.Packets
	if b.By == "bytes" {
		part, whole = bytes, b.Bytes
	}
	share := Estimate{part.Value / max(whole.Value, 1), part.Low / max(whole.High, 1), part.High / max(whole.Low, 1)}
	return Rates{packets.Times(1 / b.Seconds), bytes.Times(8 / b.Seconds), share.Within(0, 1).Times(1)}
}
