//go:build !linux

package doctor

import "github.com/sketchtap/sketchtap/internal/agent"

func (e *examination) checkKernel() {
	e.lack("kernel", "live inputs need Linux", "", agent.DPDKInput, agent.XDPInput, agent.PacketInput)
}
