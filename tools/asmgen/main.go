// Command asmgen writes the project's amd64 assembly. Run it with go generate.
package main

import (
	"flag"
	"log"

	"github.com/mmcloughlin/avo/build"
)

// The batch's geometry, as package packet defines it.
const (
	maxBurst    = 128
	columnBytes = maxBurst * 8
)

func main() {
	generators := map[string]func(){
		"hash": hashKernels, "locate": locateKernels, "parse": parseKernels, "prefetch": prefetchKernel, "sift": siftKernels, "step": stepKernels,
	}
	kernels := flag.String("kernels", "", "which set of kernels to write")
	flag.Parse()
	generate, ok := generators[*kernels]
	if !ok {
		log.Fatalf("unknown kernels %q", *kernels)
	}
	generate()
	build.Generate()
}
