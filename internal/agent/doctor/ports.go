package doctor

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sketchtap/sketchtap/dataplane/dpdk"
	"github.com/sketchtap/sketchtap/internal/agent"
)

// checkPorts starts the DPDK ports as the agent would.
func (e *examination) checkPorts(options dpdk.Options) {
	if options.EAL == "" {
		// Left to itself, the EAL would take every NIC that is bound, and reset it.
		if slices.ContainsFunc(options.Ports, func(port string) bool { return !strings.Contains(port, ":") }) {
			e.lack("port", "not started; give its PCI address, or the agent's --eal", "")
			return
		}
		options.EAL = "-a " + strings.Join(options.Ports, " -a ")
	}
	ports, closer, err := dpdk.Open(options)
	switch {
	case err != nil && strings.Contains(strings.ToLower(err.Error()), "busy"):
		e.lack("port", "another program has it; if that is an agent, its log has the set-up", "")
		return
	case err != nil:
		e.lack("port", err.Error(), "", agent.DPDKInput)
		return
	}
	defer closer.Close()
	for i, port := range ports {
		e.describePort(options.Ports[i], port)
	}
}

func (e *examination) describePort(name string, port dpdk.Port) {
	const linkPatience = 3 * time.Second
	status, _ := port.Status() // shows as down
	for deadline := time.Now().Add(linkPatience); !status.Up && time.Now().Before(deadline); status, _ = port.Status() {
		time.Sleep(100 * time.Millisecond)
	}
	s := port.(dpdk.Described).Setup()
	e.pass(name+" driver", fmt.Sprintf("%s; burst mode: %s", s.Driver, cmp.Or(s.BurstMode, "it does not say")))
	rings := fmt.Sprintf("%d descriptors to receive", s.RxDescriptors)
	if s.TxDescriptors != 0 {
		rings += fmt.Sprintf(", %d to send", s.TxDescriptors)
	}
	if s.Lasts != 0 {
		rings += fmt.Sprintf("; a full ring is %v at %g Gbit/s", s.Lasts.Round(time.Microsecond), float64(s.Speed)/1e9)
	}
	e.pass(name+" rings", rings)
	e.pass(name+" mtu", fmt.Sprintf("%d; %d mbufs of %d bytes%s", s.MTU, s.Mbufs, s.MbufBytes, map[bool]string{true: ", chained"}[s.Scatter]))
	if s.Queues == 1 {
		e.pass(name+" rss", "not needed for one queue")
	} else if len(s.RSS) > 0 {
		e.pass(name+" rss", fmt.Sprintf("spreads %s over %d queues", strings.Join(s.RSS, ", "), s.Queues))
	}
	e.pass(name+" numa", map[bool]string{true: "no particular node", false: fmt.Sprint("node ", s.Node)}[s.Node < 0])
	if !status.Up {
		e.lack(name+" link", "it is down", "")
	}
	if status.Uncounted {
		e.lack(name+" drops", "this driver can lose frames without counting them", "")
	}
	for _, warning := range s.Warnings {
		e.lack(name, warning, "")
	}
}
