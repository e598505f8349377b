package directory

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/service/spelling"
	"github.com/sketchtap/sketchtap/internal/traffic"
)

const day = 24 * time.Hour

const (
	yearPattern  = `(19|20|21)\d\d`
	monthPattern = `(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?`
	// endPattern keeps the start of an address or a version from passing for a date.
	endPattern = `($|[^\d.])`
)

var (
	// plainDate is the look of a date with its whole year, right or wrong.
	plainDate = regexp.MustCompile(`^(` + strings.Join([]string{
		yearPattern + `[-/.]\d\d?[-/.]\d\d?`,
		`\d\d?[-/.]\d\d?[-/.]` + yearPattern,
		`([a-z]{3},? )?\d\d?[- ]` + monthPattern + `[-, ]+` + yearPattern,
		monthPattern + ` \d\d?,? ` + yearPattern,
	}, "|") + `)` + endPattern)
	// terseDate could be something else too: Unix time, 20260601, or a date with a short year.
	terseDate = regexp.MustCompile(`^(@?1\d{9}(\d{3}){0,3}(\.\d+)?$|` + yearPattern + `[01]\d[0-3]\d(\d{4}|\d{6})?` + endPattern +
		`|\d\d?[-/.](\d\d?|` + monthPattern + `)[-/.]\d\d($| ))`)

	// openEnds and farDate are what people and databases write where there is no date.
	openEnds = []string{"", "-", "–", "—", "n/a", "na", "none", "null", `\n`, "open", "never", "forever", "now", "present", "current", "ongoing", "infinity", "-infinity"}
	farDate  = regexp.MustCompile(`^((0000|0001|1899|1900|2999|9999)[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](1899|1900|2999|9999))` + endPattern)
)

// isOpenEnd takes a cell in lower case, without spaces around it.
func isOpenEnd(cell string) bool { return slices.Contains(openEnds, cell) || farDate.MatchString(cell) }

// readPeriod leaves an end open whose cell has no date.
func readPeriod(fromCell, untilCell string) (traffic.Period, error) {
	period := traffic.Always
	from, err := readMoment(fromCell)
	if err != nil {
		return period, err
	}
	until, err := readMoment(untilCell)
	if err != nil {
		return period, err
	}
	if !from.IsZero() {
		period.From = from.UnixNano()
	}
	if !until.IsZero() {
		period.Until = endOf(until, untilCell).UnixNano()
	}
	if period.From >= period.Until {
		return period, fmt.Errorf("the name ends (%.40q) before it begins (%.40q)", untilCell, fromCell)
	}
	return period, nil
}

// endOf takes a date alone for the end of that day. So it does the day's last second, or else the name of an
// address would lapse for a moment before its next owner.
func endOf(until spelling.Moment, cell string) time.Time {
	if until.NoClock || strings.Contains(cell, "23:59:59") {
		return time.Date(until.Year(), until.Month(), until.Day()+1, 0, 0, 0, 0, until.Location())
	}
	return until.Time
}

// readMoment gives the zero time for an open end. It refuses a time such as 14:30 or now-10m,
// which would change each time that the file is read.
func readMoment(cell string) (m spelling.Moment, err error) {
	text := strings.ToLower(strings.TrimSpace(cell))
	switch {
	case isOpenEnd(text):
		return m, nil
	case plainDate.MatchString(text) || terseDate.MatchString(text):
		m, err = spelling.Time(text, time.Time{}, time.Time{})
	default:
		err = spelling.ErrTime
	}
	if errors.Is(err, spelling.ErrTime) {
		err = errors.New("a date such as 2026-06-01 or 2026-06-01T14:30+02:00")
	}
	if err != nil {
		return m, fmt.Errorf("%.60q is not %w", cell, err)
	}
	return m, nil
}
