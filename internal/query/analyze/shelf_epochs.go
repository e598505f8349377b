package analyze

import (
	"cmp"
	"maps"
	"slices"
	"sync"

	"github.com/sketchtap/sketchtap/report"
)

// shelvedEpochs has Reports wait until all files have been read. Too many files could not be read in step:
// each would need a descriptor and an agent's memory at the same time.
type shelvedEpochs struct {
	shelf  *shelf
	lock   sync.Mutex
	epochs map[int64][]shelvedEpoch // by start
}

type shelvedEpoch struct {
	fileReport
	file int
}

func (s *shelvedEpochs) add(file int, r *report.Report) {
	kept, start := shelvedEpoch{fileReport{report: r}.shelve(s.shelf), file}, r.Start.UnixNano()
	s.lock.Lock()
	defer s.lock.Unlock()
	s.epochs[start] = append(s.epochs[start], kept)
}

// handTo goes in order of time and of the files, whichever was read first.
func (s *shelvedEpochs) handTo(to *recorder, files []capture) {
	for _, start := range slices.Sorted(maps.Keys(s.epochs)) {
		all := s.epochs[start]
		slices.SortStableFunc(all, func(a, b shelvedEpoch) int { return cmp.Compare(a.file, b.file) })
		e := epochReports{start: start}
		var byFile [][]fileReport // several where a clock stepped back
		for i, kept := range all {
			if i == 0 || kept.file != all[i-1].file {
				e.files, byFile = append(e.files, files[kept.file].name), append(byFile, nil)
			}
			byFile[len(byFile)-1] = append(byFile[len(byFile)-1], kept.fileReport)
		}
		e.load = func(file int) (*report.Report, error) { return loadAll(byFile[file], e.files[file]) }
		to.add(e)
	}
}

func loadAll(parts []fileReport, name string) (*report.Report, error) {
	sum, err := parts[0].load(name)
	for i := 1; i < len(parts) && err == nil; i++ {
		var next *report.Report
		next, err = parts[i].load(name)
		if err == nil {
			err = sum.Append(next)
		}
	}
	return sum, err
}
