package bfrt

import (
	"context"
	"errors"
	"net"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/test/testbed"
	"github.com/sketchtap/sketchtap/test/testbed/tofinotest"
)

func bound(t *testing.T) (*tofinotest.Server, *Client, *Schema) {
	listener := testbed.Must(new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0"))
	server := tofinotest.Serve(listener, "")
	t.Cleanup(server.Stop)
	c := testbed.Must(Dial(listener.Addr().String(), 1))
	t.Cleanup(func() { _ = c.Close() })
	programs, _, err := c.Programs()
	testbed.Check(errors.Join(err, c.Bind(programs[0].Name)))
	if _, err := Dial(listener.Addr().String(), 1); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("a second stream with one id gives %v", err)
	}
	return server, c, testbed.Must(ParseSchema(programs[0].Schema))
}

func TestWhatTheSchemaOrTheServerRefusesIsNamed(t *testing.T) {
	_, c, schema := bound(t)
	sessions := testbed.Must(schema.Table("Ingress.sketchflow.sessions"))
	entry := func(key Values, data Values) Entry {
		return Entry{Exact: key, Action: "Ingress.sketchflow.use_session", Data: data}
	}
	good := entry(Values{"pipe": 1}, Values{"session": 5})
	testbed.Check(c.Write(sessions.Insert(good)))
	widened, renumbered := *sessions, *sessions
	widened.Key = []Field{sessions.Key[0]}
	widened.Key[0].Type.Width, renumbered.ID = 9, 1
	for cause, update := range map[string]Update{
		"pipe, of 2 bits, cannot hold 4": sessions.Insert(entry(Values{"pipe": 4}, good.Data)),
		"unknown field, pipe":            sessions.Insert(entry(Values{"port": 1}, good.Data)),
		"lacks one of the fields":        sessions.Insert(entry(good.Exact, Values{"id": 1})),
		"no action drop":                 sessions.Insert(Entry{Exact: good.Exact, Action: "drop"}),
		"lacks a parameter":              sessions.Insert(entry(Values{"pipe": 2}, nil)),
		"does not apply":                 sessions.Insert(good),
		"has 2 bits, and got 2 bytes":    widened.Insert(good),
		"no table 1":                     renumbered.Insert(good),
	} {
		if err := c.Write(sessions.Delete(good.Exact), sessions.Insert(good), update); !errors.Is(err, ErrRejected) || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

func TestReadsSeeTheChipOnlyAfterASync(t *testing.T) {
	server, c, schema := bound(t)
	totals := testbed.Must(schema.Table("Ingress.aroma.totals"))
	server.Receive(0, make([]byte, 60))
	for _, want := range []uint64{0, 60} {
		var got []uint64
		testbed.Check(c.Read(totals, []uint64{1}, func(row Row) error { got = row.Values["$COUNTER_SPEC_BYTES"]; return nil }))
		if len(got) != 1 || got[0] != want {
			t.Errorf("the bytes are %d, want %d", got, want)
		}
		testbed.Check(c.Write(totals.Sync()))
	}
}

func FuzzAnswer(f *testing.F) {
	const schema = `{"tables": [{"name": "r", "id": 3, "key": [{"id": 1, "name": "i", "match_type": "Exact", "type": {"type": "uint32"}}],
		"data": [{"singleton": {"id": 2, "name": "f1", "type": {"type": "bytes", "width": 32}}}]}]}`
	entry := Entry{Exact: Values{"i": 7}, Data: Values{"f1": 9}}
	var seed wire.Writer
	seed.Bytes(readEntities, wire.Read(testbed.Must(ParseSchema([]byte(schema))).Tables[0].Modify(entry).message).Bytes(updateEntity))
	f.Add([]byte(schema), seed.Data)
	f.Fuzz(func(t *testing.T, text, answer []byte) {
		s, err := ParseSchema(text)
		if err != nil || len(s.Tables) == 0 {
			return
		}
		s.Tables[0].Modify(entry)
		visits := 0
		left, _ := s.Tables[0].visitRows(answer, []uint64{7}, func(row Row) error {
			if visits++; row.Index != 7 || len(row.Values["f1"]) > maxValues {
				t.Errorf("the row is %+v", row)
			}
			return nil
		})
		if visits+len(left) != 1 {
			t.Errorf("%d rows were visited, and %d are left", visits, len(left))
		}
	})
}
