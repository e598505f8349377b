// Package spelling reads numbers, times, addresses and names as people write them. Flags, YAML and
// the HTTP API all go through it.
//
// Each error is a phrase for what was wanted, with a form that works, so that it can follow "is not".
package spelling

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

var (
	countPattern = regexp.MustCompile(`^([+-]?\d{1,40}(?:\.\d{1,20})?(?:e\+?\d{1,2})?) ?(?:([kmg])(i?))?$`)
	grouped      = regexp.MustCompile(`^\d{1,3}(?:[, ']\d{3})+$`)
	likeGrouped  = regexp.MustCompile(`^[1-9]\d{0,2}\.\d{3}$`)
	otherBase    = regexp.MustCompile(`^[+-]?0[xob]`)
	ratePattern  = regexp.MustCompile(`^1 ?(?::|/|in|-in-) ?`)
	sizePattern  = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?(?:([kmgt])(i?))?(b|bytes?)?$`)
)

func plain(text string) string { return strings.ToLower(strings.TrimSpace(text)) }

// Count reads a whole number such as 1000, 1,000, 1k, 1e3 or 0x3E8. A leading zero does not make it octal.
func Count(text string) (int64, error) { return count(text, 1000) }

// BinaryCount is Count for a power of two, where 16k is 16,384.
func BinaryCount(text string) (int64, error) { return count(text, 1024) }

func count(text string, kilo int64) (int64, error) {
	wrong := errors.New("a whole number such as 1000 or 1k")
	text = plain(text)
	if otherBase.MatchString(text) {
		if number, err := strconv.ParseInt(text, 0, 64); err == nil {
			return number, nil
		}
		return 0, wrong
	}
	if grouped.MatchString(text) {
		text = strings.NewReplacer(",", "", " ", "", "'", "").Replace(text)
	}
	parts := countPattern.FindStringSubmatch(strings.ReplaceAll(text, "_", ""))
	if parts == nil || likeGrouped.MatchString(text) { // 1.000 is one to some, and a thousand to others
		return 0, wrong
	}
	if parts[3] != "" {
		kilo = 1024
	}
	number, _ := new(big.Rat).SetString(parts[1]) // the pattern has checked it
	for range strings.Index(" kmg", parts[2]) {
		number.Mul(number, big.NewRat(kilo, 1))
	}
	if !number.IsInt() || !number.Num().IsInt64() {
		return 0, wrong
	}
	return number.Num().Int64(), nil
}

// CountWithin is Count with bounds.
func CountWithin(text string, low, high int) (int, error) {
	number, err := Count(text)
	if err != nil || number < int64(low) || number > int64(high) {
		return 0, fmt.Errorf("a number from %d to %d", low, high)
	}
	return int(number), nil
}

// Rate reads a sampling rate: 1000, 1k, 1:1000, 1/1000 or 1 in 1000.
func Rate(text string) (int64, error) {
	rate, err := Count(ratePattern.ReplaceAllString(plain(text), ""))
	if err != nil {
		return 0, errors.New("a sampling rate such as 1000, 1k or 1:1000")
	}
	return rate, nil
}

// PerSecond reads a rate of packets or bits, such as 20000, 20kpps or 1.5 Gbit/s. The unit is pps or bps.
func PerSecond(text, unit string) (int64, error) {
	number := plain(text)
	for _, name := range map[string][]string{"pps": {"pps", "pkt/s", "packets/s", "p/s"}, "bps": {"bps", "bit/s", "bits/s", "bit"}}[unit] {
		number = strings.TrimSuffix(number, name)
	}
	rate, err := Count(number)
	if err != nil || rate < 0 || strings.HasSuffix(strings.TrimSpace(text), "Bps") { // bytes, to many
		return 0, errors.New(map[string]string{"pps": "packets a second, such as 20000 or 20k", "bps": "bits a second, such as 500M or 1Gbit/s", "peers": "a count, such as 500 or 2k"}[unit])
	}
	return rate, nil
}

// Seed keeps the reading of a leading zero as octal, because another number would no longer match a store.
func Seed(text string) (uint64, error) {
	for _, base := range []int{0, 10} {
		if seed, err := strconv.ParseUint(strings.TrimSpace(text), base, 64); err == nil {
			return seed, nil
		}
	}
	return 0, errors.New("a number below 2^64, such as 12345 or 0x3039")
}

// Share reads 0.05 or 5%.
func Share(text string) (float64, error) {
	number, percent := strings.CutSuffix(plain(text), "%")
	share, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if percent {
		share /= 100
	}
	if err != nil || math.IsNaN(share) || math.IsInf(share, 0) {
		return 0, errors.New("a number such as 0.05 or 5%")
	}
	return share, nil
}

// Size reads bytes such as 500MB or 2GiB. It refuses a bare number that is too small to be meant as bytes.
func Size(text string) (uint64, error) {
	parts := sizePattern.FindStringSubmatch(plain(text))
	if parts == nil {
		return 0, errors.New("a size such as 500MB or 2GiB")
	}
	number, _ := strconv.ParseFloat(parts[1], 64) // too large a one is capped below
	if parts[2]+parts[4] == "" && number > 0 && number < 1e6 {
		return 0, fmt.Errorf("a size with a unit, such as %[1]sGB or %[1]sMB", parts[1])
	}
	base := map[string]float64{"": 1000, "i": 1024}[parts[3]]
	return uint64(min(number*math.Pow(base, float64(strings.Index(" kmgt", parts[2]))), 1<<62)), nil
}

// Switch reads true or false, yes or no, on or off.
func Switch(text string) (bool, error) {
	switch plain(text) {
	case "true", "t", "yes", "y", "on", "1":
		return true, nil
	case "false", "f", "no", "n", "off", "0":
		return false, nil
	}
	return false, errors.New("true or false")
}

// Choice finds one of the choices, in any letter case.
func Choice(text string, choices ...string) (string, error) {
	for _, choice := range choices {
		if strings.ReplaceAll(plain(text), "_", "-") == choice {
			return choice, nil
		}
	}
	return "", errors.New("one of " + strings.Join(choices, ", "))
}

// Items splits a list at its commas and spaces.
func Items(text string) []string {
	return strings.FieldsFunc(text, func(c rune) bool { return c == ',' || c == ' ' })
}

// Range is the numbers from Low to High.
type Range struct{ Low, High int }

// Ranges reads a list such as 2,4-7, in which one reads each number or name.
func Ranges(text string, one func(string) (int, bool)) (ranges []Range, ok bool) {
	for _, item := range Items(plain(text)) {
		low, ok := one(item)
		high := low
		if from, to, isRange := strings.Cut(strings.NewReplacer(":", "-", "..", "-").Replace(item), "-"); !ok && isRange {
			var highOK bool
			low, ok = one(from)
			high, highOK = one(to)
			ok = ok && highOK && low <= high
		}
		if !ok {
			return nil, false
		}
		ranges = append(ranges, Range{low, high})
	}
	return ranges, len(ranges) > 0
}

func upTo(limit int) func(string) (int, bool) {
	return func(text string) (int, bool) {
		number, err := CountWithin(text, 0, limit)
		return number, err == nil
	}
}

// CPUs reads a list such as 2,4-7.
func CPUs(text string) (cpus []int, err error) {
	const most = 8191
	ranges, ok := Ranges(text, upTo(most))
	for _, r := range ranges {
		for cpu := r.Low; cpu <= r.High && len(cpus) <= most; cpu++ {
			cpus = append(cpus, cpu)
		}
	}
	if !ok {
		return nil, errors.New("a list of CPUs such as 2,4-7")
	}
	return cpus, nil
}
