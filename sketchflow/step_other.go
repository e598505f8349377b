//go:build !amd64

package sketchflow

func (l *layer) stepFull(hashes []uint64, rows []int, random uint64) (firings uint64) {
	return l.stepFullPortable(hashes, rows, random)
}
