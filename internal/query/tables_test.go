package query_test

import (
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
	"github.com/sketchtap/sketchtap/internal/estimate/reconcile"
	"github.com/sketchtap/sketchtap/internal/estimate/sum"
	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/render"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func written(format render.Format, answer render.Tabular) string {
	var out strings.Builder
	testbed.Check(render.Write(&out, format, answer))
	return out.String()
}

func TestNoDataIsWrittenAsNoNumber(t *testing.T) {
	empty := fixed{reconcile.NewView(report.New(report.DefaultProfile()))}
	for _, question := range []string{
		"summary", "top", "series", "flow?src=::a&dst=::b&proto=tcp&sport=7&dport=7", "prefixes", "spreaders", "victims", "sizes", "entropy", "changes", "paths", "timeline",
	} {
		answer := testbed.Must(try(empty, question))
		if json := written(render.AsJSON, answer); !strings.Contains(json, `"no_data":true`) || strings.Contains(json, `"unseen_packets":0`) {
			t.Errorf("%s gives %s", question, json)
		}
		text, table := written(render.AsTable, answer), written(render.AsCSV, answer)
		if !strings.Contains(text, "no data") || strings.Contains(text+table, "0") {
			t.Errorf("%s gives\n%s\nand\n%s", question, text, table)
		}
	}
}

func TestChangesAreWrittenAsRates(t *testing.T) {
	// Before is over 100 s, and after over 50 s.
	row := sum.Change{
		Before: interval.Exactly(100_000), After: interval.Exactly(75_000), Change: interval.Exactly(25_000),
		BeforePerSecond: interval.Exactly(1000), AfterPerSecond: interval.Exactly(1500), ChangePerSecond: interval.Exactly(500),
	}
	row.Src, row.Name = "192.0.2.1", "192.0.2.1"
	answer := query.Changes{Group: "src", By: "bytes", Changes: []sum.Change{row}}
	answer.From, answer.Source = time.Unix(100, 0), "exact"

	const wantText = "" +
		"SRC        BIT/S BEFORE  AFTER  CHANGE  PERCENT  SOURCE\n" +
		"192.0.2.1         8.00k  12.0k   4.00k   +50.0%  exact\n"
	if text := written(render.AsTable, answer); !strings.HasPrefix(text, wantText) {
		t.Errorf("the text is\n%s", text)
	}
	const released = "src,before,before_low,before_high,after,after_low,after_high,change,change_low,change_high,source,name,label,"
	table := written(render.AsCSV, answer)
	if !strings.HasPrefix(table, released+"before_per_second,") || !strings.HasSuffix(table, ",1000,1000,1000,1500,1500,1500,500,500,500\n") {
		t.Errorf("the CSV is\n%s", table)
	}
}
