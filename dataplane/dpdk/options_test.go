package dpdk

import (
	"strings"
	"testing"
)

func TestEALArguments(t *testing.T) {
	for line, want := range map[string]string{
		"":          "--no-telemetry|--log-level=warning|--in-memory",
		"--no-huge": "--no-telemetry|--log-level=warning|--no-shconf|-m|512|--no-huge",
		"--no-huge -m64 --telemetry --log-level 8": "--no-shconf|--no-huge|-m64|--telemetry|--log-level|8",
		"--file-prefix=a --vdev 'x,y=a b' ":        "--no-telemetry|--log-level=warning|--file-prefix=a|--vdev|x,y=a b",
		`--vdev "x`:                                `the EAL arguments have an unclosed "`,
		"-h":                                       "for the EAL's arguments, see dpdk-testpmd --help",
	} {
		args, err := ealArguments(line)
		got := strings.TrimPrefix(strings.Join(args, "|"), "sketchtap|")
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%q gives %q, want %q", line, got, want)
		}
	}
}
