package estimate

import "math"

// Rates are a row's packets and bytes over the answer's seconds.
type Rates struct {
	PacketsPerSecond Estimate `json:"packets_per_second"`
	BitsPerSecond    Estimate `json:"bits_per_second"`
	// Share is of all that the filter picks, by the measure that the rows are ranked by.
	Share Estimate `json:"share"`
}

// times keeps six digits, or all whole ones.
func (e Estimate) times(factor float64) Estimate {
	if math.IsInf(factor, 0) || math.IsNaN(factor) {
		return Estimate{}
	}
	rounded := func(value float64) float64 {
		scale := math.Pow(10, max(0, 5-math.Floor(math.Log10(max(math.Abs(value*factor), 1e-9)))))
		return math.Round(value*factor*scale) / scale
	}
	return Estimate{rounded(e.Value), rounded(e.Low), rounded(e.High)}
}

// basis is what rates and shares are of.
type basis struct {
	seconds        float64
	packets, bytes Estimate
	by             string
}

func (b basis) rates(packets, bytes Estimate) Rates {
	part, whole := packets, b.packets
	if b.by == "bytes" {
		part, whole = bytes, b.bytes
	}
	share := Estimate{part.Value / max(whole.Value, 1), part.Low / max(whole.High, 1), part.High / max(whole.Low, 1)}
	return Rates{packets.times(1 / b.seconds), bytes.times(8 / b.seconds), share.within(0, 1).times(1)}
}

func (v *View) basisOf(r Selection) (b basis, err error) {
	b.seconds, b.by = v.Seconds(), r.By
	b.packets, b.bytes, err = v.Matching(r)
	return b, err
}
