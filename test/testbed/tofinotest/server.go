package tofinotest

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// SchemaPath is what the Tofino compiler wrote for the program with its default settings.
func SchemaPath() string {
	return filepath.Join(testbed.Root(), "p4", "tofino", "testdata", "bfrt.json")
}

// Server is the driver of a chip with two pipes, as far as its source says what it accepts.
type Server struct {
	grpc    *grpc.Server
	program string
	schema  []byte

	lock     sync.Mutex
	byID     map[uint64]*table
	byName   map[string]*table
	clients  map[uint64]bool // that are subscribed; true for the one that is bound
	pipeline *Pipeline       // nil if the tables have changed since
	observe  func(method string, request []byte)
}

type plainBytes struct{}

func (plainBytes) Name() string                        { return "proto" }
func (plainBytes) Marshal(message any) ([]byte, error) { return message.([]byte), nil }
func (plainBytes) Unmarshal(data []byte, message any) error {
	*message.(*[]byte) = slices.Clone(data)
	return nil
}

// Serve has sketchtap's program loaded, or with a schema, another.
func Serve(listener net.Listener, otherSchema string) *Server {
	s := &Server{program: "sketchtap", byID: map[uint64]*table{}, byName: map[string]*table{}, clients: map[uint64]bool{}}
	if s.schema = testbed.Must(os.ReadFile(SchemaPath())); otherSchema != "" {
		s.program, s.schema = "other", []byte(otherSchema)
	}
	for _, text := range [][]byte{s.schema, []byte(fixedSchema)} {
		var schema struct{ Tables []*table }
		testbed.Check(json.Unmarshal(text, &schema))
		for _, t := range schema.Tables {
			s.byID[t.ID], s.byName[strings.TrimPrefix(t.Name, "pipe.")] = t, t
		}
	}
	s.ClearTables()
	s.grpc = grpc.NewServer(grpc.ForceServerCodec(plainBytes{}), grpc.UnknownServiceHandler(s.handle), grpc.WaitForHandlers(true))
	go func() { _ = s.grpc.Serve(listener) }()
	return s
}

// Stop drops every connection.
func (s *Server) Stop() { s.grpc.Stop() }

// ClearTables is what an operator may do from the driver's shell.
func (s *Server) ClearTables() {
	s.lock.Lock()
	defer s.lock.Unlock()
	for _, t := range s.byID {
		t.reset()
	}
	s.pipeline = nil
}

// Observe shows each further request to a function.
func (s *Server) Observe(observe func(method string, request []byte)) {
	s.lock.Lock()
	defer s.lock.Unlock()
	s.observe = observe
}

func (s *Server) handle(_ any, stream grpc.ServerStream) error {
	var request []byte
	if err := stream.RecvMsg(&request); err != nil {
		return err
	}
	method, _ := grpc.MethodFromServerStream(stream)
	answer, err := s.answer(method, request)
	if err != nil {
		return err
	}
	if err = stream.SendMsg(answer); path.Base(method) == "StreamChannel" {
		_ = stream.RecvMsg(new([]byte))
		s.lock.Lock()
		defer s.lock.Unlock()
		delete(s.clients, wire.Read(request).Uint(1))
	}
	return err
}

func (s *Server) answer(method string, request []byte) ([]byte, error) {
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.observe != nil {
		s.observe(path.Base(method), request)
	}
	m, w := wire.Read(request), &wire.Writer{}
	var err error
	switch strings.TrimPrefix(method, "/bfrt_proto.BfRuntime/") {
	case "StreamChannel":
		if _, taken := s.clients[m.Uint(1)]; taken {
			return nil, status.Error(codes.InvalidArgument, "that client id is in use")
		}
		s.clients[m.Uint(1)] = false
		w.Message(1, func(w *wire.Writer) { w.Message(4, func(*wire.Writer) {}) })
	case "GetForwardingPipelineConfig":
		w.Message(1, func(w *wire.Writer) { w.Bytes(1, []byte(s.program)); w.Bytes(2, s.schema) })
		w.Message(2, func(w *wire.Writer) { w.Bytes(1, []byte(fixedSchema)) })
	case "SetForwardingPipelineConfig":
		err = s.bind(m)
	case "Write":
		err = s.each(m, s.write)
	case "Read":
		err = s.each(m, func(entity wire.Message) error {
			t, err := s.table(entity.Message(1))
			if err == nil {
				w.Message(1, func(w *wire.Writer) { w.Message(1, func(w *wire.Writer) { err = t.read(entity.Message(1), w) }) })
			}
			return err
		})
	default:
		err = status.Error(codes.Unimplemented, method)
	}
	return w.Data, err
}

func (s *Server) bind(m wire.Message) error {
	if _, subscribed := s.clients[m.Uint(2)]; !subscribed || m.Uint(3) != 0 || string(m.Message(6).Bytes(1)) != s.program {
		return status.Error(codes.InvalidArgument, "only a subscriber can bind, and only to the loaded program")
	}
	for id, bound := range s.clients {
		if bound {
			return status.Errorf(codes.AlreadyExists, "client %d has this program", id)
		}
	}
	s.clients[m.Uint(2)] = true
	return nil
}

// each reports an item's failure as the driver does: in the details, behind a verdict for each earlier item.
func (s *Server) each(m wire.Message, do func(item wire.Message) error) error {
	if target := m.Message(1); !s.clients[m.Uint(2)] || target.Uint(1) != 0 || target.Uint(2) != 0xFFFF {
		return status.Error(codes.NotFound, "the client is not bound, or its target is not all of device 0")
	}
	failure := status.New(codes.Unknown, "an item failed").Proto()
	for item := range m.All(3) {
		var verdict wire.Writer
		err := do(wire.Read(item))
		if err != nil {
			verdict.Uint(1, uint64(codes.InvalidArgument))
			verdict.Bytes(2, []byte(err.Error()))
		}
		if failure.Details = append(failure.Details, &anypb.Any{TypeUrl: "type.googleapis.com/bfrt_proto.Error", Value: verdict.Data}); err != nil {
			return status.FromProto(failure).Err()
		}
	}
	return m.Err()
}

func (s *Server) table(m wire.Message) (*table, error) {
	if t := s.byID[m.Uint(1)]; t != nil {
		return t, nil
	}
	return nil, fmt.Errorf("there is no table %d", m.Uint(1))
}

func (s *Server) write(update wire.Message) error {
	entity := update.Message(2)
	if t, err := s.table(entity.Message(4)); err == nil {
		return t.sync(string(entity.Message(4).Bytes(2)))
	}
	t, err := s.table(entity.Message(1))
	if err != nil {
		return errors.Join(err, update.Err())
	}
	if !t.hasCells() && entity.Message(1).Uint(4) == 0 {
		s.pipeline = nil
	}
	return t.update(update.Uint(1), entity.Message(1))
}
