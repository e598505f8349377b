package filter_test

import (
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query/filter"
	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

const oddName = `a "b" \ (or) ü`

// four has records of 1, 2, 4 and 8 packets, so a sum tells which of them a filter picks.
func four() *sum.Traffic {
	d := &record.Table{Spans: []record.Span{{End: 1e9, Until: 1e9, Packets: record.Amount{Value: 15}}}}
	router := record.NewRouter(&d.Routes)
	key := func(src, dst string, proto uint8, sport, dport uint16) packet.Key {
		return packet.Key{Src: netip.MustParseAddr(src).As16(), Dst: netip.MustParseAddr(dst).As16(), Proto: proto, SrcPort: sport, DstPort: dport}
	}
	edge, core := report.Hop{Tap: router.Tap("edge packet:eth0"), VLAN: 7, Described: true}, report.Hop{Tap: router.Tap(oddName), DSCP: 46, Described: true}
	traits := []record.Traits{
		{Key: key("192.0.2.1", "198.51.100.1", 6, 40000, 443), Flags: 0x02, HasFlags: true, Length: 60, Route: router.Route(edge)},
		{Key: key("198.51.100.1", "192.0.2.1", 6, 443, 40000), Flags: 0x12, HasFlags: true, Length: 64, Route: router.Route(edge, core)},
		{Key: key("2001:db8::1", "2001:db8:1::1", 17, 53, 5353), Length: 1400, Route: router.Route(core)},
		{Key: key("203.0.113.9", "10.0.0.1", 6, 1, 2), Route: router.Route(report.Hop{Tap: router.Tap("switch")})},
	}
	for i := range traits {
		d.Records = append(d.Records, record.Record{Traits: traits[i], Packets: record.Amount{Value: float64(int(1) << i)}, Bytes: record.Amount{Value: 100}})
	}
	return &sum.Traffic{Records: func(record.Want) (*record.Set, error) { return record.SetOf(packet.FiveTuple, d), nil }}
}

func plot(t *testing.T, text, group string) sum.Series {
	t.Helper()
	x, mistake := filter.Parse(text)
	if mistake != nil {
		t.Fatalf("%s: %v", text, mistake)
	}
	ours := netip.MustParsePrefix("192.0.2.0/24").Contains
	series, err := four().Series(traffic.Selection{Top: 10, By: "packets", Group: group, Filter: traffic.Filter{Expression: x, Directory: traffic.Directory{
		Names:   traffic.NewNames(map[netip.Prefix][]traffic.Assignment{netip.MustParsePrefix("192.0.2.0/24"): {{Name: oddName, Period: traffic.Always}}}),
		AS:      func(a netip.Addr) (uint32, string) { return map[bool]uint32{true: 64496}[ours(a)], "" },
		Country: func(a netip.Addr) string { return map[bool]string{true: "NL"}[ours(a)] },
		Own:     []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("2001:db8::/32")},
	}.Indexed()}}, 1)
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return series
}

func TestOurOwnWords(t *testing.T) {
	for text, want := range map[string][2]float64{ // picked, and unknown
		"":                                   {15, 0},
		"flags syn":                          {3, 8},
		"flags = syn":                        {1, 8},
		"FLAGS SYN+ACK":                      {2, 8},
		"flags syn and not flags ack":        {1, 8},
		"flags != syn":                       {6, 8},
		"udp or flags rst":                   {4, 8},
		"flags syn and port https":           {3, 0},
		"length 60-64":                       {3, 8},
		"len>1000":                           {4, 8},
		"length < 0":                         {0, 8},
		"dscp ef":                            {6, 8},
		"vlan":                               {3, 8},
		"not vlan 7":                         {4, 8},
		"tap edge":                           {3, 0},
		"tap edg":                            {0, 0},
		"tap 'edge packet:eth0' && !udp":     {3, 0},
		"tap edge and not '" + oddName + "'": {1, 0},
		"src as AS64496":                     {1, 0},
		"dst country nl":                     {2, 0},
		"name '" + oddName + "'":             {3, 0},
		"dst port (443 or 5353)":             {5, 0},
		"direction in":                       {2, 0},
		"Direction OUT":                      {1, 0},
		"direction internal or transit":      {12, 0},
		"not direction (in or out)":          {12, 0},
		"inbound or outbound":                {3, 0},
		"direction outbound and tcp":         {1, 0},
		"2001:db8::/48":                      {4, 0},
	} {
		if got := plot(t, text, "proto").Total.PacketsPerSecond[0]; got.Value != want[0] || got.High != want[0]+want[1] {
			t.Errorf("%s gives %+v, want %v", text, got, want)
		}
	}
}

