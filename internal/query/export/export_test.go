package export_test

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/export"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/internal/traffic"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var errStore = errors.New("the store does not answer")

func plain(value float64) string { return strconv.FormatFloat(value, 'f', -1, 64) }

func randomAnswer(rows int) query.Records {
	r := rand.New(rand.NewPCG(1, uint64(rows)))
	answer := query.Records{Records: []sum.Row{}}
	answer.Notes = []string{`a "note", with <marks>`}
	answer.Unseen = new(7.0)
	for i := range rows {
		var row sum.Row
		row.Start = time.UnixMilli(1_800_000_000_000 + 250*int64(i)).UTC()
		row.Seconds = 0.25
		row.FlowKey = traffic.FlowKey{Src: fmt.Sprintf("2001:db8::%x", 1+r.IntN(999)), Proto: uint8(r.Uint32()), SrcPort: uint16(r.Uint32()), DstPort: 65535}
		if i%2 == 0 {
			row.Dst = "192.0.2.1"
		}
		row.Packets = interval.Estimate{Value: 1 + 100*r.Float64(), Low: 1, High: 300}
		row.Bytes = interval.Exactly(float64(r.Int64N(1 << 53)))
		answer.Records = append(answer.Records, row)
	}
	return answer
}

// listingOf ends with the error, which may be nil.
func listingOf(answer query.Records, end error) query.Listing {
	return func(visit func(*sum.Row) error) (sum.Listed, error) {
		for _, row := range answer.Records {
			err := visit(&row)
			if err != nil {
				return sum.Listed{}, err
			}
		}
		return answer.Listed, end
	}
}

func written(format render.Format, list query.Listing) []byte {
	var out bytes.Buffer
	testbed.Must(export.Write(&out, format, list))
	return out.Bytes()
}

func checkFormats(t *testing.T, answer query.Records) {
	var asOthers bytes.Buffer
	testbed.Check(render.Write(&asOthers, render.AsCSV, answer))
	want := testbed.Must(csv.NewReader(&asOthers).ReadAll())

	asJSON := written(render.AsJSON, listingOf(answer, nil))
	var decoded query.Records
	testbed.Check(json.Unmarshal(asJSON, &decoded))
	if !reflect.DeepEqual(decoded, answer) {
		t.Errorf("the JSON is %.1000s", asJSON)
	}
	for _, served := range [][]byte{asJSON, testbed.Must(json.Marshal(answer))} {
		if !bytes.Equal(written(render.AsJSON, export.ReadJSON(bytes.NewReader(served))), asJSON) {
			t.Errorf("a client changes %.1000s", served)
		}
	}

	fromCSV := testbed.Must(csv.NewReader(bytes.NewReader(written(render.AsCSV, listingOf(answer, nil)))).ReadAll())
	fromParquet, metadata := readParquet(written(render.AsParquet, listingOf(answer, nil)))
	if len(answer.Records) == 0 {
		want = [][]string{fromCSV[0]}
		fromParquet[0] = fromCSV[0]
	}
	for name, got := range map[string][][]string{"CSV": fromCSV, "Parquet": fromParquet} {
		if !slices.EqualFunc(got, want, slices.Equal) {
			t.Errorf("%s has %d lines from %q, want %d from %q", name, len(got), got[:min(2, len(got))], len(want), want[:min(2, len(want))])
		}
	}
	if metadata != string(testbed.Must(json.Marshal(answer.Listed))) {
		t.Errorf("the footer has %s", metadata)
	}
}

func TestEveryFormatKeepsEveryDigit(t *testing.T) {
	for _, rows := range []int{0, 1, 2500} {
		checkFormats(t, randomAnswer(rows))
	}
}

func TestParquetOfSeveralRowGroups(t *testing.T) {
	testbed.Long(t)
	checkFormats(t, randomAnswer(130_000))
}

func TestABrokenListIsSeenToBeBroken(t *testing.T) {
	for _, format := range []render.Format{render.AsCSV, render.AsJSON, render.AsParquet} {
		var out bytes.Buffer
		_, err := export.Write(&out, format, listingOf(randomAnswer(3), errStore))
		if !errors.Is(err, errStore) || errors.As(err, new(*export.BrokenError)) || out.Len() > 0 {
			t.Errorf("%s that fails at once gives %v after %q", format, err, &out)
		}
	}
	broken := func(format render.Format, rows int) []byte {
		var out bytes.Buffer
		_, err := export.Write(&out, format, listingOf(randomAnswer(rows), errStore))
		if !errors.As(err, new(*export.BrokenError)) {
			t.Errorf("%s gives %v", format, err)
		}
		return out.Bytes()
	}
	_, err := csv.NewReader(bytes.NewReader(broken(render.AsCSV, 2000))).ReadAll()
	if err == nil {
		t.Error("the CSV reads as whole")
	}
	if bytes.HasSuffix(broken(render.AsParquet, 125_000), []byte("PAR1")) {
		t.Error("the Parquet has its footer")
	}
	asJSON := broken(render.AsJSON, 2000)
	_, err = export.Write(io.Discard, render.AsCSV, export.ReadJSON(bytes.NewReader(asJSON)))
	if json.Valid(asJSON) || err == nil || !strings.Contains(err.Error(), "after 2,000 records, and is incomplete: "+errStore.Error()) {
		t.Errorf("a client says %v", err)
	}
}

func TestAnAnswerThatIsCutAnywhereIsRefused(t *testing.T) {
	whole := bytes.TrimSpace(written(render.AsJSON, listingOf(randomAnswer(2), nil)))
	for length := range whole {
		_, err := export.ReadJSON(bytes.NewReader(whole[:length]))(func(*sum.Row) error { return nil })
		if err == nil {
			t.Errorf("%s passes for a whole list", whole[:length])
		}
	}
}

func FuzzReadJSON(f *testing.F) {
	f.Add(written(render.AsJSON, listingOf(randomAnswer(2), nil)))
	f.Add([]byte(`{"records":[{"src":"fe80::1%=a,\"b"}],"notes":[]}`))
	f.Add([]byte(`{"records":[{"error":"gone"}`))
	f.Fuzz(func(t *testing.T, served []byte) {
		var out bytes.Buffer
		_, err := export.Write(&out, render.AsCSV, export.ReadJSON(bytes.NewReader(served)))
		if err != nil {
			return
		}
		_, err = csv.NewReader(&out).ReadAll()
		if err != nil {
			t.Errorf("%q makes a CSV with %v", served, err)
		}
	})
}
