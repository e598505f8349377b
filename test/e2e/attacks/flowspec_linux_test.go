package attacks_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sketchtap/sketchtap/test/rig"
	"github.com/sketchtap/sketchtap/test/testbed"
)

// route is a FlowSpec rule as GoBGP shows it, with RFC 8955's numbers for components and operators.
type route struct {
	NLRI struct {
		Value []struct {
			Type  int
			Value json.RawMessage
		}
	}
}

type operation struct{ Op, Value int }

// holds follows section 4.2.1 of the RFC, where "and" binds tighter than "or".
func holds(operations []operation, data int, isBitmask bool) bool {
	const and, less, greater, equal, not, all = 0x40, 4, 2, 1, 2, 1
	earlier, term := false, false
	for i, o := range operations {
		one := o.Op&less != 0 && data < o.Value || o.Op&greater != 0 && data > o.Value || o.Op&equal != 0 && data == o.Value
		if isBitmask {
			one = (o.Op&all != 0 && data&o.Value == o.Value || o.Op&all == 0 && data&o.Value != 0) != (o.Op&not != 0)
		}
		if i > 0 && o.Op&and != 0 {
			term = term && one
		} else {
			earlier = earlier || term
			term = one
		}
	}
	return data >= 0 && (earlier || term)
}

func (r *route) picks(t *testing.T, c *testbed.Components) bool {
	const destination, source, flags, fragment = 1, 2, 9, 12
	fragmentBits := map[bool]int{true: 2}[c.IsLaterFragment] | map[bool]int{true: 4}[c.IsFirstFragment]
	numbers := map[int]int{3: c.Protocol, 5: c.DestinationPort, 6: c.SourcePort, flags: c.Flags, 10: c.Length, fragment: fragmentBits}
	for _, component := range r.NLRI.Value {
		number, isNumber := numbers[component.Type]
		var passes bool
		switch {
		case isNumber:
			passes = holds(rig.Decode[[]operation](t, string(component.Value)), number, component.Type == flags || component.Type == fragment)
		case component.Type == destination || component.Type == source:
			addr, _ := netip.AddrFromSlice(map[int][]byte{destination: c.Destination, source: c.Source}[component.Type])
			passes = rig.Decode[struct{ Prefix netip.Prefix }](t, string(component.Value)).Prefix.Contains(addr)
		default:
			t.Fatalf("a rule has the component %d", component.Type)
		}
		if !passes {
			return false
		}
	}
	return true
}

func shareDropped(t *testing.T, table map[string][]route, frames [][]byte) float64 {
	count := 0
	for _, frame := range frames {
		c := testbed.ComponentsOf(frame)
		for _, paths := range table {
			if paths[0].picks(t, &c) {
				count++
				break
			}
		}
	}
	return float64(count) / float64(len(frames))
}

var flowspecScript = filepath.Join(testbed.Root(), "deploy", "flowspec.sh")

