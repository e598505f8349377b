// Package bfrt is a client of BF Runtime, the gRPC service of a Tofino's driver. It has the few
// calls that sketchtap needs, for device 0 and all of its pipes.
package bfrt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/sketchtap/sketchtap/internal/base/wire"
)

const (
	service = "/bfrt_proto.BfRuntime/"

	connectTimeout = 5 * time.Second
	callTimeout    = 20 * time.Second
	batch          = 2048      // updates or entities in a request
	maxAnswer      = 256 << 20 // a program comes with its binaries
)

// More field numbers. Write and Read requests have the same.
const (
	streamClient, streamSubscribe              = 1, 2
	subscribeNotifications, subscribeStatus    = 3, 4
	answerSubscribe, answerWarmInit            = 1, 5
	getClient, gotPrograms, gotFixed           = 2, 1, 2
	programName, programSchema, fixedSchema    = 1, 2, 1
	setClient, setProgram                      = 2, 6
	requestTarget, requestClient, requestItems = 1, 2, 3
	targetPipe, targetDirection, targetParser  = 2, 3, 4
	allPipes, bothDirections, allParsers       = 0xFFFF, 0xFF, 0xFF
	readEntities                               = 1
	statusCode, statusMessage                  = 1, 2
)

var (
	// ErrOwned says that another client is bound to the program.
	ErrOwned = errors.New("the driver binds one client to a program")
	// ErrRejected is wrapped where the server or its schema refuses an entry.
	ErrRejected = errors.New("the switch rejected it")
)

// encoded lets gRPC carry messages that are bytes already.
type encoded struct{}

func (encoded) Name() string                        { return "proto" }
func (encoded) Marshal(message any) ([]byte, error) { return message.([]byte), nil }
func (encoded) Unmarshal(data []byte, message any) error {
	*message.(*[]byte) = slices.Clone(data)
	return nil
}

// Client is one subscription, for one goroutine at a time.
type Client struct {
	conn *grpc.ClientConn
	id   uint32
	// session ends with the stream. gRPC would connect again by itself, to a driver that has forgotten us.
	session context.Context
	end     context.CancelCauseFunc
	ended   chan struct{}
}

// Dial subscribes. The server refuses an id that it has a stream for.
func Dial(address string, id uint32) (*Client, error) {
	conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.ForceCodec(encoded{}), grpc.MaxCallRecvMsgSize(maxAnswer)))
	if err != nil {
		return nil, err
	}
	c := &Client{conn: conn, id: id, ended: make(chan struct{})}
	c.session, c.end = context.WithCancelCause(context.Background())
	patience := time.AfterFunc(connectTimeout, func() { c.end(errors.New("nothing answers as BF Runtime")) })
	stream, err := c.subscribe()
	if patience.Stop(); err != nil {
		err = c.explain("subscribing", err)
		c.end(err)
		return nil, errors.Join(err, conn.Close())
	}
	go c.listen(stream)
	return c, nil
}

func (c *Client) subscribe() (grpc.ClientStream, error) {
	stream, err := c.conn.NewStream(c.session, &grpc.StreamDesc{ServerStreams: true, ClientStreams: true}, service+"StreamChannel")
	if err != nil {
		return nil, err
	}
	var w wire.Writer
	w.Uint(streamClient, uint64(c.id))
	w.Message(streamSubscribe, func(w *wire.Writer) { w.Message(subscribeNotifications, func(*wire.Writer) {}) })
	_ = stream.SendMsg(w.Data) // its cause comes with the answer
	var answer []byte
	if err := stream.RecvMsg(&answer); err != nil {
		return nil, err
	}
	verdict := wire.Read(answer).Message(answerSubscribe).Message(subscribeStatus)
	if code := verdict.Uint(statusCode); code != 0 {
		return nil, fmt.Errorf("%v: %q", codes.Code(code), verdict.Bytes(statusMessage))
	}
	return stream, verdict.Err()
}

func (c *Client) listen(stream grpc.ClientStream) {
	defer close(c.ended)
	for {
		var message []byte
		if err := stream.RecvMsg(&message); err != nil {
			c.end(c.explain("the stream ended", err))
			return
		}
		for range wire.Read(message).Messages(answerWarmInit) {
			c.end(errors.New("a program is being loaded"))
		}
	}
}

// Close releases the program for another client.
func (c *Client) Close() error {
	c.end(errors.New("the client is closed"))
	<-c.ended
	return c.conn.Close()
}

// context tells the server of a deadline beyond ours. By itself it would give up on a Sync after
// five seconds, and answer as if the values were fresh.
func (c *Client) context() (context.Context, context.CancelFunc) {
	return context.WithTimeout(metadata.AppendToOutgoingContext(c.session, "deadline_sec", strconv.Itoa(int(2*callTimeout/time.Second))), callTimeout)
}

func (c *Client) call(method string, request []byte) (answer []byte, err error) {
	ctx, cancel := c.context()
	defer cancel()
	err = c.conn.Invoke(ctx, service+method, request, &answer)
	return answer, err
}

