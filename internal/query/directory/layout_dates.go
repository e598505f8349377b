package directory

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// Sheets have columns of other things, even under headings such as from and start. So a column has
// dates of validity only if its cells agree.

// The headings of dates, as headingKey spells them. They may follow one of validityWords.
var (
	fromHeadings  = strings.Fields("from since start starts begin begins von ab seit")
	untilHeadings = strings.Fields("until till to through thru end ends bis")
	validityWords = strings.Fields("validity valid effective gültig")
	// fillerWords say how a date is written, and not which it is.
	fillerWords = strings.Fields("date time datetime timestamp at on utc gmt yyyy mm dd")
)

// column counts what a column's cells have.
type column struct {
	used bool
	// filled leaves out the cells that stand for no date.
	filled int
	// plainDates can be nothing else. times are those, and all else that is a time under a heading that says so.
	plainDates, times int
}

func (c *column) add(cell string, prefix netip.Prefix) {
	cell = strings.ToLower(strings.TrimSpace(cell))
	c.used = c.used || cell != ""
	if isOpenEnd(cell) {
		return
	}
	c.filled++
	if !strings.ContainsAny(cell, "0123456789") {
		return
	}
	switch {
	case plainDate.MatchString(cell):
		c.plainDates++
		c.times++
	case terseDate.MatchString(cell) && !isNumberIn(cell, prefix):
		c.times++
	}
}

// isNumberIn tells an IPv4 address that is written as one number from a Unix time.
func isNumberIn(cell string, prefix netip.Prefix) bool {
	number, err := strconv.ParseUint(cell, 10, 32)
	var addr [4]byte
	binary.BigEndian.PutUint32(addr[:], uint32(number))
	return err == nil && prefix.Contains(netip.AddrFrom4(addr))
}

// headingKey makes "Valid from (UTC)", "valid_from" and "ValidFromDate" all "from", and says if it named validity.
func headingKey(heading string) (key string, ofValidity bool) {
	words := strings.FieldsFunc(strings.ToLower(heading), func(r rune) bool { return !unicode.IsLetter(r) })
	words = slices.DeleteFunc(words, func(word string) bool { return slices.Contains(fillerWords, word) })
	key = strings.Join(words, "")
	key = strings.TrimSuffix(strings.TrimSuffix(key, "time"), "date")
	for _, word := range validityWords {
		rest, found := strings.CutPrefix(key, word)
		if found {
			return rest, true
		}
	}
	return key, false
}

// headed lists the columns under such headings: those that have dates or should, and the others.
func (l layout) headed(columns []column, wanted []string) (dated, others []int) {
	for i := range columns {
		for _, row := range slices.Backward(l.headings()) {
			key, ofValidity := headingKey(cellOf(row, i))
			if i == l.prefix || !slices.Contains(wanted, key) {
				continue
			}
			if columns[i].times > 0 || ofValidity && columns[i].filled > 0 {
				dated = append(dated, i)
			} else {
				others = append(others, i)
			}
			break
		}
	}
	return dated, others
}

func (l layout) headedDates(columns []column) (from, until int, err error) {
	froms, otherFroms := l.headed(columns, fromHeadings)
	untils, otherUntils := l.headed(columns, untilHeadings)
	for _, dated := range [][]int{froms, untils} {
		if len(dated) > 1 {
			return noColumn, noColumn, fmt.Errorf("columns %d and %d have headings for the same date; give one of them another", dated[0]+1, dated[1]+1)
		}
	}
	if len(froms)+len(untils) == 0 {
		return noColumn, noColumn, nil
	}
	// Beside one column of dates, the other is meant to have dates too, and what else it has is a mistake.
	return firstOf(froms, otherFroms), firstOf(untils, otherUntils), nil
}

func firstOf(preferred, others []int) int {
	return slices.Concat(preferred, others, []int{noColumn})[0]
}

// unheadedDates are the two columns behind the prefix and the name, if they have no headings and little but dates.
func (l layout) unheadedDates(columns []column) (from, until int) {
	from = max(l.prefix, l.name) + 1
	until = from + 1
	dates := 0
	for i := from; i <= until && i < len(columns); i++ {
		isHeaded := slices.ContainsFunc(l.headings(), func(row []string) bool { return isFilled(cellOf(row, i)) })
		if isHeaded || 2*columns[i].plainDates < columns[i].filled {
			return noColumn, noColumn
		}
		dates += columns[i].plainDates
	}
	if dates == 0 {
		return noColumn, noColumn
	}
	return from, until
}
