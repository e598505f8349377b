package directory

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/text/encoding/charmap"

	"github.com/sketchtap/sketchtap/internal/service/spelling"
)

const maxNameLength = 200

// names labels an address by its longest prefix.
type names struct {
	byPrefix map[netip.Prefix]string
	lengths  map[bool][]int // that occur, longest first, for IPv4 and not
}

func (n names) of(addr netip.Addr) string {
	for _, bits := range n.lengths[addr.Is4()] {
		if name, found := n.byPrefix[netip.PrefixFrom(addr, bits).Masked()]; found {
			return name
		}
	}
	return ""
}

func loadNames(path string) (names, error) {
	data, err := readUpTo(path, 64<<20)
	if err != nil {
		return names{}, err
	}
	return parseNames(data)
}

// sheet undoes what spreadsheets do to a CSV: their encodings, line ends, separators and the line that names one.
func sheet(data []byte) *csv.Reader {
	decoded, err := spelling.UTF8(data)
	if err != nil {
		decoded, _ = charmap.Windows1252.NewDecoder().Bytes(data) // any byte will do
	}
	text, separator := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(decoded)), ','
	if named, rest, _ := strings.Cut(text, "\n"); len(named) == len("sep=;") && strings.EqualFold(named[:4], "sep=") {
		text, separator = "\n"+rest, rune(named[4])
	} else {
		most := 0
		for _, candidate := range ",;\t" { // the one that sets most prefixes apart
			if count := countPrefixes(newReader(text[:min(len(text), 1<<16)], candidate)); count > most {
				most, separator = count, candidate
			}
		}
	}
	return newReader(text, separator)
}

func newReader(text string, separator rune) *csv.Reader {
	r := csv.NewReader(strings.NewReader(text))
	r.Comma, r.Comment, r.FieldsPerRecord, r.LazyQuotes, r.TrimLeadingSpace = separator, '#', -1, true, separator != '\t'
	return r
}

func isPrefix(cell string) bool {
	_, err := spelling.Prefix(cell)
	return err == nil
}

func countPrefixes(r *csv.Reader) (count int) {
	for row, err := r.Read(); err == nil; row, err = r.Read() {
		if len(row) > 1 && slices.ContainsFunc(row, isPrefix) {
			count++
		}
	}
	return count
}

func parseNames(data []byte) (names, error) {
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) {
		return names{}, errors.New("it is a workbook; save its sheet as CSV")
	}
	n, r, lines := names{map[netip.Prefix]string{}, map[bool][]int{}}, sheet(data), map[netip.Prefix]int{}
	columns := layoutOf(sheet(data))
	for {
		row, err := r.Read()
		switch {
		case errors.Is(err, io.EOF) && len(n.byPrefix) == 0:
			return n, errors.New("it has no line with a prefix and a name, such as 192.0.2.0/24,Web servers")
		case errors.Is(err, io.EOF):
			return n, nil
		case err != nil:
			return n, err
		case isBlank(row) || columns.isPreamble(row):
			continue
		}
		line, _ := r.FieldPos(0)
		prefix, err := spelling.Prefix(cellOf(row, columns.prefix))
		name := strings.Join(strings.Fields(cellOf(row, columns.name)), " ")
		switch before, twice := n.byPrefix[prefix]; {
		case err != nil:
			return n, fmt.Errorf("line %d: %.60q is not %w; if the line is a title or a note, start it with #", line, cellOf(row, columns.prefix), err)
		case len(name) > maxNameLength:
			return n, fmt.Errorf("line %d: the name has over %d bytes; is a quotation left open?", line, maxNameLength)
		case name == "":
		case twice && before != name:
			return n, fmt.Errorf("line %d: %v has another name on line %d", line, prefix, lines[prefix])
		default:
			n.add(prefix, name)
			lines[prefix] = line
		}
	}
}

func (n names) add(prefix netip.Prefix, name string) {
	n.byPrefix[prefix] = name
	lengths := n.lengths[prefix.Addr().Is4()]
	if i, found := slices.BinarySearchFunc(lengths, prefix.Bits(), func(a, b int) int { return b - a }); !found {
		n.lengths[prefix.Addr().Is4()] = slices.Insert(lengths, i, prefix.Bits())
	}
}
