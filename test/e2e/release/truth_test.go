package release_test

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/packet"
)

// anyTap stands for the network, in which each packet counts once.
const anyTap = -1

// truth is an exact count of synthetic traffic.
type truth struct {
	frames, frameBytes float64 // added up over taps
	packets, tcp       float64
	flows              map[packet.Key]bool
	byDestination      map[string]float64
	scanned            map[packet.Addr]bool
}

func count(tap int, stretches ...synth.Options) truth {
	const tcp = 6
	t := truth{flows: map[packet.Key]bool{}, byDestination: map[string]float64{}, scanned: map[packet.Addr]bool{}}
	for _, traffic := range stretches {
		for p := range traffic.Traffic() {
			if tap != anyTap && !p.SeenBy(tap) {
				continue
			}
			for at := range traffic.Taps {
				if p.SeenBy(at) && (tap == anyTap || tap == at) {
					_, length := p.AppendFrame(nil, at, 96)
					t.frames++
					t.frameBytes += float64(length)
				}
			}
			t.packets++
			t.flows[p.Key] = true
			t.byDestination[p.Key.Dst.IP().String()]++
			if p.Key.Proto == tcp {
				t.tcp++
			}
			if p.Key.Src.IP() == synth.Scanner {
				t.scanned[p.Key.Dst] = true
			}
		}
	}
	return t
}

func (t truth) topDestinations(n int) []string {
	return slices.SortedFunc(maps.Keys(t.byDestination), func(a, b string) int {
		return cmp.Or(cmp.Compare(t.byDestination[b], t.byDestination[a]), cmp.Compare(a, b))
	})[:n]
}

// expecting takes the steps of the path with spaces between them.
func expecting(question, path string, truth float64) figure {
	return figure{Question: question, Path: strings.Fields(path), Truth: truth}
}

// tapFigures are those of one tap, or of the network.
func tapFigures(scope string, tap int, stretches ...synth.Options) []figure {
	t := count(tap, stretches...)
	figures := []figure{
		expecting("summary?"+scope, "frames", t.frames),
		expecting("summary?"+scope, "bytes", t.frameBytes),
		expecting("summary?"+scope, "packets", t.packets),
		expecting("summary?"+scope, "flows", float64(len(t.flows))),
		expecting("summary?filter=tcp&"+scope, "packets", t.tcp),
	}
	for _, address := range t.topDestinations(2) {
		figures = append(figures, expecting("top?group=dst&top=100&"+scope, "top dst="+address+" packets", t.byDestination[address]))
	}
	return figures
}

// stretchFigures adds the queries that read digests, and the details of sampled packets.
func stretchFigures(traffic synth.Options) []figure {
	scope := fmt.Sprintf("from=%s&to=%s", traffic.Start.Format(time.RFC3339), traffic.Start.Add(time.Minute).Format(time.RFC3339))
	t, seconds := count(anyTap, traffic), traffic.Duration.Seconds()
	lossless := traffic
	lossless.Loss = 0
	second := count(1, traffic)
	return slices.Concat(tapFigures(scope, anyTap, traffic), tapFigures("agent=tap1&"+scope, 0, traffic), tapFigures("agent=tap2&"+scope, 1, traffic), []figure{
		expecting("series?group=proto&"+scope, "total average packets_per_second", t.packets/seconds),
		expecting("series?group=proto&"+scope, "series name=tcp average packets_per_second", t.tcp/seconds),
		expecting("spreaders?"+scope, "hosts addr="+synth.Scanner.String()+" peers", float64(len(t.scanned))),
		expecting("top?group=vlan&agent=tap2&"+scope, "top name=101 packets", second.packets),
		expecting("paths?filter=tcp&"+scope, "hops to=tap2 lost", count(1, lossless).tcp-second.tcp),
		expecting("agents?"+scope, "agents agent=tap2 frames", second.frames),
		expecting("agents?"+scope, "agents agent=tap2 epochs", seconds/10),
	})
}

// exportFigures has no truth of bytes, since each protocol has its own idea of a packet's length.
func exportFigures(source string) []figure {
	t := count(anyTap, exportedFirst, exportedLast)
	top := t.topDestinations(1)[0]
	return []figure{
		expecting("summary?source="+source, "packets", t.packets),
		expecting("summary?filter=tcp&source="+source, "packets", t.tcp),
		expecting("top?group=dst&top=100&source="+source, "top dst="+top+" packets", t.byDestination[top]),
	}
}

// storedFigures are all that an archive records, with no answers yet.
func storedFigures() []figure {
	latest := count(anyTap, onlyRaw)
	sketches := "from=" + onlyRaw.Start.Format(time.RFC3339) + "&last=1m"
	return slices.Concat(
		tapFigures("", anyTap, onlyRolledUp, rawAndRolledUp, onlyRaw),
		stretchFigures(onlyRolledUp), stretchFigures(rawAndRolledUp), stretchFigures(onlyRaw),
		exportFigures("sflow"), exportFigures("netflow"),
		[]figure{expecting("summary?source=kmv&"+sketches, "flows", float64(len(latest.flows)))},
	)
}
