// Keys shows the samplers on things that are not packets. It samples the words of the files that it
// is given, or else made-up reads of disk blocks, and prints each sampler's error on the frequent keys.
//
//	go run ./examples/keys book.txt
package main

import (
	"fmt"
	"hash/maphash"
	"log"
	"math"
	"math/rand/v2"
	"os"
	"strings"

	"github.com/sketchtap/sketchtap/sampler"
	"github.com/sketchtap/sketchtap/sketchflow"
)

const rate = 50

// errorOf is the RMS relative error of the keys that are worth ten samples or more.
func errorOf[K comparable](s sampler.Sampler, keys []K) (rms float64, frequent int) {
	seed, counts, estimates := maphash.MakeSeed(), map[K]int{}, map[K]int{}
	hashes := make([]uint64, len(keys))
	for i, key := range keys {
		hashes[i] = maphash.Comparable(seed, key) // a sampler needs nothing but a well-mixed hash
		counts[key]++
	}
	for _, i := range s.Pick(hashes, nil) {
		estimates[keys[i]] += s.Rate()
	}
	for key, count := range counts {
		if count >= 10*rate {
			relative := float64(estimates[key]-count) / float64(count)
			rms, frequent = rms+relative*relative, frequent+1
		}
	}
	return math.Sqrt(rms / float64(frequent)), frequent
}

func compare[K comparable](keys []K) (bySketchFlow, atRandom float64, err error) {
	sketch, err := sketchflow.New(sketchflow.Options{Rate: rate})
	if err != nil {
		return 0, 0, err
	}
	random, err := sampler.NewRandom(rate, 1)
	if err != nil {
		return 0, 0, err
	}
	bySketchFlow, frequent := errorOf(sketch, keys)
	if frequent == 0 {
		return 0, 0, fmt.Errorf("no key occurs %d times", 10*rate)
	}
	atRandom, _ = errorOf(random, keys)
	return bySketchFlow, atRandom, nil
}

func diskReads() []uint64 {
	blocks, reads := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.1, 10, 1<<30), make([]uint64, 2_000_000)
	for i := range reads {
		reads[i] = blocks.Uint64()
	}
	return reads
}

func run(files []string) (bySketchFlow, atRandom float64, err error) {
	if len(files) == 0 {
		return compare(diskReads())
	}
	var words []string
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			return 0, 0, err
		}
		words = append(words, strings.Fields(strings.ToLower(string(text)))...)
	}
	return compare(words)
}

func main() {
	bySketchFlow, atRandom, err := run(os.Args[1:])
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("error of frequent keys at 1 in %d: %.1f%% by SketchFlow, %.1f%% at random\n", rate, 100*bySketchFlow, 100*atRandom)
}