// explain digs out the cause. A failed batch has a verdict for each item up to its last bad one.
func (c *Client) explain(doing string, err error) error {
	if cause := context.Cause(c.session); cause != nil {
		return cause
	}
	verdict := status.Convert(err)
	for _, detail := range verdict.Proto().GetDetails() {
		if item := wire.Read(detail.GetValue()); item.Uint(statusCode) != 0 {
			return fmt.Errorf("%s: %w: %v: %.300q", doing, ErrRejected, codes.Code(item.Uint(statusCode)), item.Bytes(statusMessage))
		}
	}
	return fmt.Errorf("%s: %.300s", doing, verdict.Message())
}

// Program is one that the chip has loaded.
type Program struct {
	Name   string
	Schema []byte
}

// Programs also returns the schema of the chip's own tables.
func (c *Client) Programs() (programs []Program, fixed []byte, err error) {
	var w wire.Writer
	w.Uint(getClient, uint64(c.id))
	answer, err := c.call("GetForwardingPipelineConfig", w.Data)
	if err != nil {
		return nil, nil, c.explain("asking for the programs", err)
	}
	m := wire.Read(answer)
	for program := range m.Messages(gotPrograms) {
		programs = append(programs, Program{string(program.Bytes(programName)), program.Bytes(programSchema)})
	}
	return programs, m.Message(gotFixed).Bytes(fixedSchema), m.Err()
}

// Bind makes this the program's one controller, for as long as the stream lasts.
func (c *Client) Bind(program string) error {
	var w wire.Writer
	w.Uint(setClient, uint64(c.id))
	w.Message(setProgram, func(w *wire.Writer) { w.Bytes(programName, []byte(program)) })
	switch _, err := c.call("SetForwardingPipelineConfig", w.Data); {
	case status.Code(err) == codes.AlreadyExists:
		return fmt.Errorf("%w: %.300q", ErrOwned, status.Convert(err).Message())
	case err != nil:
		return c.explain("binding", err)
	}
	return nil
}

func (c *Client) request() *wire.Writer {
	w := &wire.Writer{}
	w.Message(requestTarget, func(w *wire.Writer) {
		w.Uint(targetPipe, allPipes)
		w.Uint(targetDirection, bothDirections)
		w.Uint(targetParser, allParsers)
	})
	w.Uint(requestClient, uint64(c.id))
	return w
}

// Write applies updates to one table in order, and sends none if the schema refuses any.
func (c *Client) Write(updates ...Update) error {
	for _, u := range updates {
		if u.err != nil {
			return fmt.Errorf("%s: %w: %w", u.table, ErrRejected, u.err)
		}
	}
	for some := range slices.Chunk(updates, batch) {
		w := c.request()
		for _, u := range some {
			w.Bytes(requestItems, u.message)
		}
		if _, err := c.call("Write", w.Data); err != nil {
			return c.explain("writing "+some[0].table, err)
		}
	}
	return nil
}

// Read visits the driver's copy of some entries, in the order asked, of a table whose key is one number.
func (c *Client) Read(t *Table, indexes []uint64, visit func(Row) error) error {
	if len(t.Key) != 1 {
		return fmt.Errorf("%s: %w: its key has %d fields", t.Name, ErrRejected, len(t.Key))
	}
	for some := range slices.Chunk(indexes, batch) {
		if err := c.readBatch(t, some, visit); err != nil {
			return c.explain("reading "+t.Name, err)
		}
	}
	return nil
}

func (c *Client) readBatch(t *Table, indexes []uint64, visit func(Row) error) (err error) {
	w := c.request()
	for _, index := range indexes {
		w.Message(requestItems, func(w *wire.Writer) {
			w.Message(entityEntry, func(w *wire.Writer) {
				w.Uint(entryTable, uint64(t.ID))
				err = cmp.Or(err, t.writeKey(w, Entry{Exact: Values{t.Key[0].Name: index}}))
			})
		})
	}
	if err != nil {
		return err
	}
	ctx, cancel := c.context()
	defer cancel()
	stream, err := c.conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, service+"Read")
	if err != nil {
		return err
	}
	_, _ = stream.SendMsg(w.Data), stream.CloseSend() // a cause comes with the answer
	var wrong error                                   // the server's own verdict, which comes last, says more
	for {
		var answer []byte
		if err := stream.RecvMsg(&answer); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		if wrong == nil {
			indexes, wrong = t.visitRows(answer, indexes, visit)
		}
	}
	if wrong == nil && len(indexes) > 0 {
		return fmt.Errorf("the answer lacks entry %d", indexes[0])
	}
	return wrong
}

// visitRows returns the indexes that are still to come.
func (t *Table) visitRows(answer []byte, indexes []uint64, visit func(Row) error) ([]uint64, error) {
	m := wire.Read(answer)
	for entity := range m.Messages(readEntities) {
		switch row := t.parseRow(entity); {
		case m.Err() != nil:
		case len(indexes) == 0 || row.Index != indexes[0]:
			m.Fail(fmt.Errorf("the answer has entry %d out of turn", row.Index))
		default:
			m.Fail(visit(row))
			indexes = indexes[1:]
		}
	}
	return indexes, m.Err()
}
