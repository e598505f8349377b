package rig

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/sketchtap/sketchtap/test/testbed"
)

// PeakMB follows a process to its end, and returns the highest value of a line of its status.
func (p *Process) PeakMB(line string) (peak float64) {
	pattern := regexp.MustCompile(line + `:\s+(\d+) kB`)
	for ; p.running(); time.Sleep(2 * time.Millisecond) {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Pid))
		if match := pattern.FindSubmatch(status); match != nil {
			peak = max(peak, testbed.Must(strconv.ParseFloat(string(match[1]), 64))/1024)
		}
	}
	p.Result()
	return peak
}

// CPUNanos is the time that all threads of a process and its children have run.
func (p *Process) CPUNanos() (sum float64) {
	for _, path := range testbed.Must(filepath.Glob("/proc/[0-9]*/task/*/schedstat")) {
		group, _ := syscall.Getpgid(testbed.Must(strconv.Atoi(strings.Split(path, "/")[2])))
		if text, err := os.ReadFile(path); err == nil && group == p.Process.Pid {
			sum += testbed.Must(strconv.ParseFloat(strings.Fields(string(text))[0], 64))
		}
	}
	return sum
}

// GroupMB is the memory that a process and its children have now. What they share counts once.
func (p *Process) GroupMB() (sum float64) {
	pattern := regexp.MustCompile(`\nPss:\s+(\d+) kB`)
	for _, path := range testbed.Must(filepath.Glob("/proc/[0-9]*/smaps_rollup")) {
		group, _ := syscall.Getpgid(testbed.Must(strconv.Atoi(strings.Split(path, "/")[2])))
		if group != p.Process.Pid {
			continue
		}
		text, _ := os.ReadFile(path) // it may have ended
		if match := pattern.FindSubmatch(text); match != nil {
			sum += testbed.Must(strconv.ParseFloat(string(match[1]), 64)) / 1024
		}
	}
	return sum
}
