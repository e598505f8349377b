package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/service/spelling"
)

// daysValue is a duration that is shown in days.
type daysValue struct {
	*time.Duration
}

func (daysValue) Type() string { return "duration" }

func (d daysValue) Set(text string) (err error) {
	*d.Duration, err = spelling.Duration(text)
	return err
}

func (d daysValue) String() string {
	if day := 24 * time.Hour; *d.Duration%day == 0 {
		return fmt.Sprintf("%dd", *d.Duration/day)
	}
	return d.Duration.String()
}

// sizeValue is a number of bytes, such as 500MB or 2GiB.
type sizeValue struct {
	bytes *uint64
}

func (sizeValue) Type() string { return "size" }

func (s sizeValue) Set(text string) (err error) {
	if *s.bytes, err = spelling.Size(text); err != nil {
		return fmt.Errorf("it is not %w", err)
	}
	return nil
}

func (s sizeValue) String() string {
	bytes, unit := *s.bytes, 0
	for ; bytes != 0 && bytes%1000 == 0 && unit < 4; unit++ {
		bytes /= 1000
	}
	return fmt.Sprint(bytes, []string{"B", "KB", "MB", "GB", "TB"}[unit])
}

// timeValue is a moment, in any form that a query's times may have.
type timeValue struct {
	*time.Time
}

func (timeValue) Type() string     { return "time" }
func (t timeValue) String() string { return t.Format(time.RFC3339Nano) }

func (t timeValue) Set(text string) error {
	moment, err := spelling.Time(text, time.Now(), time.Now())
	if err != nil {
		return fmt.Errorf("it is not %w", err)
	}
	*t.Time = moment.Time
	return nil
}

// commaList gathers a flag's values in one text.
type commaList struct {
	text *string
}

func (commaList) Type() string     { return "list" }
func (l commaList) String() string { return *l.text }
func (l commaList) GetSlice() []string {
	return strings.FieldsFunc(*l.text, func(c rune) bool { return c == ',' })
}

func (l commaList) Set(item string) error {
	if number := strings.ReplaceAll(item[strings.LastIndex(item, "=")+1:], ",", ""); len(item) > 4 && item[len(item)-4] == ',' { // as in 1,000
		item = item[:strings.LastIndex(item, "=")+1] + number
	}
	*l.text = strings.Trim(*l.text+","+item, ",")
	return nil
}
