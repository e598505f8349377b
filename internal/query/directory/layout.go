package directory

import (
	"encoding/csv"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/sketchtap/sketchtap/internal/service/spelling"
)

// maxPreamble bounds the titles and headings above the first prefix.
const maxPreamble = 100

const noColumn = -1

var (
	// nameHeadings are in the order of preference.
	nameHeadings = []string{"name", "label", "description"}
	// prefixWords tell a heading from a word that was typed in place of a prefix.
	prefixWords = strings.Fields(`prefix prefixes network networks net subnet subnets cidr address addresses range ip ipv
		text string netz netzwerk subnetz präfix adresse réseau préfixe red prefijo dirección rede rete netwerk`)

	// Numbers joined by dots, with at most a slip between them, or groups joined by colons.
	addressLike = regexp.MustCompile(`\d\w*\.+\w+\.+\w*\d|\d\.+\w+/\d|::|[[:xdigit:]]:\w+[:/]+[[:xdigit:]]`)
	// Titles have dates, times and versions, which look much the same.
	dateOrTime = regexp.MustCompile(`^(\d\d?\.\d\d?\.(19|20)\d\d|(19|20)\d\d\.\d\d?\.\d\d?|\d\d\.\d\d\.\d\d|(\S+T)?\d\d?:\d\d:\d\d([.Z+-]\S*)?|[vV][\d.]+)\.?$`)
)

// layout says where a sheet has its prefixes, names and dates.
type layout struct {
	preamble     [][]string // the titles and headings
	prefix, name int        // columns
	from, until  int        // likewise, or noColumn
}

// layoutOf reads a whole sheet.
func layoutOf(r *csv.Reader) (l layout, err error) {
	found := false
	var above [][]string
	var columns []column // from the first prefix on
	for row, err := r.Read(); err == nil; row, err = r.Read() {
		if !found {
			l.prefix = slices.IndexFunc(row, isPrefix)
			found = l.prefix >= 0
		}
		if found {
			columns = append(columns, make([]column, max(0, len(row)-len(columns)))...)
			prefix, _ := spelling.Prefix(cellOf(row, l.prefix)) // a mistake is reported when the row is read
			for i, cell := range row {
				columns[i].add(cell, prefix)
			}
		} else if !isBlank(row) && len(above) < maxPreamble {
			above = append(above, row)
		}
	}
	l.prefix = max(l.prefix, 0)
	l.preamble = preambleOf(above, l.prefix)
	l.from, l.until, err = l.headedDates(columns)
	l.name = l.nameColumn(columns)
	switch {
	case l.from == noColumn && l.until == noColumn:
		l.from, l.until = l.unheadedDates(columns)
	case l.from == l.name:
		l.from = noColumn
	case l.until == l.name: // headed "to", say
		l.until = noColumn
	}
	return l, err
}

// preambleOf takes the rows above the first prefix, and leaves out those that may be data with a mistake.
// Titles have one cell. The first row of several passes for headings, and so does a later one that says so.
func preambleOf(above [][]string, prefixColumn int) [][]string {
	mistyped := slices.IndexFunc(above, func(row []string) bool { return slices.ContainsFunc(row, resemblesAddress) })
	if mistyped >= 0 {
		above = above[:mistyped]
	}
	first := slices.IndexFunc(above, hasSeveralCells)
	if first < 0 {
		return above
	}
	last := len(above) - 1
	for last > first && !isHeadings(above[last], prefixColumn) {
		last--
	}
	return above[:last+1]
}

func isHeadings(row []string, prefixColumn int) bool {
	words := strings.FieldsFunc(strings.ToLower(cellOf(row, prefixColumn)), func(r rune) bool { return !unicode.IsLetter(r) })
	namesPrefixes := slices.ContainsFunc(words, func(word string) bool { return slices.Contains(prefixWords, word) })
	return namesPrefixes || headedName(row, prefixColumn) >= 0
}

// headedName is the column whose heading says that it has the names, or -1.
func headedName(headings []string, prefixColumn int) int {
	for _, wanted := range nameHeadings {
		for i, heading := range headings {
			if i != prefixColumn && strings.EqualFold(strings.TrimSpace(heading), wanted) {
				return i
			}
		}
	}
	return -1
}

// headings are the rows of the preamble that may say what a column has.
func (l layout) headings() [][]string {
	const headingRows = 2
	return l.preamble[max(0, len(l.preamble)-headingRows):]
}

// nameColumn goes by the lowest heading that says so, or else takes the first other column that is in use.
func (l layout) nameColumn(columns []column) int {
	for _, row := range slices.Backward(l.headings()) {
		if i := headedName(row, l.prefix); i >= 0 {
			return i
		}
	}
	for i := range columns {
		isDates := (i == l.from || i == l.until) && (columns[i].times > 0 || columns[i].filled == 0)
		if columns[i].used && i != l.prefix && !isDates {
			return i
		}
	}
	return noColumn
}

// isPreamble also holds where a row comes again, as in sheets that were joined.
func (l layout) isPreamble(row []string) bool {
	return slices.ContainsFunc(l.preamble, func(headings []string) bool { return slices.Equal(headings, row) })
}

// resemblesAddress keeps a line with a mistyped prefix from passing for a title or for headings.
func resemblesAddress(cell string) bool {
	words := strings.FieldsFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`,;"()`, r) })
	return slices.ContainsFunc(words, func(word string) bool { return addressLike.MatchString(word) && !dateOrTime.MatchString(word) })
}

func cellOf(row []string, column int) string {
	if column == noColumn || column >= len(row) {
		return ""
	}
	return row[column]
}

func isFilled(cell string) bool { return strings.TrimSpace(cell) != "" }

func hasSeveralCells(row []string) bool {
	first := slices.IndexFunc(row, isFilled)
	return slices.ContainsFunc(row[first+1:], isFilled)
}

// isBlank also holds for the fence around a block of Markdown.
func isBlank(row []string) bool {
	text := strings.TrimSpace(strings.Join(row, ""))
	return text == "" || text == "```" || text == "```csv"
}
