// Package outfile keeps a command from writing over what its user did not mean to lose.
package outfile

import (
	"fmt"
	"io"
	"os"
	"regexp"
)

// Kind is a kind of file that a command writes.
type Kind struct {
	name  string
	start *regexp.Regexp
}

// The kinds.
var (
	HTML = Kind{"a web page", regexp.MustCompile(`(?i)^\x{FEFF}?\s*<(!doctype html|html)`)}
	SVG  = Kind{"an SVG plot", regexp.MustCompile(`^(?s)(<\?xml.*)?<svg`)}
	Man  = Kind{"a manual page", regexp.MustCompile(`^\.TH `)}
	Pcap = Kind{name: "a capture that gen has written"}
)

// Starting is the kind of file that starts with the text.
func Starting(name, text string) Kind {
	return Kind{name, regexp.MustCompile("^" + regexp.QuoteMeta(text))}
}

// Guard checks outputs before they are written.
type Guard struct {
	Inputs []string // "-" is standard input
	Force  bool
}

// Check refuses a path that is an input, or that holds something of another kind.
func (g Guard) Check(kind Kind, paths ...string) error {
	for _, path := range paths {
		info, err := os.Stat(path)
		if g.Force || err != nil || !info.Mode().IsRegular() { // writing says what is wrong, if anything
			continue
		}
		if g.reads(info) {
			return fmt.Errorf("%s is an input; name another file, or add --force to overwrite it", path)
		}
		if info.Size() > 0 && !kind.holds(path) {
			return fmt.Errorf("%s exists and is not %s; name another file, or add --force to overwrite it", path, kind.name)
		}
	}
	return nil
}

// Write is os.WriteFile behind Check.
func (g Guard) Write(kind Kind, path string, data []byte) error {
	if err := g.Check(kind, path); err != nil {
		return err
	}
	return os.WriteFile(path, data, 0o644)
}

func (g Guard) reads(output os.FileInfo) bool {
	for _, path := range g.Inputs {
		input, err := os.Stat(path)
		if path == "-" {
			input, err = os.Stdin.Stat()
		}
		if err == nil && os.SameFile(input, output) {
			return true
		}
	}
	return false
}

func (k Kind) holds(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	start, _ := io.ReadAll(io.LimitReader(file, 512)) // what cannot be read does not match
	if k.start == nil {
		return isGenerated(start)
	}
	return k.start.Match(start)
}

// isGenerated tells our made-up traffic from a real capture, which could not be made again, by its MAC addresses.
func isGenerated(start []byte) bool {
	const header, record = 24, 16
	if len(start) < header || string(start[:4]) != "\xD4\xC3\xB2\xA1" {
		return false
	}
	frame := start[min(header+record, len(start)):]
	return len(frame) < 12 || string(frame[:4]) == "\x02\x00\x00\x00" && string(frame[5:10]) == "\x02\x02\x00\x00\x00"
}
