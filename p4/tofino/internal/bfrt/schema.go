package bfrt

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Schema is what matters of a bf-rt.json.
type Schema struct {
	Tables []*Table `json:"tables"`
}

// Table is a match table, a register, a counter or one of the chip's own tables.
type Table struct {
	Name    string   `json:"name"`
	ID      uint32   `json:"id"`
	Size    int      `json:"size"`
	Key     []Field  `json:"key"`
	Actions []Action `json:"action_specs"`
	Data    []struct {
		Field `json:"singleton"`
	} `json:"data"`
}

// Action is one of a table's, with its parameters.
type Action struct {
	Name string  `json:"name"`
	ID   uint32  `json:"id"`
	Data []Field `json:"data"`
}

// Field is part of a key, a parameter, or a table's own data.
type Field struct {
	Name  string `json:"name"`
	ID    uint32 `json:"id"`
	Match string `json:"match_type"`
	Type  struct {
		Name  string `json:"type"`
		Width int    `json:"width"`
	} `json:"type"`
}

// ParseSchema reads a program's schema, or that of the chip's own tables.
func ParseSchema(text []byte) (*Schema, error) {
	s := &Schema{}
	if err := json.Unmarshal(text, s); err != nil {
		return nil, fmt.Errorf("its schema is unreadable: %w", err)
	}
	s.Tables = slices.DeleteFunc(s.Tables, func(t *Table) bool { return t == nil })
	return s, nil
}

// Table finds a table by its name below the pipeline's. It must be there once.
func (s *Schema) Table(name string) (*Table, error) {
	var found []*Table
	for _, t := range s.Tables {
		if t.Name == name || strings.HasSuffix(t.Name, "."+name) {
			found = append(found, t)
		}
	}
	if len(found) != 1 {
		return nil, fmt.Errorf("it has %d tables named %s, not 1", len(found), name)
	}
	return found[0], nil
}

// Action returns nil for one that the table lacks.
func (t *Table) Action(name string) *Action {
	if i := slices.IndexFunc(t.Actions, func(a Action) bool { return a.Name == name }); i >= 0 {
		return &t.Actions[i]
	}
	return nil
}

// fields are those that an entry with this action can have; the action may be nil.
func (t *Table) fields(action *Action) (all []Field) {
	if action != nil {
		all = slices.Clone(action.Data)
	}
	for _, data := range t.Data {
		all = append(all, data.Field)
	}
	return all
}

// bytes writes a number as the server wants it: big-endian, and exactly as long as the field.
func (f *Field) bytes(number uint64) ([]byte, error) {
	width := f.Type.Width
	if bits, isNumber := strings.CutPrefix(f.Type.Name, "uint"); isNumber {
		width, _ = strconv.Atoi(bits)
	}
	if width < 1 || width > 64 || width < 64 && number>>width != 0 {
		return nil, fmt.Errorf("%s, of %d bits, cannot hold %d", f.Name, width, number)
	}
	b := make([]byte, (width+7)/8)
	for i := range b {
		b[len(b)-1-i] = byte(number >> (8 * i))
	}
	return b, nil
}
