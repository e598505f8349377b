// Package render prints results as aligned tables, CSV or JSON.
package render

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
)

// Format is the value of --format.
type Format string

// The formats.
const (
	AsTable Format = "table"
	AsJSON  Format = "json"
	AsCSV   Format = "csv"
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
	return map[Format]string{AsJSON: "application/json", AsCSV: "text/csv; charset=utf-8", AsTable: "text/plain; charset=utf-8"}[*f]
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
		return writeCSV(w, result.Tables())
	default:
		return writeText(w, result.Tables())
	}
}

// Table is rows of cells under named columns.
type Table struct {
	Name    string
	Columns []string
	Rows    [][]Cell
	// Asides is how many of the last columns only explain the others to a reader. CSV leaves them out.
	Asides int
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
