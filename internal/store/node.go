package store

import (
	"maps"
	"slices"
)

// node is one period in both trees. Either may lack it.
type node struct {
	level  int
	start  int64
	period *period
	folder *folder
}

func (s *Store) node(level int, at int64) node {
	start := at - at%int64(levels[level])
	return node{level, start, s.index.periods[level][start], s.ledger.folders[level][start]}
}

func (s *Store) topNodes() []node {
	return nodesOf(topLevel, s.index.periods[topLevel], s.ledger.folders[topLevel])
}

func (n node) children() []node {
	var periods map[int64]*period
	var folders map[int64]*folder
	if n.period != nil {
		periods = n.period.children
	}
	if n.folder != nil {
		folders = n.folder.children
	}
	return nodesOf(n.level-1, periods, folders)
}

func nodesOf(level int, periods map[int64]*period, folders map[int64]*folder) (nodes []node) {
	starts := slices.AppendSeq(slices.Collect(maps.Keys(periods)), maps.Keys(folders))
	slices.Sort(starts)
	for _, start := range slices.Compact(starts) {
		nodes = append(nodes, node{level, start, periods[start], folders[start]})
	}
	return nodes
}

func (n node) end() int64 { return n.start + int64(levels[n.level]) }

func (n node) edition() *record {
	if n.folder == nil {
		return nil
	}
	return n.folder.edition
}

func (n node) rollup() *rollup {
	if n.period == nil {
		return nil
	}
	return n.period.rollup
}

// newest is the sequence of the last Report that is known of the period.
func (n node) newest() (sequence uint64) {
	if n.period != nil {
		sequence = n.period.newest
	}
	if n.folder != nil {
		sequence = max(sequence, n.folder.newest)
	}
	return sequence
}

// isCurrent reports whether the period has an edition that lacks no Report.
func (n node) isCurrent() bool { return n.edition() != nil && n.edition().Rollup.Through >= n.newest() }

// unreconciled lists the Reports that the period's own edition lacks.
func (n node) unreconciled() []*record {
	switch {
	case n.period == nil:
		return nil
	case n.edition() == nil:
		return n.period.reportsAfter(0)
	}
	return n.period.reportsAfter(n.edition().Rollup.Through)
}

// needsRollup is for a period whose Reports went before they had records, as under an earlier release.
func (n node) needsRollup() bool {
	return n.edition() == nil && n.rollup() != nil && !n.period.divisible() && n.finer() < n.period.count()
}

// count is how many Reports the period stands for, and finer how many of those its parts do.
func (n node) count() uint64 {
	switch {
	case n.edition() != nil:
		return n.edition().Rollup.Reports + uint64(len(n.unreconciled()))
	case n.rollup() != nil:
		return max(n.period.count(), n.finer())
	}
	return n.finer()
}

func (n node) finer() (count uint64) {
	if n.period != nil {
		count = uint64(len(n.period.reports))
	}
	for _, child := range n.children() {
		count += child.count()
	}
	return count
}

// isFinest reports whether the period's records come from itself, and not from its children.
func (n node) isFinest() bool { return n.level == 0 || n.folder.isFinest() || n.needsRollup() }

// reconciledThrough is the last Report of a moment's minute that is in stored records.
func (s *Store) reconciledThrough(at int64) uint64 {
	for level := topLevel; level >= 0; level-- {
		f := s.node(level, at).folder
		if f.isFinest() {
			return f.edition.Rollup.Through
		}
	}
	return 0
}
