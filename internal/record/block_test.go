package record

import (
	"cmp"
	"errors"
	"math"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
)

// scramble sets every number, flag and string in a value, so that a field which the codec forgets shows.
func scramble(v reflect.Value, random *rand.Rand) {
	switch {
	case v.Type() == reflect.TypeFor[netip.Prefix]():
		v.Set(reflect.ValueOf(netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(random.Uint32())}), 8)))
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		scramble(v.Elem(), random)
	case v.Kind() == reflect.Struct:
		for _, field := range v.Fields() {
			scramble(field, random)
		}
	case v.Kind() == reflect.Slice || v.Kind() == reflect.Array:
		if v.Kind() == reflect.Slice {
			v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		}
		for i := range v.Len() {
			scramble(v.Index(i), random)
		}
	case v.CanInt():
		v.SetInt(random.Int64())
	case v.CanUint():
		v.SetUint(random.Uint64())
	case v.CanFloat():
		v.SetFloat(float64(1 + random.IntN(255)))
	case v.Kind() == reflect.Bool:
		v.SetBool(random.IntN(4) > 0)
	default:
		v.SetString(string(rune('a' + random.IntN(26))))
	}
}

// mixedTable has hosts of both families, some busy and some not, at both ends. Length numbers the records.
func mixedTable(records int) *Table {
	random := rand.New(rand.NewPCG(1, uint64(records)))
	t := &Table{Spans: make([]Span, 5), Routes: Routes{
		Taps: []string{"a", ""}, Hops: [][]report.Hop{nil, {{Tap: 1, VLAN: 4095, DSCP: 63, Described: true}, {}}},
	}}
	for i := range t.Spans {
		scramble(reflect.ValueOf(&t.Spans[i]).Elem(), random)
	}
	host := func() packet.Addr {
		n := int(math.Pow(60000, random.Float64()))
		if n%3 == 0 {
			return packet.Addr{0x20, 1, 0xd, 0xb8, 0, byte(n >> 8), 7: byte(n), 15: 1}
		}
		return netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}).As16()
	}
	for i := range records {
		var r Record
		scramble(reflect.ValueOf(&r).Elem(), random)
		r.Key.Src, r.Key.Dst, r.Length = host(), host(), uint32(i)
		r.Span, r.Route, r.Keeps = r.Span%5, r.Route%2, r.Keeps%4
		t.Records = append(t.Records, r)
	}
	return t
}

func decode(source Source, want Want) (*Table, error) {
	b, err := Open(source)
	if err != nil {
		return nil, err
	}
	t, spans := &Table{Routes: b.Routes, Spans: b.Spans}, make([]uint32, len(b.Spans))
	for i := range spans {
		spans[i] = uint32(i)
	}
	err = b.Read(source, want, spans, func(_ *Routes, page []Record) { t.Records = append(t.Records, page...) })
	slices.SortFunc(t.Records, func(a, b Record) int { return cmp.Compare(a.Length, b.Length) })
	return t, err
}

func extract(data []byte, want Want) (records []Record) {
	b, _ := Open(InMemory(data))
	excerpt, _ := b.Extract(InMemory(data), want)
	_ = excerpt.Read([]uint32{0, 1, 2, 3, 4}, func(_ *Routes, page []Record) { records = append(records, page...) })
	slices.SortFunc(records, func(a, b Record) int { return cmp.Compare(a.Length, b.Length) })
	return records
}

func TestABlockKeepsEveryField(t *testing.T) {
	for _, records := range []int{0, 1, 20, pageRows, 3*pageRows + 1} {
		want := mixedTable(records)
		got, err := decode(InMemory(Encode(want)), Want{})
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%d records come back changed: %v", records, err)
		}
	}
}

func TestRoundingHasNoBiasAndSparesExactCounts(t *testing.T) {
	const value, variance, exact = 1000.123456, 54321.5, 1<<52 + 1
	table := mixedTable(20_000)
	for i := range table.Records {
		table.Records[i].Packets = Amount{Value: value, Variance: variance, Above: 1001}
		table.Records[i].Bytes = Amount{Value: exact, Thinning: 7}
	}
	got, _ := decode(InMemory(Encode(table)), Want{})
	var values, variances float64
	for _, r := range got.Records {
		values += r.Packets.Value / value / 20_000
		variances += float64(r.Packets.Variance) / variance / 20_000
		if r.Bytes.Value != exact || r.Packets.Above < 1001 || r.Packets.Value == value {
			t.Fatalf("got %+v", r)
		}
	}
	if math.Abs(values-1) > 1e-6 || math.Abs(variances-1) > 1e-4 {
		t.Errorf("values are %v and variances %v of what they were", values, variances)
	}
	again, _ := decode(InMemory(Encode(got)), Want{})
	if !reflect.DeepEqual(again, got) {
		t.Error("a second encoding changes the records")
	}
}

