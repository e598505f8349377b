package tofino

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/packet"
	"github.com/sketchtap/sketchtap/report"
	"github.com/sketchtap/sketchtap/test/testbed"
	"github.com/sketchtap/sketchtap/test/testbed/tofinotest"
)

const (
	recordingPath   = "testdata/model.json"
	modelFrameCount = 2000
)

var modelProfile = report.Profile{Hash: packet.CRC, Seed: 7, Key: packet.FiveTuple, Slots: DefaultSlots, Epoch: time.Hour}

// recording says which sources gave the schema beside it, and what the model held after modelFrames.
type recording struct {
	Sources  string
	Items    int
	Digest   string
	Counters report.Counters
}

func record(r *report.Report) recording {
	items := testbed.Slots(r)
	return recording{testbed.P4Digest("tofino"), len(items), fmt.Sprintf("%x", sha256.Sum256(fmt.Append(nil, items))), r.Totals()}
}

func TestGoMatchesWhatTheModelHeld(t *testing.T) {
	var recorded recording
	testbed.Check(json.Unmarshal(testbed.Must(os.ReadFile(recordingPath)), &recorded))
	if got := record(testbed.MeasureFrames(modelProfile, modelFrames(modelFrameCount))); got.Sources != recorded.Sources {
		t.Error("the P4 sources have changed since the recording; run: make p4 test-tofino RECORD=1")
	} else if got != recorded {
		t.Errorf("Go gives %+v, and the model gave %+v", got, recorded)
	}
}

// modelContext returns the compiler's context.json, with the fields set that point an entry at its counter.
// That is the driver's job, which the harness leaves undone. It also wants each key shifted to where it lies in its field.
func modelContext(built string) (text []byte, shifts map[string]int) {
	var compact bytes.Buffer
	testbed.Check(json.Compact(&compact, testbed.Must(os.ReadFile(filepath.Join(built, "pipe/context.json")))))
	var context struct {
		Tables []struct {
			Name string
			Keys []struct {
				Start int `json:"start_bit"`
			} `json:"match_key_fields"`
		}
	}
	testbed.Check(json.Unmarshal(compact.Bytes(), &context))
	shifts = map[string]int{}
	for _, table := range context.Tables {
		if len(table.Keys) == 1 {
			shifts[table.Name] = table.Keys[0].Start
		}
	}
	text = compact.Bytes()
	for index := range 2 * totalsPerBank {
		text = bytes.ReplaceAll(text, fmt.Appendf(nil, `"index","value":"%#x"`, index),
			fmt.Appendf(nil, `"counter_pfe","value":"0x80000"},{"parameter_name":"counter_addr","value":"%#x"`, index<<3))
	}
	return text, shifts
}

// modelPage is the fewest cells in one memory, which are all that the harness's numbers tell apart.
const modelPage = 2048

// modelScript loads the hashes, sends the frames through bank 1 and back out of their port, and prints that bank.
func modelScript(setup *Setup, shifts map[string]int, frames [][]byte) string {
	var script strings.Builder
	say := func(format string, values ...any) { fmt.Fprintf(&script, format+"\n", values...) }
	for _, table := range setup.Tables {
		for _, e := range table.Entries {
			if strings.HasPrefix(table.Name, hashesControl) {
				say("add %s byte:%d %s(value:%d)", table.Name, e.Exact["byte"]<<shifts[table.Name], e.Action, e.Data["value"])
			}
		}
	}
	say("add Ingress.forward 0 port:0 Ingress.send()")
	say("setdefault %s %s(bank:1)", bankTable, bankAction)
	for _, frame := range frames {
		say("expect 0 %x$\npacket 0 %[1]x\nwait", frame)
	}
	for class := range classes {
		say("check_counter %s(%d)", totalsCounter, totalsPerBank+class)
	}
	for first := 0; first < setup.Profile.Slots; first += modelPage {
		for _, name := range allRegisters() {
			for slot := range modelPage {
				say("check_register %s(%d)", name, setup.Profile.Slots+first+slot)
			}
		}
		say("check_counter %s(0)", deliveredCounter) // marks the end of a page
	}
	return script.String()
}

// modelDump reads the harness's output. It prints nothing for a cell that was never written.
func modelDump(output string) *dump {
	d, totals := &dump{Profile: modelProfile, Start: time.Unix(3600, 0), Registers: map[string]register{}}, counter{}
	for _, field := range (&bank{details: &details{}}).fields() {
		d.Registers[field.name] = register{1, make([]uint32, modelProfile.Slots)}
	}
	number := func(text string) uint64 { return testbed.Must(strconv.ParseUint(text, 10, 64)) }
	page := uint64(0)
	for _, line := range regexp.MustCompile(`(?m)^(?:register|counter) (\S+)\(\w+ (\d+)\): (.*)$`).FindAllStringSubmatch(output, -1) {
		name, index := line[1], number(line[2])
		for field := range strings.FieldsSeq(line[3]) {
			switch part, value, _ := strings.Cut(field, "="); {
			case name == deliveredCounter:
				page += modelPage
			case name == totalsCounter && part == "packets":
				totals.Packets[index%totalsPerBank] = number(value)
			case name == totalsCounter:
				totals.Bytes[index%totalsPerBank] = number(value)
			case path.Ext(name) == ".score" || path.Ext(name) == ".length":
				d.Registers[name+".f1"].values[page+index%modelPage] = uint32(number(value))
			default:
				d.Registers[name+map[string]string{"lo": ".low", "hi": ".high"}[part]].values[page+index%modelPage] = uint32(number(value))
			}
		}
	}
	d.Counters = map[string]counter{totalsCounter: totals}
	return d
}

func TestTheProgramEqualsGoOnTheModel(t *testing.T) {
	built := os.Getenv("SKETCHTAP_TEST_TOFINO")
	if built == "" {
		t.Skip("make test-tofino runs this")
	}
	options, frames := testOptions(1000), modelFrames(modelFrameCount)
	options.Profile = modelProfile
	text, shifts := modelContext(built)
	context := filepath.Join(t.TempDir(), "context.json")
	testbed.Check(os.WriteFile(context, text, 0o600))
	harness := exec.CommandContext(t.Context(), "tofino_test_harness", "-l", filepath.Join(built, "pipe/tofino.bin"), "-l", context, "-")
	harness.Stdin = strings.NewReader(modelScript(testbed.Must(NewSetup(options)), shifts, frames))
	output, err := harness.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %.3000s", err, output)
	}
	got, err := modelDump(string(output)).report("model", Input)
	if err != nil {
		t.Fatal(err)
	}
	want := testbed.MeasureFrames(modelProfile, frames)
	if difference := cmp.Or(testbed.Difference(got, want), testbed.DetailsDiffer(got, want, false)); difference != "" {
		t.Fatal(difference)
	}
	t.Logf("%d frames left unchanged; %+v", len(frames), record(got))

	var schema strings.Builder
	testbed.Check(json.NewEncoder(&schema).Encode(json.RawMessage(testbed.Must(os.ReadFile(filepath.Join(built, "bfrt.json"))))))
	if os.Getenv("SKETCHTAP_RECORD_P4") != "" {
		testbed.Check(os.WriteFile(tofinotest.SchemaPath(), []byte(schema.String()), 0o600))
		testbed.Check(os.WriteFile(recordingPath, testbed.Must(json.MarshalIndent(record(got), "", "\t")), 0o600))
	}
}
