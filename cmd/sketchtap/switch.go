package main

import (
	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/internal/agent"
	"github.com/sketchtap/sketchtap/p4/tofino"
	"github.com/sketchtap/sketchtap/packet"
)

func switchCommand() (*cobra.Command, *agent.Config) {
	config := agent.DefaultConfig()
	config.Switch = &agent.SwitchConfig{}
	command := &cobra.Command{
		Use:   "switch",
		Short: "Make a P4 switch (bmv2 or Tofino) an agent; send sFlow and Reports",
		Example: "  sketchtap switch --thrift 127.0.0.1:9090 --cpu-interface cpu0 --sflow 127.0.0.1:6343 --collector 127.0.0.1:4747\n" +
			"  sketchtap switch --bfrt 127.0.0.1:50052 --cpu-interface enp4s0f0 --sflow 127.0.0.1:6343 --collector 127.0.0.1:4747",
	}
	flags := command.Flags()
	flags.StringVar(&config.Switch.Thrift, "thrift", "127.0.0.1:9090", "simple_switch's Thrift server, as `HOST:PORT`")
	flags.StringVar(&config.Switch.BFRT, "bfrt", "", "a Tofino's BF Runtime server, as `HOST:PORT`, in place of --thrift; --hash is then crc, and --slots 8192, unless given")
	flags.StringVar(&config.Switch.CPUInterface, "cpu-interface", "", "the `interface` at the far end of the CPU port; without it the switch takes no samples")
	flags.IntVar(&config.Switch.CPUPort, "cpu-port", 64, "the switch's port for samples")
	flags.IntVar(&config.Switch.MirrorSession, "mirror-session", 200, "a mirror session that nothing else uses; on a Tofino, the first of four")
	outputFlags(flags, &config)
	samplingFlags(flags, &config.Measure)
	return runAgent(command, &config, switchCommand, func() {
		if profile := &config.Measure.Profile; config.Switch.BFRT != "" {
			if !flags.Changed("hash") {
				profile.Hash = packet.CRC
			}
			if !flags.Changed("slots") {
				profile.Slots = tofino.DefaultSlots
			}
		}
	}), &config
}