func TestTheIndexFindsAHostAtEitherEnd(t *testing.T) {
	table := mixedTable(40 * pageRows)
	data := Encode(table)
	for text, mostRead := range map[string]float64{
		"10.0.0.1/32": 0.2, "10.0.9.197/32": 0.25, "10.0.3.0/24": 1, "::ffff:10.0.3.0/120": 1, "0.0.0.0/0": 1, "::/0": 1,
		"2001:db8:0:3::1/128": 0.3, "2001:db8:1:2::/64": 1, "2001:db8:2::/47": 1, "2001:db8:1:2::1/128": 0.6,
	} {
		prefix := netip.MustParsePrefix(text)
		has := func(a packet.Addr) bool { return prefix.Contains(a.IP()) || prefix.Contains(netip.AddrFrom16(a)) }
		for _, ends := range []End{Src, Dst, Src | Dst} {
			misses := func(r Record) bool { return (ends&Src == 0 || !has(r.Key.Src)) && (ends&Dst == 0 || !has(r.Key.Dst)) }
			read, wanted := 0, Want{Within: []netip.Prefix{prefix}, Ends: ends}
			if ends == Dst {
				wanted.Within = append(wanted.Within, netip.MustParsePrefix("192.0.2.1/32"))
			}
			got, err := decode(func(offset, length int) ([]byte, error) {
				read += length
				return InMemory(data)(offset, length)
			}, wanted)
			var want []Record
			for _, r := range table.Records {
				if !misses(r) {
					want = append(want, r)
				}
			}
			if !slices.Equal(extract(data, wanted), got.Records) {
				t.Errorf("%s at ends %d: an excerpt has other records", text, ends)
			}
			found := slices.DeleteFunc(got.Records, misses)
			if err != nil || len(want) == 0 || !slices.Equal(found, want) || float64(read) > mostRead*float64(len(data)) {
				t.Errorf("%s at ends %d: %d of %d records from %d of %d bytes; %v", text, ends, len(found), len(want), read, len(data), err)
			}
		}
	}
}

func TestDamageToABlockIsFound(t *testing.T) {
	data := Encode(mixedTable(3))
	for at := range data {
		flipped := slices.Clone(data)
		flipped[at] ^= 4
		for _, damaged := range [][]byte{flipped, data[:at]} {
			_, err := decode(InMemory(damaged), Want{})
			if !errors.Is(err, ErrDamaged) {
				t.Fatalf("damage at byte %d gives %v", at, err)
			}
		}
	}
}

// FuzzBlock also feeds the parsers behind the checksums.
func FuzzBlock(f *testing.F) {
	data := Encode(mixedTable(pageRows + 40))
	b, _ := Open(InMemory(data))
	head, _ := unpacker().DecodeAll(data[2*lengthSize:b.pages[0].offset-checksumSize], make([]byte, 0, 1<<16))
	f.Add(head)
	f.Add(Encode(mixedTable(3)))
	for _, page := range []extent{b.pages[1], b.index[1]} {
		content, _ := page.read(InMemory(data))
		f.Add(content)
	}
	s := new(sheet)
	f.Fuzz(func(t *testing.T, data []byte) {
		_, whole := decode(InMemory(data), Want{})
		_, head := parseHead(data, 0)
		records, page := s.readPage(data, &selection{spans: []uint32{0, 1, 2, 3, 4}, routes: 2})
		if slices.ContainsFunc(records, func(r Record) bool { return r.Span > 4 || r.Route > 1 }) {
			t.Error("a record refers to nothing")
		}
		index := s.markPages(data, 0, &places{[]placeRange{{0, math.MaxUint64}}, Src}, make([]bool, 2))
		for _, err := range []error{whole, head, page, index} {
			if err != nil && !errors.Is(err, ErrDamaged) {
				t.Error(err)
			}
		}
	})
}
