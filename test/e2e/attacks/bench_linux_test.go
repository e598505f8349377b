package attacks_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/test/rig"
)

// Both watch one link at once, with FastNetMon's default threshold and timing. It is not installed
// by make, because its package starts a service that reports to its makers.
func BenchmarkAgainstFastNetMon(b *testing.B) {
	if _, err := exec.LookPath("fastnetmon"); err != nil {
		b.Skip("fastnetmon is not on the PATH")
	}
	const threshold = 20_000
	some := framesOf(10_000, attacker(false).Attacks()[0].Frame)
	for _, times := range []int{2, 10} {
		b.Run(fmt.Sprint(times, "-times"), func(b *testing.B) { // FastNetMon cannot read a path with "="
			var ours, theirs, reached []float64
			for b.Loop() {
				lab, own, peer, directory := rig.NewLab(b, 1), newRecorder(b), newRecorder(b), b.TempDir()
				config := rig.FileWith(b, fmt.Sprintf(`disable_usage_report = on
enable_ban = on
ban_for_pps = on
threshold_pps = %d
process_incoming_traffic = on
mirror_afpacket = on
interfaces = tap
check_period = 1
average_calculation_time = 5
speed_calculation_delay = 1
ban_details_records_count = 20
enable_api = off
prometheus = off
networks_list_path = %s
notify_script_path = %s
pid_path = %[4]s/pid
cli_stats_file_path = %[4]s/stats
cli_stats_ipv6_file_path = %[4]s/stats6
`, threshold, rig.FileWith(b, "192.0.2.0/24\n"), peer, directory))
				fastnetmon := lab.Start("fastnetmon", "--configuration_file", config, "--log_file", filepath.Join(directory, "log"))
				agent := lab.Agent("--input", "packet:tap", "--protect", "192.0.2.0/24", "--max-pps", fmt.Sprint(threshold), "--on-event", string(own))
				time.Sleep(3*time.Second + time.Duration(len(ours))*370*time.Millisecond) // at another point of its second each time
				began, rate := play(lab, slices.Repeat(some, 20*times), times*threshold, oneWire, func() bool { return own.hasRun() && peer.hasRun() })
				if !own.hasRun() || !peer.hasRun() {
					logged, _ := os.ReadFile(filepath.Join(directory, "log"))
					b.Fatalf("one did not act: %v, %v\n%s", own.first(), peer.first(), logged)
				}
				ours, theirs, reached = append(ours, own.first().Sub(began).Seconds()), append(theirs, peer.first().Sub(began).Seconds()), append(reached, rate/threshold)
				fastnetmon.Kill()
				agent.Kill()
			}
			b.Logf("sketchtap %.3f, FastNetMon %.3f", ours, theirs)
			median := func(all []float64) float64 { return slices.Sorted(slices.Values(all))[len(all)/2] }
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(reached), "thresholds")
			b.ReportMetric(slices.Max(ours), "slowest-s")
			b.ReportMetric(median(theirs)/median(ours), "fastnetmon/sketchtap")
		})
	}
}

// The agent has a state directory, as under its unit, and so writes to disk before it acts.
func BenchmarkTimeToAct(b *testing.B) {
	const threshold = 20_000
	some := framesOf(10_000, attacker(false).Attacks()[0].Frame)
	for _, times := range []int{2, 10} {
		b.Run(fmt.Sprint(times, "-times"), func(b *testing.B) {
			var seconds, reached []float64
			for b.Loop() {
				b.Setenv("STATE_DIRECTORY", b.TempDir())
				lab, calls := rig.NewLab(b, 1), newRecorder(b)
				agent := lab.Agent("--input", "packet:tap", "--protect", "192.0.2.0/24", "--max-pps", fmt.Sprint(threshold), "--on-event", string(calls))
				time.Sleep(time.Second)
				began, rate := play(lab, slices.Repeat(some, 20*times), times*threshold, oneWire, calls.hasRun)
				calls.await(b, 1)
				seconds = append(seconds, calls.first().Sub(began).Seconds())
				reached = append(reached, rate/threshold)
				agent.Kill()
			}
			b.Logf("%.3f s, at %.1f times the threshold", seconds, reached)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(slices.Max(seconds), "slowest-s")
		})
	}
}

// The attack begins at different points of an epoch of the default length.
func BenchmarkSplitAttack(b *testing.B) {
	for _, into := range []time.Duration{0, 5 * time.Second, 9400 * time.Millisecond} {
		b.Run(fmt.Sprint("into=", into), func(b *testing.B) {
			var slowest time.Duration
			for b.Loop() {
				slowest = max(slowest, splitAttack(b, 10*time.Second, into))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(slowest.Seconds(), "slowest-s")
		})
	}
}
