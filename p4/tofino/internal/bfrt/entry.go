package bfrt

import (
	"cmp"
	"fmt"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/sketchtap/sketchtap/internal/base/wire"
)

// The field numbers and enums of bfruntime.proto, each named after its message.
const (
	updateType, updateEntity         = 1, 2
	insert, modify, remove           = 1, 2, 4
	entityEntry, entityOperation     = 1, 4
	operationTable, operationName    = 1, 2
	entryTable, entryKey, entryData  = 1, 2, 3
	entryIsDefault                   = 4
	keyFields, keyFieldID            = 1, 1
	keyFieldExact, keyFieldRange     = 2, 5
	exactValue, rangeLow, rangeHigh  = 1, 1, 2
	dataAction, dataFields           = 1, 2
	dataFieldID, dataFieldStream     = 1, 2
	dataFieldString, dataFieldIsTrue = 4, 8
)

// Values are numbers by their field's name. A bool is 0 or 1.
type Values map[string]uint64

// Entry is a row of a table, by the schema's names.
type Entry struct {
	Exact  Values
	Range  map[string][2]uint64
	Action string // empty for a register or a counter
	Data   Values
	Text   map[string]string // data that is no number
}

// Update is one change, or why the schema does not allow it.
type Update struct {
	message []byte
	table   string
	err     error
}

func (t *Table) update(kind uint64, entity wire.Number, write func(*wire.Writer) error) Update {
	var w wire.Writer
	var err error
	w.Uint(updateType, kind)
	w.Message(updateEntity, func(w *wire.Writer) { w.Message(entity, func(w *wire.Writer) { err = write(w) }) })
	return Update{w.Data, t.Name, err}
}

func (t *Table) change(kind uint64, e Entry) Update {
	return t.update(kind, entityEntry, func(w *wire.Writer) error {
		w.Uint(entryTable, uint64(t.ID))
		return cmp.Or(t.writeKey(w, e), t.writeData(w, e))
	})
}

// Insert adds an entry that is not there.
func (t *Table) Insert(e Entry) Update { return t.change(insert, e) }

// Modify changes an entry that is, as every cell of a register or a counter always is.
func (t *Table) Modify(e Entry) Update { return t.change(modify, e) }

// Delete removes the entry with this key.
func (t *Table) Delete(key Values) Update { return t.change(remove, Entry{Exact: key}) }

// Clear removes all entries.
func (t *Table) Clear() Update { return t.Delete(nil) }

// SetDefault says what a miss does.
func (t *Table) SetDefault(action string, data Values) Update {
	return t.update(modify, entityEntry, func(w *wire.Writer) error {
		w.Uint(entryTable, uint64(t.ID))
		err := t.writeData(w, Entry{Action: action, Data: data})
		w.Bool(entryIsDefault, true)
		return err
	})
}

// Sync copies a register or a counter from the chip to the driver, where reads find it.
func (t *Table) Sync() Update {
	return t.update(insert, entityOperation, func(w *wire.Writer) error {
		w.Uint(operationTable, uint64(t.ID))
		w.Bytes(operationName, []byte("Sync"))
		return nil
	})
}

func (t *Table) writeKey(w *wire.Writer, e Entry) (err error) {
	given := len(e.Exact) + len(e.Range)
	if given == 0 {
		return nil
	} else if given != len(t.Key) {
		return fmt.Errorf("its key has %d fields, not %d", len(t.Key), given)
	}
	number := func(w *wire.Writer, at wire.Number, field *Field, value uint64) {
		b, bad := field.bytes(value)
		w.Bytes(at, b)
		err = cmp.Or(err, bad)
	}
	w.Message(entryKey, func(w *wire.Writer) {
		for i := range t.Key {
			field := &t.Key[i]
			w.Message(keyFields, func(w *wire.Writer) {
				w.Uint(keyFieldID, uint64(field.ID))
				if value, given := e.Exact[field.Name]; given && field.Match == "Exact" {
					w.Message(keyFieldExact, func(w *wire.Writer) { number(w, exactValue, field, value) })
				} else if span, given := e.Range[field.Name]; given && field.Match == "Range" {
					w.Message(keyFieldRange, func(w *wire.Writer) {
						number(w, rangeLow, field, span[0])
						number(w, rangeHigh, field, span[1])
					})
				} else {
					err = fmt.Errorf("its key has an unknown field, %s (%s)", field.Name, field.Match)
				}
			})
		}
	})
	return err
}

func (t *Table) writeData(w *wire.Writer, e Entry) (err error) {
	action, left := t.Action(e.Action), len(e.Data)+len(e.Text)
	switch {
	case action == nil && e.Action != "":
		return fmt.Errorf("it has no action %s", e.Action)
	case action == nil && left == 0:
		return nil
	}
	w.Message(entryData, func(w *wire.Writer) {
		if action != nil {
			w.Uint(dataAction, uint64(action.ID))
		}
		for _, field := range t.fields(action) {
			number, isNumber := e.Data[field.Name]
			text, isText := e.Text[field.Name]
			if !isNumber && !isText {
				continue
			}
			left--
			w.Message(dataFields, func(w *wire.Writer) {
				w.Uint(dataFieldID, uint64(field.ID))
				switch {
				case isText:
					w.Bytes(dataFieldString, []byte(text))
				case field.Type.Name == "bool": // in a oneof, so false is written too
					w.Data = protowire.AppendVarint(protowire.AppendTag(w.Data, dataFieldIsTrue, protowire.VarintType), min(number, 1))
				default:
					b, bad := field.bytes(number)
					w.Bytes(dataFieldStream, b)
					err = cmp.Or(err, bad)
				}
			})
		}
	})
	if left != 0 {
		return fmt.Errorf("it lacks one of the fields %v %v", e.Data, e.Text)
	}
	return err
}

// maxValues bounds what one field of one entry may have: a register has a value for each pipe.
const maxValues = 8

// Row is an entry that was read.
type Row struct {
	Index uint64 // the first field of its key
	// Values has each field's numbers, by the field's name.
	Values map[string][]uint64
}

func (t *Table) parseRow(entity wire.Message) Row {
	entry := entity.Message(entityEntry)
	if id := entry.Uint(entryTable); id != uint64(t.ID) {
		entry.Fail(fmt.Errorf("the answer is about table %d", id))
	}
	number := func(b []byte) (n uint64) {
		if len(b) > 8 {
			entry.Fail(fmt.Errorf("a value has %d bytes", len(b)))
		}
		for _, digit := range b {
			n = n<<8 | uint64(digit)
		}
		return n
	}
	row := Row{Index: number(entry.Message(entryKey).Message(keyFields).Message(keyFieldExact).Bytes(exactValue)), Values: map[string][]uint64{}}
	data := entry.Message(entryData)
	var action *Action
	if i := slices.IndexFunc(t.Actions, func(a Action) bool { return uint64(a.ID) == data.Uint(dataAction) }); i >= 0 {
		action = &t.Actions[i]
	}
	fields := t.fields(action)
	for value := range data.Messages(dataFields) {
		id := value.Uint(dataFieldID)
		if i := slices.IndexFunc(fields, func(f Field) bool { return uint64(f.ID) == id }); i >= 0 {
			name := fields[i].Name
			if row.Values[name] = append(row.Values[name], number(value.Bytes(dataFieldStream))); len(row.Values[name]) > maxValues {
				entry.Fail(fmt.Errorf("%s has more than %d values", name, maxValues))
			}
		}
	}
	return row
}
