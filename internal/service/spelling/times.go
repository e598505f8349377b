package spelling

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

var units = []struct {
	length time.Duration
	words  string
}{
	{time.Nanosecond, "ns"}, {time.Microsecond, "us µs μs"}, {time.Millisecond, "ms msec millisecond"}, {time.Second, "s sec second"},
	{time.Minute, "m min minute"}, {time.Hour, "h hr hour"}, {day, "d day"}, {7 * day, "w wk week"}, {30 * day, "mo month"}, {365 * day, "y yr year"},
}

var durationPart = regexp.MustCompile(`^(\d{1,20}(?:\.\d{0,20})?|\.\d{1,20}) *([a-zµμ]+) *`)

// Duration reads 90s, 5min, 1d12h or 2 weeks.
func Duration(text string) (time.Duration, error) {
	if exact, err := time.ParseDuration(plain(text)); err == nil {
		return exact, nil
	}
	wrong, sum := errors.New("a duration with its unit, such as 90s, 5min, 1d12h or 1w"), 0.0
	for rest := plain(text); ; {
		part := durationPart.FindStringSubmatch(rest)
		if part == nil {
			return 0, wrong
		}
		number, _ := strconv.ParseFloat(part[1], 64) // the pattern has checked it
		unit := unitOf(part[2])
		if sum += number * float64(unit); unit == 0 || sum >= math.MaxInt64 {
			return 0, wrong
		}
		if rest = rest[len(part[0]):]; rest == "" {
			return time.Duration(math.Round(sum)), nil
		}
	}
}

func unitOf(text string) time.Duration {
	for _, unit := range units {
		for word := range strings.SplitSeq(unit.words, " ") {
			if text == word || len(word) > 1 && text == word+"s" {
				return unit.length
			}
		}
	}
	return 0
}

// Moment is a time, and what its text left open.
type Moment struct {
	time.Time
	NoZone bool // so it was taken for UTC
	NoDate bool // so it was put on the day that was given
	// NoClock says that the text was a date alone, so it is the start of that day.
	NoClock bool
}

var (
	relative  = regexp.MustCompile(`^(?:(?:now *)?([-+]) *(.+)|now +(.+)|(.+) ago)$`)
	unixTime  = regexp.MustCompile(`^@?\d{1,19}(?:\.\d{1,9})?(?:e\+?\d{1,2})?$`)
	compact   = regexp.MustCompile(`^((?:19|20)\d\d)(\d\d)(\d\d)(?:[t_ -]?(\d\d)(\d\d)(\d\d)?)?([^\d.].*)?$`)
	clockTime = regexp.MustCompile(`(?:^|[t_ ,]+)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?( ?[ap]m)?`)
	// In a URL, a plus sign that was not escaped arrives as a space.
	offset   = regexp.MustCompile(`^ ?(?:utc|gmt)?([-+ ])(\d{1,2})(?::?(\d\d))?(?: [a-z]{3,5})?$`)
	dayFirst = regexp.MustCompile(`^(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d\d)$`)

	// ErrTime is for a text that is no time at all.
	ErrTime = errors.New("a time such as 2026-01-02T15:04:05+01:00, 2026-01-02, 14:30, now-10m or Unix seconds")
)

// Time reads a date, a time of day, both, a distance from now, or Unix time in any usual unit. A time
// of day alone is on the day of today.
func Time(text string, now, today time.Time) (m Moment, err error) {
	const latest = 1 << 33 // seconds; keeps nanoseconds within an int64
	text = plain(text)
	switch parts, digits := relative.FindStringSubmatch(text), compact.FindStringSubmatch(text); {
	case text == "now":
		m.Time = now
	case parts != nil:
		distance, err := Duration(parts[2] + parts[3] + parts[4])
		if err != nil {
			return m, ErrTime
		}
		if m.Time = now.Add(-distance); parts[1] == "+" || parts[3] != "" {
			m.Time = now.Add(distance)
		}
	case digits != nil:
		clock := strings.TrimRight(strings.Join(digits[4:7], ":"), ":")
		m, err = calendarTime(strings.TrimSpace(strings.Join(digits[1:4], "-")+" "+clock)+digits[7], today)
	case unixTime.MatchString(text):
		m.Time = fromUnix(strings.TrimPrefix(text, "@"))
	default:
		m, err = calendarTime(text, today)
	}
	if err == nil && (m.Unix() < 0 || m.Unix() >= latest) {
		err = errors.New("a time between the years 1970 and 2242")
	}
	return m, err
}

