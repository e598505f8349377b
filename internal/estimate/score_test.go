package estimate_test

import (
	"flag"
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/sketchtap/sketchtap/internal/estimate/interval"
)

var shownKind = flag.String("show", "", "print each interval of this `kind` beside the truth")

// marks sum up the intervals of one kind. Those that are exact and right are left out, since they would flatter it.
type marks struct {
	answers         float64 // the exact ones too
	intervals, held float64
	// Half of each interval's width, and each estimate's error, as shares of the size.
	reach, errors float64
}

func (m marks) plus(other marks) marks {
	return marks{m.answers + other.answers, m.intervals + other.intervals, m.held + other.held, m.reach + other.reach, m.errors + other.errors}
}

func (m marks) coverage() float64 { return m.held / m.intervals }

// width is 1 where intervals reach 1.96 standard deviations of a normal error, and 2 where they reach twice as far.
func (m marks) width() float64 {
	reachPerMeanError := 1.96 / math.Sqrt(2/math.Pi)
	return m.reach / m.errors / reachPerMeanError
}

func (m marks) String() string {
	return fmt.Sprintf("%.1f%% of %.0f intervals hold, and their width is %.2f", 100*m.coverage(), m.intervals, m.width())
}

const asBounds = ", as bounds"

// score has the marks of each kind of interval.
type score map[string]marks

func (s score) check(kind string, e interval.Estimate, truth float64) {
	if kind == *shownKind {
		fmt.Printf("%.6g for %.6g\n", e, truth)
	}
	s[kind] = s[kind].plus(marks{answers: 1})
	if e == interval.Exactly(truth) { // a bound of nothing, which holds
		s[kind+asBounds] = s[kind+asBounds].plus(marks{intervals: 1, held: 1})
		return
	}
	reach := min((e.High-e.Low)/2, math.MaxFloat32)
	size := max(math.Abs(truth), math.Abs(e.Value), reach/2) // so that one bound for something unseen does not decide
	m := marks{intervals: 1, reach: reach / size, errors: math.Abs(e.Value-truth) / size}
	if holds(e, truth) {
		m.held = 1
	}
	// Where no sample adds to what is known for sure, the interval is only a bound on what may be unseen. It has no error
	// of chance to be in proportion to, so it is held to a sample's reach instead: here, one in a thousand jumbo frames.
	const mostUnseen = 3 * 1000 * 9000
	if e.Low == e.Value && e.High-e.Value < mostUnseen {
		kind, m = kind+asBounds, marks{intervals: 1, held: m.held}
	}
	s[kind] = s[kind].plus(m)
}

// standard is what a kind of interval is held to.
type standard struct {
	// independent is the most intervals that count as separate trials. The rows of one answer err together.
	independent float64
	// mostCoverage is above 95%, because counts are whole numbers and their bounds are rounded outwards.
	mostCoverage      float64
	narrowest, widest float64
	// widestInBytes is for traffic of even lengths: what a sample has missed could still have been full frames.
	widestInBytes float64
	// noted is for answers that name a cause beyond chance. Their intervals need only be narrow beside the size.
	noted bool
}

// faults allows for chance, at three standard deviations.
func (s standard) faults(m marks) (faults []string) {
	trials := min(m.intervals, s.independent)
	if trials == 0 {
		return nil
	}
	const threeDeviations = 0.00135
	if misses := (1 - m.coverage()) * trials; interval.AtLeast(misses, 0.05*trials) < threeDeviations {
		faults = append(faults, "hold too seldom")
	}
	// An answer that is mostly exact still allows for a rare miss, so its error says little of its width.
	const nearlyExact = 0.05
	reach := m.reach / m.intervals
	if m.reach == 0 || m.reach < nearlyExact*m.answers && m.errors < m.reach/10 {
		return faults
	}
	if m.coverage() > s.mostCoverage+3*math.Sqrt(s.mostCoverage*(1-s.mostCoverage)/trials) {
		faults = append(faults, "hold too often")
	}
	// The mean of so many errors has this relative error itself.
	luck := math.Exp(3 * math.Sqrt((math.Pi/2-1)/trials))
	if m.width() < s.narrowest/luck {
		faults = append(faults, "are too narrow")
	}
	if m.width() > s.widest*luck && (!s.noted || reach > 1) {
		faults = append(faults, "are too wide")
	}
	return faults
}

func (s score) judge(t *testing.T, by standard) {
	t.Helper()
	for _, kind := range sortedKeys(s) {
		t.Logf("%s: %v", kind, s[kind])
		by := by
		by.noted = by.noted || strings.HasSuffix(kind, "said to be thin")
		if strings.Contains(kind, "bytes") || strings.Contains(kind, "bits") {
			by.widest = max(by.widest, by.widestInBytes)
		}
		for _, fault := range by.faults(s[kind]) {
			t.Errorf("FAULT %s: %s %s", t.Name(), kind, fault)
		}
	}
}

func TestTheStandardTellsGoodIntervalsFromBad(t *testing.T) {
	const trials = 4000
	for z, want := range map[float64]string{
		1.645: "hold too seldom, are too narrow", 1.96: "", 3: "hold too often, are too wide", math.Inf(1): "hold too often, are too wide",
	} {
		s := score{}
		for i := range trials {
			value := 10 + math.Sqrt2*math.Erfinv((2*float64(i)+1)/trials-1)
			s.check("normal", interval.Estimate{Value: value, Low: value - z, High: value + z}, 10)
		}
		if got := strings.Join(byChanceAlone(trials).faults(s["normal"]), ", "); got != want {
			t.Errorf("intervals of %v standard deviations %q, want %q", z, got, want)
		}
	}
}
