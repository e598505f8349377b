package inputs_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

func written(t *testing.T, name string, data []byte) string {
	path := filepath.Join(t.TempDir(), name)
	testbed.Check(os.WriteFile(path, data, 0o600))
	return path
}

func TestNoOutputReplacesAnInputOrAnotherKindOfFile(t *testing.T) {
	rig.Background(t)
	input := rig.Generate(t, rig.Packets(1000), 128)[0]
	capture := testbed.Must(os.ReadFile(input))
	copy(capture[40:], "a real") // MAC address
	other, notes := written(t, "a.pcap", capture), written(t, "report.html", []byte("my notes"))
	link := filepath.Join(t.TempDir(), "page.html")
	testbed.Check(os.Symlink(other, link))
	for cause, args := range map[string][]string{
		"is not a web page":  {"analyze", "--html", other, input},
		"is an input":        {"analyze", "--html", link, other},
		"that gen has":       {"gen", other},
		"report.html exists": {"eval", "--quick", "--out", filepath.Dir(notes)},
	} {
		rig.ExpectOneLine(t, rig.Start(t, append([]string{rig.Program}, args...)...), 1, cause)
	}
	if !bytes.Equal(testbed.Must(os.ReadFile(other)), capture) || string(testbed.Must(os.ReadFile(notes))) != "my notes" {
		t.Error("a file has changed")
	}
	rig.Run(t, rig.Program, "analyze", "--html", notes, "--force", input)
	rig.Run(t, rig.Program, "analyze", "--html", notes, input, "--port", "1-1023") // a page may replace a page
	rig.Run(t, rig.Program, "gen", "--packets", "1k", input)
	if page := string(testbed.Must(os.ReadFile(notes))); !strings.Contains(page, `"filter":"port 1-1023"`) {
		t.Error("the page does not have the filter")
	}
}

func TestALimitThatDeletesMostOfAStoreNeedsConfirming(t *testing.T) {
	t.Parallel()
	data := t.TempDir()
	c := rig.StartCollector(t, data)
	rig.ReplayTaps(t, c.Bus, rig.Generate(t, rig.Packets(100_000), 128))
	c.Stop().Result()
	rig.ExpectOneLine(t, rig.Start(t, rig.CollectorCommand(data, "--retain-size", "100kB")...), 1, "would delete most of the store")
	rig.StartCollector(t, data, "--retain-size", "10GB").Stop().Result()
	rig.StartCollector(t, data, "--retain-size", "100kB", "--force").Stop().Result()
	rig.StartCollector(t, data, "--retain-size", "100kB").Stop().Result()
}

func TestFlagsAndYAMLTakeTheSameSpellings(t *testing.T) {
	t.Parallel()
	given := [][3]string{
		{"rate", "0100", "100"}, {"RATE", "1:2k", "2000"}, {"slots", "16k", "16384"}, {"epoch", "1min", "1m0s"}, {"sampler", "Stride", "stride"},
		{"collector", "localhost", "localhost:4747"}, {"sflow", "::1", "['[::1]:6343']"}, {"cpus", "0,2-3", "[0, 2, 3]"}, {"busy_poll", "yes", "true"},
		{"input", "lo", "['packet:lo']"}, {"input", "x.pcap", "['pcap:x.pcap']"}, {"input", "DPDK:3B:00.0", "['dpdk:0000:3b:00.0']"},
	}
	for _, c := range given {
		want := fmt.Sprintf("\n%s: %s\n", strings.ReplaceAll(strings.ToLower(c[0]), "_", "-"), strings.ReplaceAll(c[2], "'", ""))
		for _, how := range []string{"--" + c[0] + "=" + c[1], "--config=" + written(t, "a.yaml", []byte(c[0]+": "+c[1]))} {
			if dump := "\n" + rig.Run(t, rig.Program, "Agent", "--dump", how); !strings.Contains(strings.ReplaceAll(dump, "'", ""), want) {
				t.Errorf("%s %s does not give %q:%s", c[0], c[1], want, dump)
			}
		}
	}
	for text, cause := range map[string]string{
		"name: a\nmetrics: [::1]:4781\nrate: 5\n": `line 2: "metrics: [::1]:4781" is not YAML; write metrics: '[::1]:4781'`,
		"name: a\n\trate: 5\n":                    "write rate: 5, with no indent",
		"rate: lots\n":                            `line 1: rate cannot be "lots": it is not a sampling rate such as`,
	} {
		rig.Fails(t, cause, "agent", "--config", written(t, "a.yaml", []byte(text)))
	}
}

