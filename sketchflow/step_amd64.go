package sketchflow

//go:generate go run ../tools/asmgen -kernels step -out step_amd64.s

//go:noescape
func stepFullAMD64(hashes *uint64, rows *int, count int, words, masks *uint32, positions *uint8, scramble, shift, align, bits, random uint64) uint64

func (l *layer) stepFull(hashes []uint64, rows []int, random uint64) (firings uint64) {
	return stepFullAMD64(&hashes[0], &rows[0], len(rows), &l.words[0], &l.masks[0], &l.positions[0], l.scramble, uint64(l.shift), uint64(l.align), l.bits, random)
}
