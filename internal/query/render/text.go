package render

import (
	"io"
	"strconv"
	"strings"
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
		table.writeAligned(&out)
	}
	_, err := io.WriteString(w, out.String())
	return err
}

// textColumn is a heading and the cells under it.
type textColumn struct {
	lines []string
	right bool
}

// columns gives a column that has intervals a second one for them.
func (t Table) columns() []textColumn {
	var columns []textColumn
	for i, name := range t.Columns {
		values, bounds := textColumn{lines: []string{strings.ToUpper(name)}}, textColumn{lines: []string{"95%"}}
		bounded := false
		for _, row := range t.Rows {
			cell, interval := row[i], ""
			text := Printable(cell.text)
			if cell.kind >= numberCell {
				text = Grouped(cell.value)
			}
			if cell.low != cell.high {
				interval, bounded = Grouped(cell.low)+" to "+Grouped(cell.high), true
			}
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
