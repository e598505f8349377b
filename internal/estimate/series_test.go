package estimate_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// namesOf are the rows that a packet belongs in, worked out apart from the code under test.
func namesOf(p *sent, group string, sights []sight) (names []string) {
	if first, second, two := strings.Cut(group, ","); two {
		for _, name := range namesOf(p, second, sights) {
			names = append(names, namesOf(p, first, sights)[0]+", "+name)
		}
		return names
	}
	for i, s := range sights {
		if group == "tap" && (s.passes == nil || s.passes(p)) {
			names = append(names, fmt.Sprint("tap", i+1))
		}
	}
	switch group {
	case "src":
		return []string{p.key.Src.IP().String()}
	case "dst-net":
		return []string{netip.PrefixFrom(p.key.Dst.IP(), map[bool]int{false: 24, true: 48}[isIPv6(&p.key)]).Masked().String()}
	case "src-as":
		return []string{fmt.Sprint("AS", 1+int(p.key.Src[15]%7))}
	case "flags":
		return []string{map[[2]byte]string{{tcp, 0x02}: "SYN", {tcp, 0x10}: "ACK", {udp, 0x10}: "not TCP"}[[2]byte{p.key.Proto, p.flags()}]}
	case "length":
		return []string{fmt.Sprint(headerLength(&p.key) + p.payload)}
	case "dscp":
		return []string{fmt.Sprint(p.dscp())}
	}
	return names
}

// foldAlike takes a flow's packets of one length and epoch for segments of one, which is quicker to add up.
func foldAlike(packets []sent) (alike []sent) {
	places := map[[3]uint64]int{}
	for _, p := range packets {
		name := [3]uint64{p.flow, uint64(p.payload), uint64(p.at / epoch)}
		if i, known := places[name]; known {
			alike[i].segments += p.segments
		} else {
			places[name], alike = len(alike), append(alike, p)
		}
	}
	return alike
}

// checkGroup holds a series of single epochs, and the top list, to the packets that were sent.
func (s score) checkGroup(alike []sent, v *sum.Traffic, sights []sight, group string, onlyLong bool) {
	r := selection(group, []string{"packets", "bytes"}[len(alike)%2], 4)
	r.Filter.Directory.AS = func(a netip.Addr) (uint32, string) { return 1 + uint32(a.As16()[15]%7), "" }
	if onlyLong {
		r.Filter.Expression = &traffic.Expression{Test: traffic.HasLength, Low: 400, High: 2000}
	}
	series := testbed.Must(v.Series(r, 120))
	type cell struct {
		name string
		step int // -1 for all
	}
	exact := map[cell]amount{}
	for i := range alike {
		p := &alike[i]
		length, names := headerLength(&p.key)+p.payload, namesOf(p, group, sights)
		if !slices.ContainsFunc(series.Series, func(l sum.Line) bool { return slices.Contains(names, l.Name) }) {
			names = append(names, "other")
		}
		for _, name := range append(names, "total") {
			for _, c := range []cell{{name, int(p.at / epoch)}, {name, -1}} {
				if !onlyLong || length >= 400 {
					exact[c] = amount{exact[c].packets + float64(p.segments), exact[c].bytes + float64(p.segments*length)}
				}
			}
		}
	}
	check := func(kind string, packets, bits interval.Estimate, seconds float64, want amount) {
		const rounding = 1e-3
		for unit, e := range map[string]interval.Estimate{"packets": packets, "bits": bits} {
			e.Low, e.High = e.Low*(1-rounding), e.High*(1+rounding)
			s.check(unit+" of "+kind, e, map[string]float64{"packets": want.packets, "bits": 8 * want.bytes}[unit]/seconds)
		}
	}
	isUnknown := func(l sum.Line) bool { return strings.Contains(l.Name, "unknown") }
	for row, line := range append([]sum.Line{series.Total, series.Other}, series.Series...) {
		if isUnknown(line) || row == 1 && slices.ContainsFunc(series.Series, isUnknown) { // no packet was sent as that
			continue
		}
		kind := []string{"the total", "the others", group}[min(row, 2)]
		for i, at := range series.Steps {
			if want := exact[cell{line.Name, i}]; want.packets > 0 || line.PacketsPerSecond[i].Value > 0 { // else it holds trivially
				check("steps of "+kind, line.PacketsPerSecond[i], line.BitsPerSecond[i], at.Seconds, want)
			}
		}
		check("averages of "+kind, line.Average.PacketsPerSecond, line.Average.BitsPerSecond, series.Seconds, exact[cell{line.Name, -1}])
	}
	for _, row := range testbed.Must(v.Top(r)).Top {
		if !strings.Contains(row.Name, "unknown") {
			check("top "+group, row.PacketsPerSecond, row.BitsPerSecond, series.Seconds, exact[cell{row.Name, -1}])
		}
	}
}

func TestSeriesAndGroupsHoldOverThreeTaps(t *testing.T) {
	t.Parallel()
	for name, w := range map[string]*world{
		"ordinary": newWorld("ECMP by flow", 100, 2048, map[string]int{"heavy tails": 12000, "equal flows": 4000, "swarm": 3000}),
		"thin":     newWorld("three in a row", 1000, 256, map[string]int{"heavy tails": 9000, "bulk": 6000, "swarm": 3000}),
		"rivals":   newWorld("three in a row", 1000, 1024, map[string]int{"equal flows": 20000}),
		"repeats":  newWorld("ECMP by flow", 30, 1024, map[string]int{"heavy tails": 9000, "flood": 5000, "QUIC": 4000}),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			whole, thin, noted := score{}, score{}, false
			for seed := range uint64(*trials) {
				o := w.run(seed)
				v := o.traffic(0, w.epochs)
				noted = noted || namesACause(v)
				s := whole
				if seed%3 == 0 {
					s, v = thin, thinned(v, 3)
				}
				alike := foldAlike(o.sent)
				for i, group := range []string{"src", "dst-net", "src-as", "flags", "length", "dscp", "tap", "flags,tap"} {
					s.checkGroup(alike, v, layouts[w.layout], group, (int(seed)+i)%4 == 0)
				}
			}
			whole.judge(t, inAnyMixture(noted))
			thin.judge(t, inAnyMixture(true)) // such answers say that they are thinned
		})
	}
}

// thinned keeps one record in so many, as the store does with old ones.
func thinned(t *sum.Traffic, every int) *sum.Traffic {
	thin, sets := *t, map[record.Kind]*record.Set{}
	thin.Records = func(want record.Want) (*record.Set, error) {
		if sets[want.Kind] == nil {
			set := testbed.Must(t.Records(want))
			all := &record.Table{Spans: set.Spans}
			router := record.NewRouter(&all.Routes)
			for _, part := range set.Parts {
				testbed.Check(part(func(routes *record.Routes, page []record.Record) {
					numbers := router.Adopt(routes)
					for _, r := range page {
						r.Route = numbers[r.Route]
						all.Records = append(all.Records, r)
					}
				}))
			}
			sets[want.Kind] = record.SetOf(set.Key, record.Thin(all, len(all.Records)/every, len(all.Spans)))
			sets[want.Kind].Thinned = true
		}
		return sets[want.Kind], nil
	}
	return &thin
}
