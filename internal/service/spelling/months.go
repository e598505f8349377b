package spelling

import (
	"errors"
	"strings"
	"time"
	_ "time/tzdata" // a collector in a container has no files of zones
)

// Zone reads a zone's name, such as Europe/Berlin, or an offset from UTC.
func Zone(text string) (*time.Location, error) {
	fixed, err := readZone(strings.ToLower(text))
	if err == nil {
		return fixed, nil
	}
	name := strings.TrimSpace(text)
	zone, err := time.LoadLocation(name)
	if err != nil || name == "Local" { // that would be the collector's, and not the user's
		return nil, errors.New("a zone such as Europe/Berlin, UTC or +01:00")
	}
	return zone, nil
}

// Month reads a calendar month, and returns its first moment in the zone of today.
func Month(text string, today time.Time) (time.Time, error) {
	first := time.Date(today.Year(), today.Month(), 1, 0, 0, 0, 0, today.Location())
	text = plain(text)
	switch text {
	case "this", "current":
		return first, nil
	case "last", "previous":
		return first.AddDate(0, -1, 0), nil
	}
	for _, layout := range []string{"2006-1", "2006/1", "1/2006", "200601", "Jan 2006", "January 2006"} {
		month, err := time.ParseInLocation(layout, text, today.Location())
		if err == nil && month.Year() >= 1970 && month.Year() < 2242 {
			return month, nil
		}
	}
	return first, errors.New("a month such as 2026-01, last or this")
}
