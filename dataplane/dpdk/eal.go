//go:build dpdk

package dpdk

/*
#cgo pkg-config: libdpdk
#cgo CFLAGS: -O3 -D_GNU_SOURCE -Wall -Wextra -Wno-unused-parameter -DALLOW_EXPERIMENTAL_API
#include <stdio.h>
#include <stdlib.h>
#include <rte_eal.h>
#include <rte_version.h>
#include "shim.h"
*/
import "C"

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Version is that of the DPDK library, or empty in a build without it.
func Version() string { return strings.TrimPrefix(C.GoString(C.rte_version()), "DPDK ") }

// environment is the EAL. It pins the thread that starts it, so it keeps one to itself.
type environment struct {
	ports  []*port
	stop   chan struct{}
	result chan error
}

// Open starts the EAL and the ports, which a process can do only once. The Closer stops them all.
func Open(options Options) ([]Port, io.Closer, error) {
	if err := options.check(); err != nil {
		return nil, nil, err
	}
	args, err := ealArguments(options.EAL)
	if err != nil {
		return nil, nil, err
	}
	e := &environment{stop: make(chan struct{}), result: make(chan error)}
	go e.own(args, options)
	if err := <-e.result; err != nil {
		return nil, nil, err
	}
	ports := make([]Port, len(e.ports))
	for i, p := range e.ports {
		ports[i] = p
	}
	return ports, e, nil
}

func (e *environment) own(args []string, options Options) {
	runtime.LockOSThread() // for good
	log, err := quietly(func() error {
		if rc := C.st_eal_init(C.int(len(args)), cArguments(args)); rc < 0 {
			return fmt.Errorf("the EAL did not start: %w", syscall.Errno(-rc))
		}
		var err error
		if e.ports, err = startPorts(options); err != nil {
			C.rte_eal_cleanup()
		}
		return err
	})
	if err == nil && len(e.ports) > 0 { // its lines do not say which port they are about
		for _, line := range remarks(log) {
			e.ports[0].warn("DPDK says: " + line)
		}
	}
	if e.result <- err; err != nil {
		return
	}
	<-e.stop
	_, err = quietly(func() (err error) {
		for _, p := range e.ports {
			err = errors.Join(err, p.Close())
		}
		C.rte_eal_cleanup()
		return err
	})
	e.result <- err
}

func (e *environment) Close() error {
	close(e.stop)
	return <-e.result
}

// cArguments is never freed, because the EAL keeps pointers into it.
func cArguments(args []string) **C.char {
	argv := (**C.char)(C.calloc(C.size_t(len(args)+1), C.size_t(unsafe.Sizeof(uintptr(0)))))
	for i, arg := range args {
		unsafe.Slice(argv, len(args))[i] = C.CString(arg)
	}
	return argv
}

// quietly returns what DPDK prints during step, and explains a failure with it.
// The EAL prints to both streams, and not only through its logger.
func quietly(step func() error) (printed string, err error) {
	fd, err := unix.MemfdCreate("dpdk-log", unix.MFD_CLOEXEC)
	if err != nil {
		return "", step()
	}
	log := os.NewFile(uintptr(fd), "dpdk-log")
	defer log.Close()
	for _, stream := range []int{unix.Stdout, unix.Stderr} {
		if saved, err := unix.Dup(stream); err == nil && unix.Dup2(fd, stream) == nil {
			defer func() { _, _ = unix.Dup2(saved, stream), unix.Close(saved) }()
		}
	}
	err = step()
	C.fflush(nil)
	text, _ := io.ReadAll(io.NewSectionReader(log, 0, 1<<20)) // whatever can be read
	if err != nil {
		err = explain(err, string(text))
	}
	return string(text), err
}
