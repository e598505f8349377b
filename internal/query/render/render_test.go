package render

import (
	"strings"
	"testing"
)

type fixed []Table

func (f fixed) Tables() []Table { return f }

func TestUsersTextStaysText(t *testing.T) {
	table := Table{Columns: []string{"agent", "packets"}}
	table.Add(Text("=cmd(),\"x\""), Interval(1234567, 1200000, 1300000))
	table.Add(Text("\x1b[2J"), Interval(5, 5, 5))
	for format, want := range map[Format]string{
		AsCSV: "agent,packets,packets_low,packets_high\n\"'=cmd(),\"\"x\"\"\",1234567,1200000,1300000\n\x1b[2J,5,5,5\n",
		AsTable: "AGENT         PACKETS  95%\n" +
			"=cmd(),\"x\"  1,234,567  1,200,000 to 1,300,000\n" +
			"\"\\x1b[2J\"           5\n",
	} {
		var out strings.Builder
		if err := Write(&out, format, fixed{table}); err != nil || out.String() != want {
			t.Errorf("%s: got %v and\n%s", format, err, out.String())
		}
	}
}

func TestGrouped(t *testing.T) {
	for value, want := range map[float64]string{0: "0", 999: "999", -123456: "-123,456", 1234.5678: "1,234.5678"} {
		if got := Grouped(value); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
