package tofinotest

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/sketchtap/sketchtap/internal/base/wire"
)

const mirrorTable = "$mirror.cfg"

// fixedSchema has as much of the driver's own schema as is used.
const fixedSchema = `{"tables": [{"name": "$mirror.cfg", "id": 4278452225, "table_type": "MirrorCfg", "size": 1024,
	"key": [{"id": 1, "name": "$sid", "match_type": "Exact", "type": {"type": "uint16"}}],
	"action_specs": [{"id": 2, "name": "$normal", "data": []}],
	"data": [{"singleton": {"id": 5, "name": "$session_enable", "type": {"type": "bool"}}},
		{"singleton": {"id": 6, "name": "$direction", "type": {"type": "string"}}},
		{"singleton": {"id": 7, "name": "$ucast_egress_port", "type": {"type": "uint32"}}},
		{"singleton": {"id": 8, "name": "$ucast_egress_port_valid", "type": {"type": "bool"}}},
		{"singleton": {"id": 23, "name": "$max_pkt_len", "type": {"type": "uint16"}}}]}]}`

type field struct {
	ID    uint64
	Name  string
	Match string `json:"match_type"`
	Type  struct {
		Type  string
		Width int
	}
}

type action struct {
	ID   uint64
	Name string
	Data []field
}

type table struct {
	ID         uint64
	Name       string
	Kind       string `json:"table_type"`
	Size       int
	Key        []field
	Actions    []action `json:"action_specs"`
	Data       []struct{ Singleton field }
	Operations []string `json:"supported_operations"`

	entries  map[string]Entry // by the text of their key
	fallback Entry
	// A register's or a counter's cells, by field and pipe. Reads see the driver's, which only a Sync renews.
	chip, driver map[string][][]uint32
}

func (t *table) hasCells() bool { return t.Kind == "Register" || t.Kind == "Counter" }

func (t *table) reset() {
	t.entries, t.fallback, t.chip, t.driver = map[string]Entry{}, Entry{}, map[string][][]uint32{}, map[string][][]uint32{}
	for _, data := range t.Data {
		for range map[string]int{"Register": pipes, "Counter": 1}[t.Kind] {
			name := data.Singleton.Name
			t.chip[name], t.driver[name] = append(t.chip[name], make([]uint32, t.Size)), append(t.driver[name], make([]uint32, t.Size))
		}
	}
}

func (f *field) bits() int {
	width, _ := strconv.Atoi(strings.TrimPrefix(f.Type.Type, "uint"))
	return cmp.Or(f.Type.Width, width)
}

func (f *field) read(m wire.Message, at wire.Number) uint32 {
	b := m.Bytes(at)
	if len(b) != (f.bits()+7)/8 || len(b) == 0 {
		m.Fail(fmt.Errorf("%s has %d bits, and got %d bytes", f.Name, f.bits(), len(b)))
		return 0
	}
	number := binary.BigEndian.Uint64(slices.Concat(make([]byte, 8-len(b)), b))
	if number>>f.bits() != 0 {
		m.Fail(fmt.Errorf("%s cannot hold %d", f.Name, number))
	}
	return uint32(number)
}

func (f *field) write(w *wire.Writer, at wire.Number, number uint32) {
	w.Bytes(at, binary.BigEndian.AppendUint64(nil, uint64(number))[8-(f.bits()+7)/8:])
}

func find(m wire.Message, fields []field) *field {
	for i := range fields {
		if fields[i].ID == m.Uint(1) {
			return &fields[i]
		}
	}
	m.Fail(fmt.Errorf("there is no field %d", m.Uint(1)))
	return &field{}
}

func (t *table) fields(actionName string) (all []field) {
	for _, a := range t.Actions {
		if a.Name == actionName {
			all = slices.Clone(a.Data)
		}
	}
	for _, data := range t.Data {
		all = append(all, data.Singleton)
	}
	return all
}

