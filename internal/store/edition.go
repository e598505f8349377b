package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"runtime"
	"slices"

	"github.com/sketchtap/sketchtap/internal/base/wire"
	weighted "github.com/sketchtap/sketchtap/internal/record"
	"github.com/sketchtap/sketchtap/report"
)

// An edition is the records of one period: blocks of both kinds, in each grade, for the network and for
// each agent of a small one. It is one parcel, so it is stored whole or not at all. A late Report leads to a new one.

// blockName says which records a block has. An edition may have several of one name, in order of time.
type blockName struct {
	agent string // empty for the network
	kind  weighted.Kind
	grade grade
}

type listedBlock struct {
	blockName
	offset, length int
}

// contents is the front of an edition.
type contents struct {
	agents          []string // nil if they are too many to have records of their own
	blocks          []listedBlock
	origins         listedBlock
	originsChecksum uint32
}

// The fields of the contents, and of each block in them.
const (
	agentsField = 1 + iota
	blockField
	originsField
	originsChecksumField
)

const (
	agentField = 1 + iota
	kindField
	gradeField
	lengthField
)

// frontSize is the length and the checksum of the contents, which come before them.
const frontSize = 8

// draft is an edition being put together.
type draft struct {
	agents []string
	names  []blockName
	blocks [][]byte
}

func (d *draft) add(name blockName, block []byte) {
	d.names, d.blocks = append(d.names, name), append(d.blocks, block)
}

func (d *draft) encode(list origins) []byte {
	var w wire.Writer
	for _, agent := range d.agents {
		w.Bytes(agentsField, []byte(agent))
	}
	for i, name := range d.names {
		w.Message(blockField, func(w *wire.Writer) {
			w.Bytes(agentField, []byte(name.agent))
			w.Uint(kindField, uint64(name.kind))
			w.Uint(gradeField, uint64(name.grade))
			w.Uint(lengthField, uint64(len(d.blocks[i])))
		})
	}
	encoded := list.encode()
	w.Uint(originsField, uint64(len(encoded)))
	w.Uint(originsChecksumField, uint64(crc32.ChecksumIEEE(encoded)))
	front := binary.LittleEndian.AppendUint32(nil, uint32(len(w.Data)))
	front = binary.LittleEndian.AppendUint32(front, crc32.ChecksumIEEE(w.Data))
	return slices.Concat(slices.Concat([][]byte{front, w.Data}, d.blocks, [][]byte{encoded})...)
}

func readContents(source weighted.Source) (*contents, error) {
	front, err := source(0, frontSize)
	if err != nil {
		return nil, err
	}
	data, err := readChecked(source, frontSize, int(binary.LittleEndian.Uint32(front)), binary.LittleEndian.Uint32(front[4:]))
	if err != nil {
		return nil, err
	}
	return parseContents(data)
}

func readChecked(source weighted.Source, offset, length int, checksum uint32) ([]byte, error) {
	data, err := source(offset, length)
	if err == nil && crc32.ChecksumIEEE(data) != checksum {
		return nil, fmt.Errorf("%w: it has the wrong checksum", weighted.ErrDamaged)
	}
	return data, err
}

func parseContents(data []byte) (*contents, error) {
	m, c, offset := wire.Read(data), &contents{}, frontSize+len(data)
	for agent := range m.All(agentsField) {
		c.agents = append(c.agents, string(agent))
	}
	for block := range m.Messages(blockField) {
		name := blockName{string(block.Bytes(agentField)), weighted.Kind(block.Uint(kindField)), grade(block.Uint(gradeField))}
		length := int(block.UintUpTo(lengthField, report.MaxSize))
		c.blocks, offset = append(c.blocks, listedBlock{name, offset, length}), offset+length
	}
	c.origins = listedBlock{offset: offset, length: int(m.UintUpTo(originsField, report.MaxSize))}
	c.originsChecksum = uint32(m.Uint(originsChecksumField))
	if m.Err() != nil {
		return nil, fmt.Errorf("%w: %w", weighted.ErrDamaged, m.Err())
	}
	return c, nil
}