func TestEachRowsFilterPicksThatRow(t *testing.T) {
	for _, first := range traffic.Dimensions {
		for _, group := range []string{first, first + ",tap"} {
			for _, line := range plot(t, "", strings.Replace(group, "tap,tap", "tap,dscp", 1)).Series {
				if line.Filter == "" {
					if !strings.Contains(line.Name, "unknown") {
						t.Errorf("%s: %q has no filter", group, line.Name)
					}
				} else if got, want := plot(t, line.Filter, "proto").Total.PacketsPerSecond[0].Value, line.PacketsPerSecond[0].Value; got < want || group == first && got != want {
					t.Errorf("%s: %s picks %v packets, and its row has %v", group, line.Filter, got, want)
				}
			}
		}
	}
}

func TestAMistakeIsPointedAt(t *testing.T) {
	for marked, cause := range map[string]string{
		"port ^70000":                "a port",
		"tcp and^":                   "the end",
		"tcp and ^prot 53":           `"prot" is not`,
		"^(tcp or udp":               "not closed",
		"tcp^)":                      "closes none",
		"port 53 ^port 80":           `"and" or "or"`,
		"name 'ü' and host ^example": "an IP address",
		"src ^vlan 3":                "no src or dst",
		"tap ^'edge":                 "no end",
		"flags ^syn+axk":             "TCP flags",
		"^tcp[12] & 2 != 0":          "flags syn",
		"direction ^up":              "in, out, internal or transit",
		"src ^direction in":          "no src or dst",
		"country ^Netherlands":       "code",
		strings.Repeat("(", filter.MaxDepth) + "^(tcp":    "deep",
		strings.Repeat("not ", filter.MaxDepth) + "^!tcp": "deep",
		strings.Repeat(" ", filter.MaxLength) + "^x":      "at most 4096",
	} {
		before, after, _ := strings.Cut(marked, "^")
		if _, err := filter.Parse(before + after); err == nil || err.Column != 1+utf8.RuneCountInString(before) || !strings.Contains(err.Problem, cause) {
			t.Errorf("%.60s gives %v, want %s", marked, err, cause)
		}
	}
	if _, err := filter.Parse("udp and\tport x"); err.Pointer() != "  udp and port x\n               ^\n" {
		t.Errorf("the pointer is\n%s", err.Pointer())
	}
}

func depthOf(x *traffic.Expression) (depth int) {
	for _, operand := range x.Operands {
		depth = max(depth, depthOf(operand))
	}
	return depth + 1
}

func FuzzFilter(f *testing.F) {
	f.Add("dst net 192.0.2.0/24 and tcp and flags syn and not port 443")
	f.Add(`!(src or dst port (53 || 80-90)) && tap "a\"b" or len >= 3 or net 10 mask 255.0.0.0 or as 1 or country 'nl'`)
	f.Add("direction (in or transit) and not outbound")
	f.Fuzz(func(t *testing.T, text string) {
		x, err := filter.Parse(text)
		switch again, _ := filter.Parse(text + " "); {
		case err != nil && (x != nil || err.Column < 1 || err.Column > 1+utf8.RuneCountInString(text) || strings.Count(err.Pointer(), "\n") != 2):
			t.Fatalf("%v\n%s", err, err.Pointer())
		case x == nil || len(text) > filter.MaxLength-len("not ()"):
		case !reflect.DeepEqual(x, again) || depthOf(x) > len(text):
			t.Fatal("a space changes it, or it is deeper than it is long")
		case filter.Resembles("not (" + text + ")"): // else it is too deep now
			picked, rest := plot(t, text, "flow").Total.PacketsPerSecond[0], plot(t, "not ("+text+")", "flow").Total.PacketsPerSecond[0]
			if picked.Value+rest.High != 15 {
				t.Fatalf("it picks %+v, and its opposite %+v", picked, rest)
			}
		}
	})
}