func TestABGPPeerGetsFlowSpecRulesThatPickTheAttack(t *testing.T) {
	t.Parallel()
	lab := rig.NewLab(t, 1)
	path, routes := peering(t, lab)
	tableOf := func(family string) (table map[string][]route) {
		testbed.Check(json.Unmarshal([]byte(routes(family+"-flowspec", "-j")), &table))
		return table
	}
	agent := lab.Start("env", "PATH="+path, rig.Program, "agent", "--input", "packet:tap", "--protect", "192.0.2.0/24,2001:db8::/32", "--max-pps", "1k",
		"--event-hold", "3s", "--on-event", flowspecScript)
	agent.Await("msg=measuring")
	// Only its length tells the attack's UDP from the usual, and the frames have tags.
	traffic := map[string]struct{ usual, attack [][]byte }{}
	var usual, during [][]byte
	for _, family := range []string{"ipv4", "ipv6"} {
		a := attacker(family == "ipv6")
		floods := slices.DeleteFunc(a.Floods(), func(f testbed.Flood) bool { return f.Name != "DNS at a resolver" && f.Name != "TCP port 0" })
		own := traffic[family]
		own.usual = framesOf(300, func() []byte { return testbed.Tagged(floods[0].Usual(), 1) })
		own.attack = framesOf(3000, func() []byte { return testbed.Tagged(floods[a.IntN(2)].Frame(), 1) })
		traffic[family] = own
		usual = append(usual, own.usual...)
		during = append(during, own.attack...)
	}
	r := rand.New(rand.NewPCG(27, 7))
	for _, frames := range [][][]byte{usual, during} {
		r.Shuffle(len(frames), func(i, j int) { frames[i], frames[j] = frames[j], frames[i] })
	}
	play(lab, usual, 400, oneWire, never)
	// The attack lasts until the rules have been read, however busy the machine is.
	var over atomic.Bool
	var playing sync.WaitGroup
	defer playing.Wait()
	defer over.Store(true)
	playing.Go(func() { play(lab, slices.Repeat(during, 60), 6000, oneWire, over.Load) })
	tables, listings := map[string]map[string][]route{}, map[string]string{}
	for family, own := range traffic {
		rig.Eventually(t, "rules that take the attack", func() bool {
			time.Sleep(100 * time.Millisecond)
			tables[family] = tableOf(family)
			listings[family] = routes(family + "-flowspec")
			return len(tables[family]) >= 3 && shareDropped(t, tables[family], own.attack[:50]) > 0.9
		})
	}
	over.Store(true)
	for family, own := range traffic {
		ofAttack, ofUsual := shareDropped(t, tables[family], own.attack[:500]), shareDropped(t, tables[family], own.usual)
		listing := listings[family]
		t.Logf("%.3f of the attack and %.3f of the usual traffic:\n%s", ofAttack, ofUsual, listing)
		if ofAttack < 0.9 || ofUsual >= 0.05 || !strings.Contains(listing, "discard") || !strings.Contains(listing, "packet-length") {
			t.Fail()
		}
	}
	rig.Eventually(t, "their withdrawal", func() bool { return len(tableOf("ipv4"))+len(tableOf("ipv6")) == 0 })

	t.Run("the script withdraws what it announced", func(t *testing.T) { repeatCalls(t, lab, path) })
	t.Run("the longest rule arrives", func(t *testing.T) {
		if testing.Short() {
			t.Skip("for make test-long")
		}
		var ports []string
		for i := range 57 { // with the rest of this rule, as many as IsShort allows
			ports = append(ports, fmt.Sprintf(`{"from":%d,"to":%[1]d}`, 1000+2*i))
		}
		const event = `{"id":"0123456789abcdef","state":%q,"victim":"2001:db8::80","direction":"inbound","match":[{"destination":"2001:db8::80/128",` +
			`"source":"3fff::1/128","protocol":[{"from":17,"to":17}],"source_port":[%s],"packet_length":[{"from":300,"to":400},{"from":500,"to":600}]}]}`
		runScript(t, lab, path, fmt.Sprintf(event, "start", strings.Join(ports, ",")))
		rig.Eventually(t, "the rule", func() bool { return strings.Contains(routes("ipv6-flowspec"), ">=500&<=600") })
		runScript(t, lab, path, fmt.Sprintf(event, "end", ""))
		rig.Eventually(t, "its withdrawal", func() bool { return len(tableOf("ipv6")) == 0 })
	})
}

func runScript(t *testing.T, lab *rig.Lab, path, event string) {
	lab.Start("env", "PATH="+path, "sh", "-c", `"$0" <"$1"`, flowspecScript, rig.FileWith(t, event)).Result()
}

func repeatCalls(t *testing.T, lab *rig.Lab, path string) {
	const (
		ntp   = `{"destination":"192.0.2.80/32","protocol":[{"from":17,"to":17}],"source_port":[{"from":123,"to":123}]}`
		other = `{"destination":"192.0.2.80/32","source":"198.18.0.0/16","protocol":[{"from":0,"to":0},{"from":2,"to":5},{"from":18,"to":255}]}`
		acks  = `{"destination":"192.0.2.80/32","protocol":[{"from":6,"to":6}],"tcp_flags":{"set":[],"clear":["syn","rst"]}}`
	)
	gobgp := func(words string) string {
		return lab.Start(append([]string{"env", "PATH=" + path, "gobgp", "global", "rib", "-a", "ipv4-flowspec"}, strings.Fields(words)...)...).Result()
	}
	gobgp("add match destination 192.0.2.80/32 destination-port ==9 then discard") // an operator's own
	for _, step := range []struct {
		id                  int
		state, match, extra string
		want                []string
	}{
		{1, "start", ntp + "," + acks, "", []string{"==123", "tcp-flags"}},
		{1, "start", ntp + "," + acks, "", []string{"==123", "tcp-flags"}},
		{1, "update", ntp + "," + other, "", []string{"==123", "198.18.0.0/16"}},
		{1, "end", acks, `,"usual_share":{"estimate":1}`, nil},
		{2, "start", ntp, `,"usual_share":{"estimate":0.5}`, nil},
		{3, "start", ntp, `,"usual_share":null`, []string{"==123"}},
		{1, "end", ntp, "", []string{"==123"}},
		{3, "end", "", "", nil},
	} {
		event := fmt.Sprintf(`{"id":"f%015x","state":%q,"victim":"192.0.2.80","direction":"inbound","match":[%s]%s}`, step.id, step.state, step.match, step.extra)
		runScript(t, lab, path, event)
		listing := gobgp("")
		want := append([]string{"==9"}, step.want...)
		isMissing := func(words string) bool { return !strings.Contains(listing, words) }
		if strings.Count(listing, "[destination:") != len(want) || slices.ContainsFunc(want, isMissing) {
			t.Fatalf("after %s:\n%s", event, listing)
		}
	}
}