func (c *contents) readOrigins(source weighted.Source) (origins, error) {
	data, err := readChecked(source, c.origins.offset, c.origins.length, c.originsChecksum)
	if err != nil {
		return nil, err
	}
	return decodeOrigins(data)
}

// find lists the blocks that come nearest to a name. An agent that was alone has the network's.
func (c *contents) find(name blockName) (found []listedBlock) {
	if len(c.agents) == 1 && c.agents[0] == name.agent {
		name.agent = ""
	}
	var have []grade
	for _, block := range c.blocks {
		if block.agent == name.agent && block.kind == name.kind {
			found, have = append(found, block), append(have, block.grade)
		}
	}
	return slices.DeleteFunc(found, func(block listedBlock) bool { return block.grade != gradeFor(have, name.grade) })
}

func (b listedBlock) in(edition weighted.Source) weighted.Source {
	return func(offset, length int) ([]byte, error) { return edition(b.offset+offset, length) }
}

// sourceOf reads an edition, and holds on to the last part that it fetched. It serves one goroutine.
func (s *Store) sourceOf(ctx context.Context, edition *record) weighted.Source {
	size := int(edition.Edition.PartSize)
	held, part := -1, []byte(nil)
	return func(offset, length int) (data []byte, err error) {
		if offset+length > len(edition.parts)*size {
			return nil, errCutShort
		}
		for len(data) < length {
			at := offset + len(data)
			if at/size != held {
				held = -1
				part, err = s.editions.part(ctx, edition.parts[at/size])
				if err != nil {
					return nil, err
				}
				held = at / size
			}
			if at%size >= len(part) {
				return nil, errCutShort
			}
			rest := part[at%size:]
			if len(data) == 0 && len(rest) >= length {
				return rest[:length], nil
			}
			data = append(slices.Grow(data, length-len(data)), rest[:min(len(rest), length-len(data))]...)
		}
		return data, nil
	}
}

var errCutShort = fmt.Errorf("%w: they are cut short", weighted.ErrDamaged)

// checkEdition takes what went wrong in reading one. If that is the edition's fault it is given up, and the
// error is errReplan. It is made again if it can be; otherwise a coarser edition or a rollup stands in.
func (s *Store) checkEdition(edition *record, cause error) error {
	if cause == nil || errors.Is(cause, errUnavailable) {
		return cause
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	f := s.ledger.folderOf(edition)
	if f == nil {
		return errReplan
	}
	if !errors.Is(cause, errGone) {
		s.damaged.Add(1)
		s.log.Error("stored records cannot be used, and are made again from what is left", "period", edition.Length, "sequence", edition.last, "cause", cause)
	}
	if s.canRemake(f) {
		for above := f.parent; above != nil && !above.isFinest(); above = above.parent {
			s.ledger.discard(above)
		}
	}
	s.ledger.discard(f)
	s.ledger.prune(f)
	return errReplan
}

// canRemake is false for a folder under a finest one, which has been thinned away on purpose.
func (s *Store) canRemake(f *folder) bool {
	for above := f.parent; above != nil; above = above.parent {
		if above.isFinest() {
			return false
		}
	}
	n := s.node(f.level, f.start)
	return !f.isFinest() || f.level == 0 && n.period != nil && n.finer() >= n.count()
}

// sweep notes that an edition has been opened. To hand out any part of it the embedded server reads 8 MB, and
// uses that buffer again only after a collection. Left to its own pace, the heap would grow by all of a long range.
func (s *Store) sweep(bytes int) {
	const pace = 256 << 20
	after := s.swept.Add(int64(bytes))
	if s.claims == nil && after/pace != (after-int64(bytes))/pace {
		runtime.GC()
	}
}
