package spelling_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/internal/service/spelling"
)

var now = time.Date(2026, 6, 2, 16, 0, 0, 0, time.UTC)

func reader[T any](read func(string) (T, error)) func(string) (string, error) {
	return func(text string) (string, error) {
		value, err := read(text)
		return fmt.Sprint(value), err
	}
}

var readers = map[string]func(string) (string, error){
	"count": reader(spelling.Count), "binary": reader(spelling.BinaryCount), "rate": reader(spelling.Rate), "seed": reader(spelling.Seed),
	"share": reader(spelling.Share), "size": reader(spelling.Size), "cpus": reader(spelling.CPUs), "ports": reader(spelling.Ports),
	"protocols": reader(spelling.Protocols), "prefix": reader(spelling.Prefix), "duration": reader(spelling.Duration),
	"host": func(text string) (string, error) { return spelling.HostPort(text, 4747) },
	"time": func(text string) (string, error) {
		m, err := spelling.Time(text, now, now)
		return m.UTC().Format("2006-01-02 15:04:05.999"), err
	},
}

// Each case is what is typed, and behind the bar what it means, or "!" and a part of the refusal.
var cases = map[string][]string{
	"count": {
		"0100|100", "1k|1000", "1.5K|1500", "2M|2000000", "1,000|1000", "1_000|1000", "1e3|1000", "0x10|16", "-3|-3", "4Ki|4096", "09|9",
		"1.000|!1000", "1,5|!whole", "1.5|!whole", "|!whole", "9e99|!whole", "0x|!whole",
	},
	"binary":    {"16k|16384", "1024|1024"},
	"rate":      {"1:1000|1000", "1/2k|2000", "1 in 512|512", "1|1", "100|100", "2:1000|!1:1000"},
	"seed":      {"0100|64", "09|9", "18446744073709551615|18446744073709551615", "-1|!2^64"},
	"share":     {"5%|0.05", "0.5|0.5", "nan|!5%"},
	"size":      {"20gb|20000000000", "2 GiB|2147483648", "20B|20", "5000000|5000000", "0|0", "20|!20GB", "big|!500MB"},
	"cpus":      {"2,4-6|[2 4 5 6]", "1 3|[1 3]", "3-1|!2,4-7", "-1|!2,4-7"},
	"ports":     {"HTTPS|[{443 443}]", "80,8000-8100|[{80 80} {8000 8100}]", "ftp-data|[{20 20}]", "053|[{53 53}]", "1:9|[{1 9}]", "70000|!65535"},
	"protocols": {"TCP,ospf|[{6 6} {89 89}]", "ipv6-icmp|[{58 58}]", "tpc|!tcp"},
	"prefix": {
		"[2001:DB8::1]|2001:db8::1/128", "[2001:db8::]/32|2001:db8::/32", "10.1.2.3/255.255.0.0|10.1.0.0/16", "::ffff:10.0.0.0/104|10.0.0.0/8",
		"fe80::1%eth0|fe80::1/128", "010.0.0.1|!192.0.2.1", "10.0.0.0/33|!prefix", "10.0.0.0/255.0.255.0|!prefix",
	},
	"duration": {"1w|168h0m0s", "1d12h|36h0m0s", "5min|5m0s", "2 Hours|2h0m0s", "1.5D|36h0m0s", "250MS|250ms", "0|0s", "5|!unit", "1x|!1d12h", "999y|!unit"},
	"host": {
		"example.net|example.net:4747", "[::1]|[::1]:4747", "2001:db8::1|[2001:db8::1]:4747", "[::1]:9|[::1]:9", "9000|127.0.0.1:9000", ":9|:9",
		"h:sflow|h:6343", "h:70000|!HOST:PORT", "http://h|!HOST:PORT", "|!HOST",
	},
	"time": {
		"20260601|2026-06-01 00:00:00", "202606011430|2026-06-01 14:30:00", "20260601T143005Z|2026-06-01 14:30:05", "1780000000|2026-05-28 20:26:40",
		"1780000000123|2026-05-28 20:26:40.123", "1780000000123456789|2026-05-28 20:26:40.123", "1780000000.5|2026-05-28 20:26:40.5", "10|1970-01-01 00:00:10",
		"2026-06-01T14:30:00+0100|2026-06-01 13:30:00", "2026-06-01t14:30:00 01:00|2026-06-01 13:30:00", "2026-06-01 14:30 UTC|2026-06-01 14:30:00",
		"2026-06-01 14:30:00.25 -0700|2026-06-01 21:30:00.25", "2026-06-01 14:30:00 +0200 CEST|2026-06-01 12:30:00", "2026/6/1|2026-06-01 00:00:00",
		"14:30|2026-06-02 14:30:00", "2:30pm|2026-06-02 14:30:00", "14:30+02:00|2026-06-02 12:30:00", "yesterday 9:05|2026-06-01 09:05:00",
		"NOW-10m|2026-06-02 15:50:00", "-1d|2026-06-01 16:00:00", "2 hours ago|2026-06-02 14:00:00", "now|2026-06-02 16:00:00",
		"13/06/2026|2026-06-13 00:00:00", "6/13/2026|2026-06-13 00:00:00", "1 Jun 2026|2026-06-01 00:00:00", "June 1, 2026 14:30|2026-06-01 14:30:00",
		"01/06/2026|!one way", "1.6.2026 14:30|!one way", "13/06/26|!one way", "2026-06-01 14:30 CST|!offset", "20261301|!2026-01-02", "25:00|!14:30",
		"2026-02-30|!2026-01-02", "1960-01-01|!1970", "|!14:30",
	},
}

func TestWhatPeopleType(t *testing.T) {
	for kind, list := range cases {
		for _, c := range list {
			text, want, _ := strings.Cut(c, "|")
			got, err := readers[kind](text)
			if hint, refused := strings.CutPrefix(want, "!"); refused != (err != nil) || refused && !strings.Contains(err.Error(), hint) || !refused && got != want {
				t.Errorf("%s %q gives %s, %v; want %s", kind, text, got, err, want)
			}
		}
	}
}

func FuzzSpelling(f *testing.F) {
	for _, list := range cases {
		for _, c := range list {
			text, _, _ := strings.Cut(c, "|")
			f.Add(text)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		for kind, read := range readers {
			got, err := read(text)
			if err != nil {
				if strings.Contains(err.Error(), "strconv") {
					t.Errorf("%s %q: %v", kind, text, err)
				}
			} else if again, err := read(got); slices.Contains([]string{"count", "rate", "seed", "prefix", "duration"}, kind) && (again != got || err != nil) {
				t.Errorf("%s %q gives %s, and that gives %s, %v", kind, text, got, again, err)
			}
		}
	})
}
