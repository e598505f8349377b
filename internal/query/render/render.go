// Package render prints results as aligned tables, CSV or JSON.
package render

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"
)

// Format is the value of --format.
type Format string

// The formats.
const (
	AsTable Format = "table"
	AsJSON  Format = "json"
	AsCSV   Format = "csv"
	// AsParquet is only for records, which the package export writes.
	AsParquet Format = "parquet"
)

// Set implements pflag.Value.
func (f *Format) Set(name string) error {
	switch Format(name) {
	case AsTable, AsJSON, AsCSV:
		*f = Format(name)
		return nil
	}
	return fmt.Errorf("unknown format %q: use table, json or csv", name)
}

func (f *Format) String() string { return string(*f) }

// Type implements pflag.Value.
func (*Format) Type() string { return "table|json|csv" }

// MediaType is the format's name in HTTP.
func (f *Format) MediaType() string {
	return map[Format]string{
		AsJSON: "application/json", AsCSV: "text/csv; charset=utf-8", AsTable: "text/plain; charset=utf-8", AsParquet: "application/vnd.apache.parquet",
	}[*f]
}

// Tabular is a result. Its JSON form is that of encoding/json.
type Tabular interface {
	Tables() []Table
}

// Write prints a result.
func Write(w io.Writer, format Format, result Tabular) error {
	switch format {
	case AsJSON:
		return json.NewEncoder(w).Encode(result)
	case AsCSV:
		return writeCSV(w, tablesFor(AsCSV, result))
	default:
		return writeText(w, tablesFor(AsTable, result))
	}
}

func tablesFor(format Format, result Tabular) []Table {
	return slices.DeleteFunc(result.Tables(), func(t Table) bool { return t.Only != "" && t.Only != format })
}

// Table is rows of cells under named columns.
type Table struct {
	Name    string
	Columns []string
	Rows    [][]Cell
	// Asides is how many of the last columns only explain the others to a reader. CSV leaves them out.
	Asides int
	// Late is how many columns before those CSV puts behind all tables' others, so that released ones keep their places.
	Late int
	// Shown, unless nil, names the columns that text has, in its order.
	Shown []string
	// Headings are what text calls some of its columns.
	Headings map[string]string
	// Only is the one format that has the table, if not both do.
	Only Format
	// Footer is a last line of text.
	Footer string
}

// Add appends a row.
func (t *Table) Add(cells ...Cell) { t.Rows = append(t.Rows, cells) }

type cellKind uint8

const (
	textCell cellKind = iota
	codeCell
	numberCell
	intervalCell
)

// Cell is one value of a table.
type Cell struct {
	kind             cellKind
	text             string
	value, low, high float64
	unknown          bool

	said  string               // what text has in its place
	write func(float64) string // its numbers there, unless Grouped does
}

// Said gives a cell other words in text.
func (c Cell) Said(words string) Cell {
	c.said = words
	return c
}

// Written gives a cell's numbers another form in text.
func (c Cell) Written(write func(float64) string) Cell {
	c.write = write
	return c
}

// Bare leaves a cell's bounds out of text, where those of another column show the same.
func (c Cell) Bare() Cell { return c.Said(c.write(c.value)) }

// NoData is a quantity of which nothing is known. CSV leaves it and its bounds empty.
func NoData() Cell { return Cell{kind: intervalCell, unknown: true} }

// Time is in UTC in CSV, and in text in the user's zone, which it names.
func Time(t time.Time) Cell {
	if t.IsZero() {
		return Text("")
	}
	return Text(t.UTC().Truncate(time.Millisecond).Format(time.RFC3339Nano)).Said(Local(t))
}

// Text is a cell that may hold anything a user typed.
func Text(text string) Cell { return Cell{text: text} }

// Code is a number that names something, such as a port.
func Code[T uint8 | uint16 | int](code T) Cell {
	return Cell{kind: codeCell, text: strconv.Itoa(int(code))}
}

// Percent is a signed change, given as a fraction.
func Percent(fraction float64) Cell {
	return Cell{kind: codeCell, text: fmt.Sprintf("%+.1f%%", 100*fraction)}
}

// Number is a quantity.
func Number[T uint64 | int | float64](value T) Cell {
	return Cell{kind: numberCell, value: float64(value)}
}

// Interval is a quantity with bounds.
func Interval(value, low, high float64) Cell {
	return Cell{kind: intervalCell, value: value, low: low, high: high}
}

func plain(value float64) string { return strconv.FormatFloat(value, 'f', -1, 64) }
