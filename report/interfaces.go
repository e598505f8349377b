package report

import (
	"cmp"
	"errors"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/wire"
)

// MaxInterfaces is the most that a Tap has.
const MaxInterfaces = 4096

// Interface is what a device's own counters say that one of its interfaces has carried.
type Interface struct {
	Index   uint32
	Speed   uint64 // bits per second
	Millis  uint64 // between the readings that the counts are the differences of
	In, Out Carried
}

// Carried is one direction of an Interface.
type Carried struct {
	Bytes, Packets, Discards, Errors uint64
	// Lacks has a bit for each of those four, from the lowest, that the device does not keep.
	Lacks uint64
}

// Counts lists the four counts.
func (c *Carried) Counts() [4]*uint64 {
	return [...]*uint64{&c.Bytes, &c.Packets, &c.Discards, &c.Errors}
}

func (c *Carried) add(other Carried) {
	for i, count := range c.Counts() {
		*count += *other.Counts()[i]
	}
	c.Lacks |= other.Lacks
}

// AddInterface adds to a list in place, and keeps it in order. It reports false if there is no room.
func AddInterface(list *[]Interface, more Interface) bool {
	i, found := slices.BinarySearchFunc(*list, more.Index, func(have Interface, index uint32) int { return cmp.Compare(have.Index, index) })
	if !found && len(*list) == MaxInterfaces {
		return false
	} else if !found {
		*list = slices.Insert(*list, i, Interface{Index: more.Index})
	}
	sum := &(*list)[i]
	sum.Speed, sum.Millis = max(sum.Speed, more.Speed), sum.Millis+more.Millis
	sum.In.add(more.In)
	sum.Out.add(more.Out)
	return true
}

func addInterfaces(a, b []Interface) []Interface {
	sum := slices.Clone(a)
	for _, more := range b {
		AddInterface(&sum, more)
	}
	return sum
}

func (i *Interface) numbers() []*uint64 {
	in, out := i.In.Counts(), i.Out.Counts()
	return slices.Concat([]*uint64{&i.Speed, &i.Millis}, in[:], []*uint64{&i.In.Lacks}, out[:], []*uint64{&i.Out.Lacks})
}

func writeInterfaces(list []Interface) (column wire.Column) {
	for _, i := range list {
		column.Append(uint64(i.Index))
		for _, number := range i.numbers() {
			column.Append(*number)
		}
	}
	return column
}

func readInterfaces(m wire.Message) (list []Interface) {
	for column := wire.Column(m.Bytes(interfacesField)); len(column) > 0 && m.Err() == nil; {
		i := Interface{Index: uint32(m.Take(&column))}
		for _, number := range i.numbers() {
			*number = m.Take(&column)
		}
		if n := len(list); n == MaxInterfaces || n > 0 && list[n-1].Index >= i.Index {
			m.Fail(errors.New("a tap's interfaces are too many, or out of order"))
		}
		list = append(list, i)
	}
	return list
}
