package httpserve

import (
	"bufio"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sketchtap/sketchtap/internal/service/access"
)

// pipes is a listener whose connections are in memory, and so follow the clock of testing/synctest.
type pipes struct {
	arriving chan net.Conn
	closing  sync.Once
}

func (p *pipes) Accept() (net.Conn, error) {
	conn, open := <-p.arriving
	if !open {
		return nil, net.ErrClosed
	}
	return conn, nil
}

func (p *pipes) Close() error {
	p.closing.Do(func() { close(p.arriving) })
	return nil
}

func (*pipes) Addr() net.Addr { return &net.TCPAddr{} }

func (p *pipes) get(t *testing.T) *http.Response {
	near, far := net.Pipe()
	t.Cleanup(func() { near.Close() })
	p.arriving <- far
	_, _ = io.WriteString(near, "GET / HTTP/1.1\r\nHost: localhost\r\n\r\n") // reading fails too
	response, err := http.ReadResponse(bufio.NewReader(near), nil)
	if err != nil {
		t.Fatal(err)
	}
	return response
}

//nolint:bodyclose // the connections are closed
func TestAStalledReaderKeepsItsStreamUntilAnotherNeedsThePlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const length = 100_000
		listener := &pipes{arriving: make(chan net.Conn)}
		keys, err := access.NewKeyring(access.Reader, "", access.TLS{}.Server)
		if err != nil {
			t.Fatal(err)
		}
		s := &Server{listener: listener, keys: keys}
		s.Serve(Streams(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, length)) })), slog.New(slog.DiscardHandler))
		defer s.Close()
		var readers []*http.Response
		for range streaming {
			readers = append(readers, listener.get(t))
			time.Sleep(time.Second)
		}
		refused := listener.get(t)
		if refused.StatusCode != http.StatusTooManyRequests {
			t.Errorf("one stream too many has status %d", refused.StatusCode)
		}

		time.Sleep(time.Hour)
		readers = append(readers, listener.get(t))
		for i, reader := range readers {
			body, err := io.ReadAll(reader.Body)
			isWhole := err == nil && len(body) == length
			if isWhole != (i > 0) || i == 0 && err == nil {
				t.Errorf("reader %d got %d bytes, and %v", i, len(body), err)
			}
		}
	})
}
