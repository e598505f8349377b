package configfile

import (
	"strings"
	"testing"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"

	"github.com/sketchtap/sketchtap/test/testbed"
)

const clean = "name: Zürich\ninput: ['xdp:eth1', 'pcap:a,b.pcap']\nrate: 100\ndecap: true\ncpus: [2, 3]\n"

// load returns the settings that a file and a command line give.
func load(file string, args ...string) (string, error) {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SortFlags = false
	flags.String("name", "host", "")
	flags.StringArray("input", nil, "")
	flags.Int("rate", 1000, "")
	flags.Bool("decap", false, "")
	flags.IntSlice("cpus", nil, "")
	flags.Bool("dump", false, "")
	testbed.Check(flags.Parse(args))
	if err := apply(flags, []byte(file)); err != nil {
		return "", err
	}
	var out strings.Builder
	err := Dump(&out, flags)
	return out.String(), err
}

func TestFilesReadTheSameHoweverTheyWereSaved(t *testing.T) {
	windows := strings.ReplaceAll(clean, "\n", "\r\n")
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		return testbed.Must(unicode.UTF16(order, mark).NewEncoder().String(windows))
	}
	for name, file := range map[string]string{
		"clean": clean, "byte-order mark": "\uFEFF" + clean, "CRLF": windows,
		"UTF-16LE": utf16(unicode.LittleEndian, unicode.UseBOM), "UTF-16BE": utf16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE with no mark": utf16(unicode.LittleEndian, unicode.IgnoreBOM), "UTF-16BE with no mark": utf16(unicode.BigEndian, unicode.IgnoreBOM),
		"by hand": "---\n# ours\ncpus: 2,3\ndecap: yes\nrate: \"100\"\nname: Zürich\ninput:\n- xdp:eth1\n- pcap:a,b.pcap\n---\n",
	} {
		if got, err := load(file); got != clean {
			t.Errorf("%s: got %v and\n%s", name, err, got)
		}
	}
}

func TestTheCommandLineWins(t *testing.T) {
	if got, _ := load(clean, "--rate", "7", "--input", "x"); !strings.Contains(got, "input: [x]\nrate: 7\ndecap: true") {
		t.Errorf("got\n%s", got)
	}
}

func TestMistakesAreNamedWithTheirLine(t *testing.T) {
	for file, want := range map[string]string{
		"name: a\r\n\r\nrtae: 5\r\n": `line 3: unknown key "rtae"; did you mean "rate"?`,
		"dump: true":                 `line 1: unknown key "dump"`,
		"rate: 1\nrate: 2":           `line 2: "rate" was set on line 1 already`,
		"\nrate: often":              `line 2: rate cannot be "often"`,
		"name: [a, b]":               "line 1: name takes a plain value",
		"rate: 1\nname: Z\xFCrich":   "line 2 is not UTF-8",
		"- rate":                     "line 1: expected lines of the form",
		"rate: 1\n---\nname: b":      "line 2: a second document",
		"rate: 1\n\tname: b":         "line 2",
	} {
		if _, err := load(file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %s", file, err, want)
		}
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(clean)
	f.Add("name: &a 007\ninput: [*a, null]\n")
	f.Fuzz(func(t *testing.T, file string) {
		if dumped, err := load(file); err == nil {
			if again, err := load(dumped); again != dumped {
				t.Errorf("%q reads back as %q: %v", dumped, again, err)
			}
		}
	})
}
