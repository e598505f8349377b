package estimate_test

import (
	"encoding/json"
	"flag"
	"os"
	"testing"

	"github.com/sketchtap/sketchtap/internal/estimate/distinct"
	"github.com/sketchtap/sketchtap/internal/estimate/paths"
	"github.com/sketchtap/sketchtap/test/testbed"
)

var answersFile = flag.String("answers", "", "a `file` of answers: TestAnswersAreAsRecorded writes it if it is absent, and otherwise compares")

// Run it before and after a change that should alter no answer.
func TestAnswersAreAsRecorded(t *testing.T) {
	if *answersFile == "" {
		t.Skip("it needs -answers")
	}
	var answers []any
	for number := range 2 * len(layouts) {
		o := drawWorld(number).run(1)
		v, t, r := o.view(0, 2), o.traffic(0, 2), selection("dst", "bytes", 10)
		answers = append(answers, testbed.Must(t.Top(selection("flow", "packets", 10))), testbed.Must(t.Series(r, 10)), testbed.Must(t.Prefixes(r)),
			testbed.Must(distinct.CountSizes(v, r)), testbed.Must(distinct.MeasureEntropy(v, r)), o.paths(0, 2, paths.Options{}))
	}
	now := testbed.Must(json.MarshalIndent(answers, "", " "))
	recorded, err := os.ReadFile(*answersFile)
	if os.IsNotExist(err) {
		testbed.Check(os.WriteFile(*answersFile, now, 0o600))
	} else if string(recorded) != string(now) {
		testbed.Check(os.WriteFile(*answersFile+".new", now, 0o600))
		t.Errorf("the answers differ from %s, and are in %[1]s.new", *answersFile)
	}
}
