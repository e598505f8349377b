package directory

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/text/encoding/charmap"

	"github.com/sketchtap/sketchtap/internal/service/spelling"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

const maxNameLength = 200

// names are each prefix's assignments, in order of time.
type names map[netip.Prefix][]traffic.Assignment

// entry is a line of the file.
type entry struct {
	traffic.Assignment
	prefix netip.Prefix
	line   int
}

func loadNames(path string) (names, error) {
	data, err := readUpTo(path, 64<<20)
	if err != nil {
		return nil, err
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
		return nil, errors.New("it is a workbook; save its sheet as CSV")
	}
	columns, err := layoutOf(sheet(data))
	if err != nil {
		return nil, err
	}
	var entries []entry
	r := sheet(data)
	for {
		row, err := r.Read()
		switch {
		case errors.Is(err, io.EOF) && len(entries) == 0:
			return nil, errors.New("it has no line with a prefix and a name, such as 192.0.2.0/24,Web servers")
		case errors.Is(err, io.EOF):
			return namesOf(entries)
		case err != nil:
			return nil, err
		case isBlank(row) || columns.isPreamble(row):
			continue
		}
		e, err := columns.entryOf(row)
		e.line, _ = r.FieldPos(0)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", e.line, err)
		}
		if e.Name != "" {
			entries = append(entries, e)
		}
	}
}

func (l layout) entryOf(row []string) (e entry, err error) {
	e.prefix, err = spelling.Prefix(cellOf(row, l.prefix))
	e.Name = strings.Join(strings.Fields(cellOf(row, l.name)), " ")
	switch {
	case err != nil:
		return e, fmt.Errorf("%.60q is not %w; if the line is a title or a note, start it with #", cellOf(row, l.prefix), err)
	case len(e.Name) > maxNameLength:
		return e, fmt.Errorf("the name has over %d bytes; is a quotation left open?", maxNameLength)
	case e.Name == "":
		return e, nil
	}
	e.Period, err = readPeriod(cellOf(row, l.from), cellOf(row, l.until))
	return e, err
}

// namesOf refuses entries of one prefix that overlap in time, unless they say the same.
func namesOf(entries []entry) (names, error) {
	slices.SortFunc(entries, func(a, b entry) int {
		return cmp.Or(a.prefix.Compare(b.prefix), cmp.Compare(a.From, b.From), a.line-b.line)
	})
	n := names{}
	var previous entry
	for _, e := range entries {
		switch {
		case e.prefix != previous.prefix || e.From >= previous.Until:
			n[e.prefix] = append(n[e.prefix], e.Assignment)
		case e.Assignment != previous.Assignment:
			return nil, overlapError(previous, e)
		}
		previous = e
	}
	return n, nil
}

// overlapError takes the entry that begins earlier first.
func overlapError(a, b entry) error {
	upper, lower := min(a.line, b.line), max(a.line, b.line)
	if a.Period == traffic.Always && b.Period == traffic.Always {
		return fmt.Errorf("line %d: %v has another name on line %d; if it was reassigned, add columns headed from and until", lower, a.prefix, upper)
	}
	remedy := "end one before the other begins"
	if a.Until != traffic.Always.Until && b.From >= a.Until-int64(day) {
		remedy += ", and note that an until date without a time includes that whole day"
	}
	return fmt.Errorf("line %d: the dates of %v overlap those on line %d; %s", lower, a.prefix, upper, remedy)
}
