package usage

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"testing"

	"pgregory.net/rapid"

	"github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var accounts = testbed.Accounts("10.0.0.0/24", "2001:db8::/48")

func host(text string) Host { return HostOf(netip.MustParsePrefix(text)) }

// tableOf has one tap, and so many packets of 100 bytes to each of some hosts.
func tableOf(tap string, packets map[Host]uint64) *Table {
	t := &Table{Start: 10, End: 20, Taps: []Tap{{Name: tap, Agent: tap, List: accounts, Measured: Times{{10, 20}}}}}
	var rows []Row
	for h, count := range packets {
		rows = append(rows, Row{Host: h, Amounts: Exactly(report.Count{Packets: count, Bytes: 100 * count})})
	}
	rows = Sorted(rows)
	t.SetRows(report.In, rows, rows)
	return t
}

func example() *Table {
	a := tableOf("a", map[Host]uint64{host("10.0.0.1/32"): 5, host("10.0.0.9/32"): 1 << 40, host("2001:db8:0:1::/64"): 7, host("2001:db8:0:2::/64"): 1})
	return a.Plus(tableOf("b", map[Host]uint64{host("10.0.0.1/32"): 6, host("2001:db8:0:2::/64"): 2, RestOf(accounts[1].Prefix): 30}))
}

func packetsOf(rows []Row) map[string][2]float64 {
	found := map[string][2]float64{}
	for _, row := range rows {
		found[row.Prefix().String()] = [2]float64{row.Packets.Value, float64(row.Packets.Above)}
	}
	return found
}

func TestAHostThatATableLacksMayBeInItsRest(t *testing.T) {
	want := map[string][2]float64{"10.0.0.1/32": {11}, "10.0.0.9/32": {1 << 40}, "2001:db8::/48": {30}, "2001:db8:0:1::/64": {7, 30}, "2001:db8:0:2::/64": {3}}
	if got := packetsOf(example().Hosts[report.In]); !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	want = map[string][2]float64{"10.0.0.1/32": {6}, "2001:db8::/48": {30}, "2001:db8:0:2::/64": {2}}
	if got := packetsOf(example().OfAgent("b").Hosts[report.In]); !reflect.DeepEqual(got, want) {
		t.Errorf("b has %v, want %v", got, want)
	}
}

func TestALateTapMayHaveSeenTheSamePackets(t *testing.T) {
	early := tableOf("a", map[Host]uint64{host("10.0.0.1/32"): 5})
	sum := early.PlusLate(tableOf("b", map[Host]uint64{host("10.0.0.1/32"): 4, host("10.0.0.2/32"): 3}))
	want := map[string][2]float64{"10.0.0.1/32": {5, 4}, "10.0.0.2/32": {3}}
	if got := packetsOf(sum.Hosts[report.In]); !reflect.DeepEqual(got, want) || len(sum.Notes) != 1 {
		t.Errorf("got %v with the notes %q, want %v", got, sum.Notes, want)
	}
}

func TestTrimmingKeepsTheLargestAndTheTotal(t *testing.T) {
	table := example()
	table.trim(report.In, 3)
	want := map[string][2]float64{"10.0.0.0/24": {11}, "10.0.0.9/32": {1 << 40}, "2001:db8::/48": {40, 30}}
	if got := packetsOf(table.Hosts[report.In]); !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestATableSurvivesEncodingAndDamageShows(t *testing.T) {
	data, decoded := example().Encode(), new(Table)
	testbed.Check(decoded.Decode(data))
	if fmt.Sprint(decoded) != fmt.Sprint(example()) {
		t.Errorf("got %+v, want %+v", decoded, example())
	}
	data[len(data)/2]++
	if err := decoded.Decode(data); !errors.Is(err, record.ErrDamaged) {
		t.Errorf("a changed byte gives %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	data := example().Encode()
	f.Add(data[:len(data)-4])
	f.Fuzz(func(t *testing.T, data []byte) {
		table := new(Table)
		if table.parse(data) != nil || table.unpack() != nil {
			return
		}
		table.Plus(example()).OfAgent("a")
		if err := new(Table).Decode(table.Encode()); err != nil {
			t.Fatalf("it does not survive a second trip: %v", err)
		}
	})
}

func TestTimesAreSetsOfMoments(t *testing.T) {
	timesOf := func(moments uint16) (times Times) {
		for at := range int64(16) {
			if moments>>at&1 != 0 {
				times = times.Extended(Period{at, at + 1})
			}
		}
		return times
	}
	rapid.Check(t, func(t *rapid.T) {
		a, b := rapid.Uint16().Draw(t, "a"), rapid.Uint16().Draw(t, "b")
		for name, pair := range map[string][2]Times{
			"plus": {timesOf(a).Plus(timesOf(b)), timesOf(a | b)}, "minus": {timesOf(a).Minus(timesOf(b)), timesOf(a &^ b)}, "within": {timesOf(a).Within(timesOf(b)), timesOf(a & b)},
		} {
			if len(pair[0])+len(pair[1]) > 0 && !reflect.DeepEqual(pair[0], pair[1]) {
				t.Fatalf("%s gives %v, want %v", name, pair[0], pair[1])
			}
		}
	})
}
