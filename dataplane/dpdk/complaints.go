//go:build dpdk

package dpdk

import (
	"fmt"
	"slices"
	"strings"
)

// complaints picks from DPDK's log the lines that explain a failure, as one line.
func complaints(log string) string {
	signs := []string{"cannot", "couldn't", "could not", "fail", "invalid", "error", "unrecognized", "not ", "no free", "unable"}
	var picked []string
	for line := range strings.Lines(log) {
		line = strings.TrimSpace(line)
		if strings.HasPrefix(line, "Usage:") {
			break
		}
		lower := strings.ToLower(line)
		line = strings.TrimPrefix(strings.TrimPrefix(line, "EAL: "), "FATAL: ")
		if slices.ContainsFunc(signs, func(sign string) bool { return strings.Contains(lower, sign) }) && !slices.Contains(picked, line) {
			picked = append(picked, line)
		}
	}
	return strings.Join(picked[:min(len(picked), 3)], "; ")
}

// explain adds to err what DPDK logged about it.
func explain(err error, log string) error {
	if text := complaints(log); text != "" {
		return fmt.Errorf("%w (DPDK says: %s)", err, text)
	}
	return err
}

// remarks are the distinct lines of a start that went well.
func remarks(log string) (lines []string) {
	const most = 100
	for line := range strings.Lines(log) {
		line = strings.TrimSpace(line)
		// It names each size of page that it finds none of, though another size has served.
		otherPageSize := strings.Contains(line, " kB hugepages reported")
		if line != "" && !otherPageSize && !slices.Contains(lines, line) && len(lines) < most {
			lines = append(lines, line)
		}
	}
	return lines
}
