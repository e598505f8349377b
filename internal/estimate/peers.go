package estimate

import "github.com/sketchtap/sketchtap/packet"

// Host is an address with the number of distinct addresses at the other end of its packets.
type Host struct {
	Addr  string   `json:"addr"`
	Peers Estimate `json:"peers"`
}

// Hosts is the answer of the queries spreaders and victims.
type Hosts struct {
	Meta
	// Resolution is the fewest peers that the sample can tell from a handful.
	Resolution float64 `json:"resolution"`
	Hosts      []Host  `json:"hosts"`
}

// Spreaders lists the sources with the most destinations.
func (v *View) Spreaders(r Selection) (Hosts, error) {
	return v.hosts(r, srcField), v.needSamples("peers")
}

// Victims lists the destinations with the most sources.
func (v *View) Victims(r Selection) (Hosts, error) {
	return v.hosts(r, dstField), v.needSamples("peers")
}

func (v *View) hosts(r Selection, side fields) Hosts {
	counts := map[packet.Key]float64{}
	for _, pair := range v.pairs {
		if key := (packet.Key{Src: pair.Src, Dst: pair.Dst}); r.Filter.matches(&key) {
			counts[side.narrow(&key)]++
		}
	}
	// A sample that holds most pairs resolves every host.
	chance := v.pairScale.Chance
	enough := max(1, thin*(1-chance))
	answer, thinRows := Hosts{Hosts: []Host{}, Resolution: whole(enough/chance, 0, 0).Value}, 0
	for _, key := range highest(counts, r.Top) {
		name := side.name(key)
		answer.Hosts = append(answer.Hosts, Host{Addr: name.Src + name.Dst, Peers: fromSample(v.pairScale.Estimate(int(counts[key])))})
		if counts[key] < enough {
			thinRows++
		}
	}
	answer.Meta = v.meta(FromAROMA, thinNote(thinRows, len(answer.Hosts))...)
	return answer
}
