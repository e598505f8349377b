package store

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/rng"
	"github.com/sketchtap/sketchtap/internal/base/wire"
	"github.com/sketchtap/sketchtap/report"
)

// origin names a Report that is in some records. It tells a repeat, and which taps an epoch has, once the
// Reports themselves have gone. Names are hashed.
type origin struct {
	start            int64
	agent, input, id uint32
	// damaged counts Reports of this epoch that could not be read.
	damaged uint32
}

// unlisted stands for the Reports of a rollup that has too many taps to look them up.
var unlisted = origin{start: -1}

func hashName(name string) uint32 { return crc32.ChecksumIEEE([]byte(name)) }

func originOf(name reportName) origin {
	return origin{start: name.start, agent: hashName(name.agent), input: hashName(name.input), id: uint32(rng.Mix(name.id))}
}

func (o origin) compare(other origin) int {
	return cmp.Or(cmp.Compare(o.start, other.start), cmp.Compare(o.agent, other.agent), cmp.Compare(o.input, other.input), cmp.Compare(o.id, other.id))
}

func (o origin) sameTap(other origin) bool { return o.agent == other.agent && o.input == other.input }

// origins are in order.
type origins []origin

func (list origins) has(o origin) bool {
	_, found := slices.BinarySearchFunc(list, o, origin.compare)
	return found
}

// within lists those of the epochs that start in a range: of one agent, or of all if it is empty.
func (list origins) within(from, to int64, agent string) (found origins) {
	first, _ := slices.BinarySearchFunc(list, origin{start: from}, origin.compare)
	hash := hashName(agent)
	for _, o := range list[first:] {
		if o.start >= to {
			break
		}
		if agent == "" || o.agent == hash {
			found = append(found, o)
		}
	}
	return found
}

func (list origins) damaged() (count uint64) {
	for _, o := range list {
		count += uint64(o.damaged)
	}
	return count
}

func (list origins) encode() []byte {
	var column wire.Column
	var before int64
	for _, o := range list {
		for _, number := range []uint64{uint64(o.start - before), uint64(o.agent), uint64(o.input), uint64(o.id), uint64(o.damaged)} {
			column.Append(number)
		}
		before = o.start
	}
	return column
}

func decodeOrigins(data []byte) (list origins, err error) {
	var start int64
	column := wire.Cursor{Data: data}
	for column.At < len(data) {
		start += int64(column.Next())
		list = append(list, origin{start, uint32(column.Next()), uint32(column.Next()), uint32(column.Next()), uint32(column.Next())})
	}
	if column.At > len(data) {
		return nil, fmt.Errorf("%w: its list of Reports is cut short", report.ErrDamaged)
	}
	return list, nil
}
