package act

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/sketchtap/sketchtap/internal/service/outfile"
)

// Ledger keeps one target's records over restarts.
type Ledger interface {
	Load(ctx context.Context) (map[string][]byte, error)
	// Save deletes the key if there is no data.
	Save(ctx context.Context, key string, data []byte) error
	// Turn is zero while another daemon makes the calls. It has a new value whenever one may have done so.
	Turn() uint64
}

// Ledgers opens a target's Ledger. Two daemons have the same identity for it only if their calls reach the same receiver.
type Ledgers func(name, identity string) (Ledger, error)

// InMemory is for a daemon that has nowhere to keep records.
func InMemory(string, string) (Ledger, error) { return noLedger{}, nil }

type noLedger struct{}

func (noLedger) Load(context.Context) (map[string][]byte, error) { return map[string][]byte{}, nil }
func (noLedger) Save(context.Context, string, []byte) error      { return nil }
func (noLedger) Turn() uint64                                    { return 1 }

// InDirectory keeps a file for each record. The caller sees to it that no other daemon uses the directory.
func InDirectory(path string) Ledgers {
	return func(name, _ string) (Ledger, error) {
		own := filepath.Join(path, name)
		return directory(own), os.MkdirAll(own, 0o700)
	}
}

type directory string

const recordSuffix = ".json"

func (directory) Turn() uint64 { return 1 }

func (d directory) Load(context.Context) (map[string][]byte, error) {
	files, err := os.ReadDir(string(d))
	if err != nil {
		return nil, err
	}
	records := map[string][]byte{}
	for _, file := range files {
		key, isRecord := strings.CutSuffix(file.Name(), recordSuffix)
		if !isRecord {
			continue
		}
		records[key], err = os.ReadFile(filepath.Join(string(d), file.Name()))
		if err != nil {
			return nil, err
		}
	}
	return records, nil
}

func (d directory) Save(_ context.Context, key string, data []byte) error {
	path := filepath.Join(string(d), key+recordSuffix)
	if len(data) > 0 {
		return outfile.Replace(path, data)
	}
	err := os.Remove(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	return err
}
