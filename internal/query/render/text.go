package render

import (
	"cmp"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

func writeText(w io.Writer, tables []Table) error {
	var out strings.Builder
	for i, table := range tables {
		if i > 0 {
			out.WriteString("\n")
		}
		if len(tables) > 1 {
			out.WriteString(table.Name + "\n")
		}
		if table.writeAligned(&out); table.Footer != "" {
			out.WriteString("\n" + table.Footer + "\n")
		}
	}
	_, err := io.WriteString(w, out.String())
	return err
}

// textColumn is a heading and the cells under it.
type textColumn struct {
	lines []string
	right bool
}

var headings = map[string]string{"bits_per_second": "BIT/S", "packets_per_second": "PACKETS/S"}

func (c Cell) words() (text, interval string) {
	if c.unknown {
		return "no data", ""
	}
	if c.said != "" || c.kind < numberCell {
		return Printable(cmp.Or(c.said, c.text)), ""
	}
	if c.write == nil {
		c.write = Grouped
	}
	if c.low != c.high {
		interval = c.write(c.low) + " to " + c.write(c.high)
	}
	return c.write(c.value), interval
}

// columns gives a column that has intervals a second one for them.
func (t Table) columns() []textColumn {
	var columns []textColumn
	if t.Shown == nil {
		t.Shown = t.Columns
	}
	for _, name := range t.Shown {
		heading := cmp.Or(t.Headings[name], headings[name], strings.ToUpper(name))
		values, bounds := textColumn{lines: []string{heading}}, textColumn{lines: []string{"95%"}}
		i, bounded := slices.Index(t.Columns, name), false
		for _, row := range t.Rows {
			cell := row[i]
			text, interval := cell.words()
			bounded = bounded || interval != ""
			values.right = values.right || cell.kind != textCell
			values.lines, bounds.lines = append(values.lines, text), append(bounds.lines, interval)
		}
		if columns = append(columns, values); bounded {
			columns = append(columns, bounds)
		}
	}
	return columns
}

func (t Table) writeAligned(out *strings.Builder) {
	lines := make([]string, len(t.Rows)+1)
	for _, column := range t.columns() {
		width := 0
		for _, text := range column.lines {
			width = max(width, utf8.RuneCountInString(text))
		}
		for i, text := range column.lines {
			if padding := strings.Repeat(" ", width-utf8.RuneCountInString(text)); column.right {
				lines[i] += padding + text + "  "
			} else {
				lines[i] += text + padding + "  "
			}
		}
	}
	for _, line := range lines {
		out.WriteString(strings.TrimRight(line, " ") + "\n")
	}
}

// Printable quotes text that could steer a terminal.
func Printable(text string) string {
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(c rune) bool { return !unicode.IsPrint(c) }) {
		return strconv.Quote(text)
	}
	return text
}

// Grouped writes a number with commas between its thousands.
func Grouped(value float64) string {
	text := plain(value)
	end := strings.IndexByte(text+".", '.')
	for at := end - 3; at > 0 && text[at-1] != '-'; at -= 3 {
		text = text[:at] + "," + text[at:]
	}
	return text
}

// Compact writes three digits and a prefix, such as 1.25M.
func Compact(value float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(value, 'e', 2, 64), 64) // it has just been written
	power := min(5, max(0, math.Floor(math.Log10(math.Abs(rounded)*1.0001)/3)))
	if rounded /= math.Pow(1000, power); math.Abs(rounded) < 1 {
		return strconv.FormatFloat(rounded, 'g', 2, 64)
	}
	return strconv.FormatFloat(rounded, 'f', max(0, 2-int(math.Log10(math.Abs(rounded)*1.0001))), 64) + []string{"", "k", "M", "G", "T", "P"}[int(power)]
}

// Share writes a fraction in percent.
func Share(fraction float64) string { return strconv.FormatFloat(100*fraction, 'f', 1, 64) + "%" }

// Local writes a time in the user's zone, and names that.
func Local(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05.999 MST") }
