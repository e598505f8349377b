package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
)

// RestoreDirectory makes the store of an embedded bus. The store appears only once it is whole.
func RestoreDirectory(ctx context.Context, data string, in io.Reader) (Summary, error) {
	target := filepath.Join(data, server.JetStreamStoreDir)
	_, err := os.Lstat(target)
	if err == nil {
		return Summary{}, fmt.Errorf("%s has a store already, and a restore never overwrites one; name a new directory, or move this one away", data)
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return Summary{}, err
	}
	err = os.MkdirAll(data, 0o750)
	if err != nil {
		return Summary{}, err
	}
	scratch, err := os.MkdirTemp(data, "restoring-")
	if err != nil {
		return Summary{}, err
	}
	defer os.RemoveAll(scratch)
	summary, err := restoreOnNewServer(ctx, scratch, in)
	if err != nil {
		return Summary{}, err
	}
	err = syncTree(scratch)
	if err != nil {
		return Summary{}, err
	}
	// This fails if a collector has made a store there meanwhile.
	err = os.Rename(filepath.Join(scratch, server.JetStreamStoreDir), target)
	if err != nil {
		return Summary{}, err
	}
	return summary, syncPath(data)
}

func restoreOnNewServer(ctx context.Context, directory string, in io.Reader) (Summary, error) {
	bus, err := server.NewServer(&server.Options{JetStream: true, StoreDir: directory, JetStreamMaxStore: 1 << 60, DontListen: true, NoSigs: true, NoLog: true})
	if err != nil {
		return Summary{}, err
	}
	bus.Start()
	defer bus.WaitForShutdown()
	defer bus.Shutdown()
	conn, err := nats.Connect("", nats.InProcessServer(bus), nats.NoReconnect(), nats.Timeout(patience))
	if err != nil {
		return Summary{}, err
	}
	defer conn.Close()
	return Restore(ctx, conn, in, 1)
}

func syncTree(root string) error {
	return filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return syncPath(path)
	})
}

func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// TakeFile is Take into a file that only its owner can read. An old file of that name stays until the new one is whole.
func TakeFile(ctx context.Context, conn *nats.Conn, path string) (Summary, error) {
	old, err := os.Stat(path)
	if err == nil && !old.Mode().IsRegular() {
		return Summary{}, fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".partial-")
	if err != nil {
		return Summary{}, err
	}
	defer os.Remove(file.Name())
	summary, err := Take(ctx, conn, file)
	err = errors.Join(err, file.Sync(), file.Close())
	if err != nil {
		return Summary{}, err
	}
	err = os.Rename(file.Name(), path)
	if err != nil {
		return Summary{}, err
	}
	return summary, syncPath(filepath.Dir(path))
}
