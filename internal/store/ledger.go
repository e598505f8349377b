package store

import (
	"slices"
	"time"
)

// folder is a period that has records: in an edition of its own, in those of its children, or both.
// Records outlast the Reports and rollups of their period, so they have a tree of their own.
type folder struct {
	level    int
	start    int64
	parent   *folder
	children map[int64]*folder

	edition *record
	newest  uint64 // the last Report that an edition here or below has
}

// ledger arranges the editions by time.
type ledger struct {
	folders  [len(levels)]map[int64]*folder
	editions int
	garbage  []*record // editions that are yet to be deleted
}

func newLedger() (l ledger) {
	for level := range l.folders {
		l.folders[level] = map[int64]*folder{}
	}
	return l
}

func (l *ledger) folder(level int, at int64) *folder {
	start := at - at%int64(levels[level])
	f := l.folders[level][start]
	if f != nil {
		return f
	}
	f = &folder{level: level, start: start}
	l.folders[level][start] = f
	if level > 0 {
		f.children = map[int64]*folder{}
	}
	if level < topLevel {
		f.parent = l.folder(level+1, at)
		f.parent.children[start] = f
	}
	return f
}

// add keeps whichever edition of a period has the later Reports.
func (l *ledger) add(edition *record) {
	level := slices.Index(levels[:], edition.Length)
	if level < 0 || edition.Rollup.Through == 0 || edition.Edition.PartSize == 0 {
		l.garbage = append(l.garbage, edition)
		return
	}
	f := l.folder(level, edition.Start)
	if f.edition != nil && f.edition.Rollup.Through > edition.Rollup.Through {
		l.garbage = append(l.garbage, edition)
		return
	}
	if f.edition != nil {
		f.edition.want(edition.arrived) // another collector may be reading it
		l.discard(f)
	}
	f.edition = edition
	l.editions++
	for ; f != nil; f = f.parent {
		f.newest = max(f.newest, edition.Rollup.Through)
	}
}

func (l *ledger) discard(f *folder) {
	if f.edition != nil {
		l.garbage, f.edition = append(l.garbage, f.edition), nil
		l.editions--
	}
}

// drop discards the editions of a folder and of all below it.
func (l *ledger) drop(f *folder) {
	for _, child := range f.children {
		l.drop(child)
	}
	l.discard(f)
	l.prune(f)
}

// prune removes a folder that has nothing left, and so on upwards.
func (l *ledger) prune(f *folder) {
	for ; f != nil && f.edition == nil && len(f.children) == 0; f = f.parent {
		delete(l.folders[f.level], f.start)
		if f.parent != nil {
			delete(f.parent.children, f.start)
		}
	}
}

// folderOf returns nil for an edition that is no longer in use.
func (l *ledger) folderOf(edition *record) *folder {
	f := l.folders[slices.Index(levels[:], edition.Length)][edition.Start]
	if f == nil || f.edition != edition {
		return nil
	}
	return f
}

// childBit is a child's place in the label of its parent's edition.
func childBit(level int, start int64) uint64 {
	return 1 << (start % int64(levels[level+1]) / int64(levels[level]))
}

// noChildren is in the label of an edition that was not made from children. It is the bit of none.
const noChildren = 1 << 63

// isFinest reports whether the folder has an edition that its children cannot stand in for.
func (f *folder) isFinest() bool {
	if f == nil || f.edition == nil {
		return false
	}
	lacking := f.edition.Edition.Children
	for start := range f.children {
		lacking &^= childBit(f.level-1, start)
	}
	return lacking != 0
}

// want keeps an edition from being deleted under a query.
func (r *record) want(at time.Time) { r.wanted.Store(max(r.wanted.Load(), at.UnixNano())) }

// inventory lists every edition that is still in the stream.
func (l *ledger) inventory() []*record {
	editions := slices.Clone(l.garbage)
	for _, folders := range l.folders {
		for _, f := range folders {
			if f.edition != nil {
				editions = append(editions, f.edition)
			}
		}
	}
	return editions
}