func fromUnix(text string) time.Time {
	nanos, _ := new(big.Rat).SetString(text) // the pattern has checked it
	for size, _ := nanos.Float64(); size >= 1e11; size /= 1e3 {
		nanos.Quo(nanos, big.NewRat(1e3, 1))
	}
	millis, _ := nanos.Mul(nanos, big.NewRat(1e3, 1)).Float64()
	return time.UnixMilli(int64(math.Round(millis)))
}

func calendarTime(text string, today time.Time) (m Moment, err error) {
	date, zoneText, clock := text, "", make([]string, 6)
	if at := clockTime.FindStringIndex(text); at != nil {
		date, zoneText, clock = text[:at[0]], text[at[1]:], clockTime.FindStringSubmatch(text)
	} else if before, found := strings.CutSuffix(text, " utc"); found {
		date, zoneText = before, "utc"
	}
	zone, err := readZone(zoneText)
	if err != nil {
		return m, err
	}
	m.NoZone, m.NoDate = zoneText == "", date == "" && clock[0] != ""
	m.NoClock = clock[0] == ""
	on := today.In(zone)
	if date == "yesterday" {
		on = on.AddDate(0, 0, -1)
	} else if !m.NoDate && date != "today" {
		if on, err = readDate(date); err != nil {
			return m, err
		}
	}
	number := func(digits string) int { n, _ := strconv.Atoi(digits); return n } // 0 if it was left out
	hour, minute, second := number(clock[1]), number(clock[2]), number(clock[3])
	if half := strings.TrimSpace(clock[5]); half != "" && hour <= 12 {
		hour = hour%12 + map[string]int{"pm": 12}[half]
	}
	if minute > 59 || second > 60 || hour*3600+minute*60+second > 86400 {
		return m, ErrTime
	}
	m.Time = time.Date(on.Year(), on.Month(), on.Day(), hour, minute, second, number((clock[4] + "000000000")[:9]), zone)
	return m, nil
}

func readZone(text string) (*time.Location, error) {
	switch parts := offset.FindStringSubmatch(text); {
	case parts != nil:
		hours, _ := strconv.Atoi(parts[2])
		minutes, _ := strconv.Atoi(parts[3]) // 0 if it was left out
		if seconds := 3600*hours + 60*minutes; hours < 24 && minutes < 60 {
			return time.FixedZone("", map[bool]int{true: -seconds, false: seconds}[parts[1] == "-"]), nil
		}
	case text == "" || text == "z" || strings.TrimSpace(text) == "utc" || strings.TrimSpace(text) == "gmt":
		return time.UTC, nil
	}
	return nil, errors.New("a time with a zone that is certain: write UTC, or an offset such as +01:00")
}

func readDate(text string) (time.Time, error) {
	if parts := dayFirst.FindStringSubmatch(text); parts != nil {
		a, _ := strconv.Atoi(parts[1])
		b, _ := strconv.Atoi(parts[2])
		if len(parts[3]) == 2 || a <= 12 && b <= 12 && a != b {
			return time.Time{}, errors.New("a date that can be read in one way only: write the year first, as in 2026-01-02")
		}
		text = fmt.Sprintf("%s-%d-%d", parts[3], min(a, b), max(a, b))
	}
	for _, layout := range []string{"2006-1-2", "2006/1/2", "2006.1.2", "2 Jan 2006", "Jan 2 2006", "2 January 2006", "January 2 2006", "2-Jan-2006", "Mon 2 Jan 2006"} {
		if date, err := time.Parse(layout, strings.ReplaceAll(text, ",", "")); err == nil {
			return date, nil
		}
	}
	return time.Time{}, ErrTime
}
