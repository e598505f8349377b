package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/nats-io/nats.go"
)

// A collector's embedded bus is reached through a Unix socket in its data directory. So a backup is
// open to those who could read the store's files anyway, and to no token and no other host.
const socketFolder, socketName = "control", "socket"

// tokenField is the room for the bus's own token, which the socket sends before the bus speaks.
const tokenField = 128

// socketPath works around the limit on the length of a socket's path. It is valid while the folder is open.
func socketPath(folder *os.File) string {
	const longest = 100
	path := filepath.Join(folder.Name(), socketName)
	if len(path) <= longest {
		return path
	}
	return fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), socketName)
}

// ServeSocket passes connections on to a bus until stop is called. The caller has locked the data directory.
func ServeSocket(ctx context.Context, data string, bus nats.InProcessConnProvider, token string) (stop func(), err error) {
	path := filepath.Join(data, socketFolder)
	_ = os.Remove(filepath.Join(path, socketName)) // a killed collector leaves it behind
	err = errors.Join(os.MkdirAll(path, 0o700), os.Chmod(path, 0o700))
	if err != nil {
		return nil, err
	}
	folder, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "unix", socketPath(folder))
	if err != nil {
		return nil, errors.Join(err, folder.Close())
	}
	serving, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	running.Go(func() {
		for serving.Err() == nil {
			client, err := listener.Accept()
			if err != nil { // it is closed, or the process has no descriptors for now
				time.Sleep(10 * time.Millisecond)
				continue
			}
			running.Go(func() { relay(serving, client, bus, token) })
		}
	})
	return func() {
		cancel()
		_ = listener.Close()
		running.Wait()
		_ = folder.Close()
	}, nil
}

// relay says nothing of errors, which the client sees as the end of its connection.
func relay(ctx context.Context, client net.Conn, bus nats.InProcessConnProvider, token string) {
	inner, err := bus.InProcessConn()
	if err != nil {
		_ = client.Close()
		return
	}
	hangUp := func() {
		_ = client.Close()
		_ = inner.Close()
	}
	defer context.AfterFunc(ctx, hangUp)()
	_, _ = fmt.Fprintf(client, "%-*s", tokenField, token)
	var copying sync.WaitGroup
	copying.Go(func() {
		_, _ = io.Copy(inner, client)
		hangUp()
	})
	_, _ = io.Copy(client, inner)
	hangUp()
	copying.Wait()
}

// openSocket gives the NATS client a connection that is open already.
type openSocket struct{ conn net.Conn }

func (s openSocket) InProcessConn() (net.Conn, error) { return s.conn, nil }

// DialSocket connects to the collector that runs on a data directory.
func DialSocket(ctx context.Context, data string) (*nats.Conn, error) {
	socket, err := dial(ctx, data)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) {
		return nil, fmt.Errorf("no collector of this release is running on %s; the directory of one that has stopped can simply be copied", data)
	}
	if err != nil {
		return nil, err
	}
	token := make([]byte, tokenField)
	_ = socket.SetReadDeadline(time.Now().Add(patience)) // the NATS client sets its own
	_, err = io.ReadFull(socket, token)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("the collector does not answer: %w", err), socket.Close())
	}
	return nats.Connect("", nats.InProcessServer(openSocket{socket}), nats.Token(strings.TrimSpace(string(token))), nats.NoReconnect(), nats.Timeout(patience))
}

func dial(ctx context.Context, data string) (net.Conn, error) {
	folder, err := os.Open(filepath.Join(data, socketFolder))
	if err != nil {
		return nil, err
	}
	defer folder.Close()
	return new(net.Dialer).DialContext(ctx, "unix", socketPath(folder))
}
