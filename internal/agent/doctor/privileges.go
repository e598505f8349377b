package doctor

import (
	"strconv"
	"strings"

	"github.com/sketchtap/sketchtap/internal/agent"
)

// The numbers of Linux's capabilities.
const (
	capNetAdmin = 12
	capNetRaw   = 13
	capIPCLock  = 14
	capSysAdmin = 21
	capBPF      = 39
)

func (e *examination) has(capability int) bool {
	effective, _ := strconv.ParseUint(e.field("proc/self/status", "CapEff"), 16, 64)
	return effective>>capability&1 != 0
}

func (e *examination) checkCapabilities() {
	grant := "sudo setcap cap_net_raw,cap_net_admin,cap_bpf,cap_ipc_lock+ep " + e.program

	switch {
	case !e.has(capNetRaw):
		if len(e.wanted[agent.XDPInput]) == 0 && len(e.wanted[agent.PacketInput]) > 0 {
			grant = "sudo setcap cap_net_raw+ep " + e.program
		}
		e.lack("capabilities", "packet: and xdp: need CAP_NET_RAW", grant, agent.PacketInput, agent.XDPInput)
	case !e.concerns(agent.XDPInput):
		e.pass("capabilities", "enough for packet:")
	case !e.has(capNetAdmin) || !e.has(capBPF) && !e.has(capSysAdmin):
		e.lack("capabilities", "xdp: needs CAP_NET_ADMIN and CAP_BPF", grant, agent.XDPInput)
	default:
		e.pass("capabilities", "enough for packet: and xdp:")
	}
}

func (e *examination) checkMemlock() {
	const enoughLocked = 512 << 20
	_, limits, _ := strings.Cut(e.read("proc/self/limits"), "Max locked memory")
	hard := append(strings.Fields(limits), "0", "0")[1]
	if bytes, _ := strconv.Atoi(hard); e.has(capIPCLock) || hard == "unlimited" || bytes >= enoughLocked {
		e.pass("memlock", "enough memory may be locked")
	} else {
		e.lack("memlock", "only "+strconv.Itoa(bytes>>20)+" MB may be locked; xdp: needs 16 to 32 for each queue, and DPDK its whole pool",
			"sudo prlimit --memlock=unlimited --pid $$", append(e.nicWanted(), agent.XDPInput)...)
	}
}
