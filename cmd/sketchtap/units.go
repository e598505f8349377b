package main

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/internal/query"
)

// daysValue is a duration that may be given in days.
type daysValue struct {
	*time.Duration
}

func (daysValue) Type() string { return "duration" }

func (d daysValue) Set(text string) (err error) {
	*d.Duration, err = query.ParseDuration(text)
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

var sizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?(?:([KMGT])(I?))?B?$`)

func (s sizeValue) Set(text string) error {
	parts := sizePattern.FindStringSubmatch(strings.ToUpper(text))
	if parts == nil {
		return errors.New("it is not a size such as 500MB or 2GiB")
	}
	number, err := strconv.ParseFloat(parts[1], 64)
	base := map[string]float64{"": 1000, "I": 1024}[parts[3]]
	*s.bytes = uint64(min(number*math.Pow(base, float64(strings.Index(" KMGT", parts[2]))), 1<<62))
	return err
}

func (s sizeValue) String() string {
	bytes, unit := *s.bytes, 0
	for ; bytes != 0 && bytes%1000 == 0 && unit < 4; unit++ {
		bytes /= 1000
	}
	return fmt.Sprint(bytes, []string{"B", "KB", "MB", "GB", "TB"}[unit])
}