// decode reads a TableEntry, and fails it for whatever the schema does not have.
func (t *table) decode(m wire.Message) (e Entry, key string) {
	e = Entry{Exact: map[string]uint32{}, Range: map[string][2]uint32{}, Data: map[string]uint32{}}
	for part := range m.Message(2).Messages(1) {
		if f := find(part, t.Key); f.Match == "Range" {
			e.Range[f.Name] = [2]uint32{f.read(part.Message(5), 1), f.read(part.Message(5), 2)}
		} else {
			e.Exact[f.Name] = f.read(part.Message(2), 1)
		}
	}
	if given := len(e.Exact) + len(e.Range); given > 0 {
		if given != len(t.Key) {
			m.Fail(fmt.Errorf("the key has %d of %d fields", given, len(t.Key)))
		}
		if key = "cell"; !t.hasCells() {
			key = fmt.Sprint(e.Exact, e.Range)
		} else if index := e.Exact[t.Key[0].Name]; int(index) >= t.Size {
			m.Fail(fmt.Errorf("index %d is beyond %d", index, t.Size))
		}
	}
	data, parameters := m.Message(3), 0
	if id := data.Uint(1); id != 0 {
		i := slices.IndexFunc(t.Actions, func(a action) bool { return a.ID == id })
		if i < 0 {
			m.Fail(fmt.Errorf("there is no action %d", id))
			return e, key
		}
		e.Action, parameters = t.Actions[i].Name, len(t.Actions[i].Data)
	}
	for part := range data.Messages(2) {
		switch f := find(part, t.fields(e.Action)); f.Type.Type {
		case "bool":
			e.Data[f.Name] = uint32(part.Uint(8))
		case "string":
			if text := string(part.Bytes(4)); text != "INGRESS" {
				m.Fail(fmt.Errorf("%s is %q", f.Name, text))
			}
		default:
			e.Data[f.Name] = f.read(part, 2)
		}
	}
	if len(e.Data) < parameters {
		m.Fail(fmt.Errorf("%s lacks a parameter", e.Action))
	}
	return e, key
}

// update does what the driver does with an Update of this type.
func (t *table) update(kind uint64, m wire.Message) error {
	const insert, modify, remove = 1, 2, 4
	e, key := t.decode(m)
	_, exists := t.entries[key]
	switch isDefault := m.Uint(4) != 0; {
	case m.Err() != nil:
		return m.Err()
	case kind == modify && isDefault && key == "":
		t.fallback = e
	case kind == modify && t.hasCells() && key != "":
		for name, value := range e.Data {
			for pipe := range t.chip[name] {
				index := e.Exact[t.Key[0].Name]
				t.chip[name][pipe][index], t.driver[name][pipe][index] = value, value
			}
		}
	case kind == remove && key == "" && !t.hasCells():
		clear(t.entries)
	case kind == remove && exists:
		delete(t.entries, key)
	case kind == insert && key != "" && !exists && e.Action != "" && len(t.entries) < t.Size:
		t.entries[key] = e
	default:
		return fmt.Errorf("an update of type %d does not apply to %s", kind, key)
	}
	return nil
}

func (t *table) sync(operation string) error {
	if !slices.ContainsFunc(t.Operations, func(name string) bool {
		return strings.HasPrefix(name, "Sync") && (operation == name || operation == "Sync")
	}) {
		return fmt.Errorf("there is no operation %q", operation)
	}
	for name := range t.chip {
		for pipe := range t.chip[name] {
			copy(t.driver[name][pipe], t.chip[name][pipe])
		}
	}
	return nil
}

// read writes the TableEntry that answers one.
func (t *table) read(m wire.Message, w *wire.Writer) error {
	asked, key := t.decode(m)
	e, exists := t.entries[key]
	if m.Err() != nil || !exists && (key == "" || !t.hasCells()) {
		return cmp.Or(m.Err(), errors.New("there is no such entry"))
	}
	w.Uint(1, t.ID)
	w.Bytes(2, m.Bytes(2))
	w.Message(3, func(w *wire.Writer) {
		if exists {
			w.Uint(1, t.Actions[slices.IndexFunc(t.Actions, func(a action) bool { return a.Name == e.Action })].ID)
		}
		for _, f := range t.fields(e.Action) {
			put := func(value uint32) { w.Message(2, func(w *wire.Writer) { w.Uint(1, f.ID); f.write(w, 2, value) }) }
			if exists {
				put(e.Data[f.Name])
			}
			for _, cells := range t.driver[f.Name] {
				put(cells[asked.Exact[t.Key[0].Name]])
			}
		}
	})
	return nil
}
