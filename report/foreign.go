package report

import "github.com/sketchtap/sketchtap/packet"

// Foreign counts the commonest EtherTypes of the frames that are not IP. The counts are estimates.
type Foreign [4]ForeignType

// ForeignType is one of them.
type ForeignType struct {
	EtherType uint16
	Frames    uint64
}

// Add counts frames. A new type takes the place and the count of the rarest, as in Space-Saving.
func (f *Foreign) Add(etherType uint16, frames uint64) {
	place := &f[0]
	for i := range f {
		if f[i].EtherType == etherType && f[i].Frames > 0 {
			place = &f[i]
			break
		} else if f[i].Frames < place.Frames {
			place = &f[i]
		}
	}
	place.EtherType, place.Frames = etherType, place.Frames+frames
}

// AddBatch looks at every such frame at first, and later at one for the whole batch.
func (f *Foreign) AddBatch(burst *packet.Burst, batch *packet.Batch) {
	const enough = 256
	rows, each := batch.Skipped(), uint64(1)
	if counted := f[0].Frames + f[1].Frames + f[2].Frames + f[3].Frames; counted > enough && len(rows) > 0 {
		rows, each = rows[counted*0x9E3779B9>>16%uint64(len(rows)):][:1], uint64(len(rows))
	}
	for _, row := range rows {
		if etherType, ok := burst.EtherType(int(row)); ok {
			f.Add(etherType, each)
		}
	}
}

// Merge adds another's counts.
func (f *Foreign) Merge(other Foreign) {
	for _, kind := range other {
		if kind.Frames > 0 {
			f.Add(kind.EtherType, kind.Frames)
		}
	}
}

// Commonest has no frames if nothing was counted.
func (f *Foreign) Commonest() (most ForeignType) {
	for _, kind := range f {
		if kind.Frames > most.Frames {
			most = kind
		}
	}
	return most
}
