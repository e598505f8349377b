package agent

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/sketchtap/sketchtap/internal/detect/event"
	"github.com/sketchtap/sketchtap/internal/service/outfile"
)

func (c Config) isLive() bool {
	return c.Switch != nil || slices.ContainsFunc(c.Inputs, func(input string) bool {
		kind, _, _ := SplitInput(input)
		return kind != FileInput
	})
}

// statePath is where events outlast a restart, or empty. Captures have nothing to go on with.
func (c Config) statePath() string {
	ofUnit, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":") // from systemd
	parent := cmp.Or(c.Spool, ofUnit)
	switch {
	case !c.isLive():
		return ""
	case c.State != "" || parent == "":
		return c.State
	default:
		return filepath.Join(parent, "events")
	}
}

// state is the directory of an agent's findings, and of what its actions have been told.
type state struct{ directory *os.File }

func openState(path string) (*state, error) {
	err := os.MkdirAll(path, 0o700)
	if err != nil {
		return nil, err
	}
	directory, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	err = syscall.Flock(int(directory.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s is in use as another agent's state, or as the spool", path), directory.Close())
	}
	return &state{directory}, nil
}

func (s *state) findingsPath() string { return filepath.Join(s.directory.Name(), "findings.json") }

func (s *state) readFindings() (findings []event.Heard, err error) {
	data, err := os.ReadFile(s.findingsPath())
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	err = json.Unmarshal(data, &findings)
	for i := range findings {
		err = cmp.Or(err, findings[i].Check())
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.findingsPath(), err)
	}
	return findings, nil
}

func (s *state) writeFindings(findings []event.Heard) error {
	data, err := json.Marshal(findings)
	if err != nil {
		return err
	}
	return outfile.Replace(s.findingsPath(), data)
}
