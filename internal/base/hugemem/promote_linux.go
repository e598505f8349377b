package hugemem

import "golang.org/x/sys/unix"

func promote(start, length uintptr) {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, length, unix.MADV_HUGEPAGE)
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, length, unix.MADV_COLLAPSE) // at once, since Linux 6.1
}
