package main

import (
	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/internal/agent"
)

func switchCommand() *cobra.Command {
	config := agent.DefaultConfig()
	config.Switch = &agent.SwitchConfig{}
	command := &cobra.Command{
		Use:     "switch",
		Short:   "Make a P4 switch (bmv2) an agent; send sFlow and Reports",
		Example: "  sketchtap switch --thrift 127.0.0.1:9090 --cpu-interface cpu0 --sflow 127.0.0.1:6343 --collector 127.0.0.1:4747",
	}
	flags := command.Flags()
	flags.StringVar(&config.Switch.Thrift, "thrift", "127.0.0.1:9090", "simple_switch's Thrift server, as `HOST:PORT`")
	flags.StringVar(&config.Switch.CPUInterface, "cpu-interface", "", "the `interface` at the far end of the CPU port; without it the switch takes no samples")
	flags.IntVar(&config.Switch.CPUPort, "cpu-port", 64, "the switch's port for samples")
	flags.IntVar(&config.Switch.MirrorSession, "mirror-session", 200, "a mirror session that nothing else uses")
	outputFlags(flags, &config)
	samplingFlags(flags, &config.Measure)
	return runAgent(command, &config)
}