func TestQueriesTakeListsNamesAndTimesOfDay(t *testing.T) {
	t.Parallel()
	const token = "0123456789abcdef"
	wide := testbed.Must(binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\uFEFF"+token+"\r\n"))))
	file := rig.Generate(t, rig.Packets(20_000), 128)[0]
	c := rig.StartCollector(t, t.TempDir(), "--agent-token-file", written(t, "wide", wide))
	rig.ReplayTaps(t, c.Bus, []string{file}, "--agent-token-file", written(t, "marked", []byte("\uFEFF"+token)))

	rows := func(args ...string) int {
		return len(rig.Ask[query.Top](t, slices.Concat([]string{"analyze", file, "--exact", "--query", "top", "--top", "100k"}, args)...).Top)
	}
	if dns, web := rows("--port", "53"), rows("--port", "443"); dns == 0 || rows("--port", "DNS", "--port", "https") != dns+web || rows("--port", "53-53,443") != dns+web {
		t.Errorf("%d and %d flows do not add up", dns, web)
	}
	if part := rows("--from", "00:00:20", "--to", "00:00:30"); part == 0 || part == rows() || part != rows("--to", "20260101010030+0100", "--last", "10sec") {
		t.Errorf("a time of day gives %d flows", part)
	}
	if status, body := rig.Fetch(t, http.DefaultClient, c.URL+"/api/v1/TOP?Proto=TCP&port=443&port=80&from=2026-01-01T01:00+01:00&FORMAT=CSV"); status != http.StatusOK || !strings.Contains(body, ",443,") {
		t.Errorf("the API answers %d %s", status, body)
	}
}

func TestCapturesOfOtherDaysAreNotMissing(t *testing.T) {
	t.Parallel()
	c, older := rig.StartCollector(t, t.TempDir()), rig.Packets(3000)
	older.Start, older.Duration = older.Start.Add(-time.Minute), 3*time.Minute
	rig.ReplayTaps(t, c.Bus, append(rig.Generate(t, rig.Packets(3), 128), rig.Generate(t, older, 128)...))
	for _, tap := range rig.Ask[query.Agents](t, "query", "agents", "--url", c.URL).Agents {
		if tap.Missing != 0 || tap.Epochs == 0 {
			t.Errorf("%+v", tap)
		}
	}
}

func TestMuchThatIsNotIPIsNamed(t *testing.T) {
	t.Parallel()
	record := func(etherType string) string {
		return "\x01\x00\x00\x00\x00\x00\x00\x00\x10\x00\x00\x00\x10\x00\x00\x00dstmacsrcmac" + etherType + ".."
	}
	header := testbed.Must(os.ReadFile(rig.Generate(t, rig.Packets(1), 128)[0]))[:24]
	file := written(t, "a.pcap", append(header, strings.Repeat(record("\x08\x06")+record("\x12\x34")+record("\x12\x34"), 2000)...))
	for _, flags := range [][]string{nil, {"--exact"}} {
		if summary, _ := analyzed(t, []string{file}, flags); !strings.Contains(fmt.Sprint(summary.Notes), "(100%, mostly EtherType 0x1234)") {
			t.Errorf("%v: the notes are %q", flags, summary.Notes)
		}
	}
}

func TestACompressionBombIsRefused(t *testing.T) {
	rig.Background(t)
	header := written(t, "header", testbed.Must(os.ReadFile(rig.Generate(t, rig.Packets(1), 128)[0]))[:24])
	for _, packer := range []string{"gzip", "zstd", "xz", "bzip2"} {
		testbed.Need(t, packer)
		block := rig.Run(t, "sh", "-c", "head -c 16M /dev/zero | "+packer)
		bomb := written(t, "bomb", []byte(rig.Run(t, packer, "-c", header)+strings.Repeat(block, 1000))) // 16 GB
		p := rig.Start(t, "prlimit", "--data=600000000", rig.Program, "analyze", bomb)
		if p.Status() != 1 || !strings.Contains(p.Log.String(), "compression bomb") {
			t.Errorf("%s: %s", packer, p.Log.String())
		}
	}
}
