package render

import (
	"encoding/csv"
	"io"
	"slices"
	"strings"
)

// writeCSV writes one rectangle. Several tables share its columns, behind one that names the table.
func writeCSV(w io.Writer, tables []Table) error {
	var header []string
	var records []map[string]string
	column := func(name string) {
		if !slices.Contains(header, name) {
			header = append(header, name)
		}
	}
	if len(tables) > 1 {
		column("table")
	}
	for _, late := range []bool{false, true} {
		for _, table := range tables {
			kept := table.Columns[:len(table.Columns)-table.Asides]
			for i, name := range kept {
				if late != (i >= len(kept)-table.Late) {
					continue
				}
				if column(name); slices.ContainsFunc(table.Rows, func(row []Cell) bool { return row[i].kind == intervalCell }) {
					column(name + "_low")
					column(name + "_high")
				}
			}
		}
	}
	for _, table := range tables {
		for _, row := range table.Rows {
			record := map[string]string{"table": table.Name}
			for i, cell := range row {
				cell.fill(record, table.Columns[i])
			}
			records = append(records, record)
		}
	}

	lines := [][]string{header}
	for _, record := range records {
		line := make([]string, len(header))
		for i, name := range header {
			line[i] = record[name]
		}
		lines = append(lines, line)
	}
	return csv.NewWriter(w).WriteAll(lines)
}

func (c Cell) fill(record map[string]string, name string) {
	if c.unknown {
		return
	}
	switch c.kind {
	case codeCell:
		record[name] = c.text
	case textCell:
		record[name] = c.text
		if c.text != "" && strings.ContainsAny(c.text[:1], "=+-@\t\r") { // a spreadsheet would run it
			record[name] = "'" + c.text
		}
	case numberCell:
		record[name] = plain(c.value)
	case intervalCell:
		record[name], record[name+"_low"], record[name+"_high"] = plain(c.value), plain(c.low), plain(c.high)
	}
}
