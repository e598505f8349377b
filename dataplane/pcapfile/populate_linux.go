package pcapfile

import "golang.org/x/sys/unix"

// populate maps pages with one call instead of a fault for every few. The processor cannot prefetch from them before.
func populate(pages []byte) {
	_ = unix.Madvise(pages, unix.MADV_POPULATE_READ) // only a hint, which needs Linux 5.14
}
