package agent

import (
	"errors"
	"os"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

func allowedCPUs() (cpus []int) {
	var set unix.CPUSet
	_ = unix.SchedGetaffinity(0, &set) // none, if that fails
	for cpu := range 8 * int(unsafe.Sizeof(set)) {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

// confineThreads moves every thread of the process to the CPUs. Later threads inherit that, because
// Go makes none from a thread that is locked, as a worker's is.
func confineThreads(cpus []int) error {
	var set unix.CPUSet
	for _, cpu := range cpus {
		set.Set(cpu)
	}
	moved := map[string]bool{}
	for again := true; again; { // a thread may have been born of one that was not yet moved
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return err
		}
		again = false
		for _, thread := range threads {
			if id, err := strconv.Atoi(thread.Name()); err == nil && !moved[thread.Name()] {
				if err := unix.SchedSetaffinity(id, &set); err != nil && !errors.Is(err, unix.ESRCH) {
					return os.NewSyscallError("sched_setaffinity", err)
				}
				moved[thread.Name()], again = true, true
			}
		}
	}
	return nil
}
