package main

import (
	"cmp"
	"encoding/json"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sketchtap/sketchtap/internal/agent"
	"github.com/sketchtap/sketchtap/internal/service/access"
	"github.com/sketchtap/sketchtap/internal/service/crash"
)

func agentCommand() (*cobra.Command, *agent.Config) {
	config := agent.DefaultConfig()
	command := &cobra.Command{
		Use:   "agent --input INPUT",
		Short: "Measure a port or a capture; send sFlow and Reports",
		Example: `  sketchtap agent --input dpdk:0 --eal "-l 2-3 -a 0000:3b:00.0" --sflow 127.0.0.1:6343
  sketchtap agent --input pcap:day.pcap --collector 127.0.0.1:4747
  sketchtap agent --config /etc/sketchtap/agent.yaml`,
	}
	flags := command.Flags()
	flags.StringArrayVar(&config.Inputs, "input", nil, "the `input`: "+agent.InputForms+"; may be repeated")
	outputFlags(flags, &config)
	measureFlags(flags, &config.Measure)
	flags.StringVar(&config.Subflows, "subflows", config.Subflows, "sketch LSS and Jellyfish here (local), or in a collector (publish)")
	flags.IntVar(&config.ReplayPace, "replay-pace", config.ReplayPace, "most datagrams a second when reading files; 0 for no limit")
	portFlags(flags, &config)
	flags.IntSliceVar(&config.CPUs, "cpus", nil, "pin workers to these CPUs (default: DPDK's lcores)")
	flags.BoolVar(&config.BusyPoll, "busy-poll", false, "never nap on an idle DPDK port")
	flags.BoolVar(&config.Forward, "forward", false, "pass traffic between two DPDK ports, unchanged")
	flags.BoolVar(&config.Force, "force", false, "let xdp: take the packets of an interface that the host uses")
	flags.BoolVar(&config.NoPromiscuous, "no-promiscuous", false, "with xdp: and packet:, see only frames addressed to this host")
	return runAgent(command, &config, agentCommand, nil), &config
}

// portFlags are those that the doctor shares.
func portFlags(flags *pflag.FlagSet, config *agent.Config) {
	flags.StringVar(&config.EAL, "eal", "", "DPDK's own `arguments`")
	flags.IntVar(&config.Queues, "queues", 0, "receive queues, and so workers, for each port (default 1; xdp takes all)")
	flags.IntVar(&config.MTU, "mtu", 0, "the MTU of DPDK ports (default: up to 9702, as the driver allows)")
	flags.IntVar(&config.Descriptors, "descriptors", 0, "the size of each DPDK receive ring (default: up to 4096, as the driver allows)")
	flags.IntVar(&config.Mbufs, "mbufs", 0, "DPDK buffers for each port (default: enough for its queues)")
}

// outputFlags are those that a switch shares with other agents.
func outputFlags(flags *pflag.FlagSet, config *agent.Config) {
	flags.StringVar(&config.Name, "name", config.Name, "this agent's name in Reports (default: the host's)")
	flags.Lookup("name").DefValue = "" // or manual pages would name the host that built them
	flags.DurationVar(&config.Duration, "duration", 0, "stop after this long")
	busFlags(flags, &config.Collector)
	flags.StringArrayVar(&config.SFlow, "sflow", nil, "send sFlow to `HOST:PORT`; may be repeated")
	flags.StringArrayVar(&config.IPFIX, "ipfix", nil, "send sampled flow records as IPFIX to `HOST:PORT`; may be repeated")
	flags.StringVar(&config.AgentAddress, "agent-address", "", "the `IP` that names this agent in sFlow (default: that of its socket)")
	flags.IntVar(&config.SubAgent, "sub-agent", config.SubAgent, "sFlow's sub-agent id and IPFIX's observation domain; -1 derives one from --name and the inputs")
	flags.IntVar(&config.HeaderBytes, "header-bytes", config.HeaderBytes, "bytes of each sampled frame that sFlow carries")
	flags.DurationVar(&config.CounterInterval, "counter-interval", config.CounterInterval, "longest gap between sFlow counter samples")
	flags.DurationVar(&config.IPFIXInterval, "ipfix-interval", config.IPFIXInterval, "how long IPFIX gathers a flow's samples")
	flags.DurationVar(&config.IPFIXTemplates, "ipfix-templates", config.IPFIXTemplates, "gap between IPFIX templates")
	flags.StringVar(&config.Metrics.Address, "metrics", "", "serve /metrics and /healthz on this `address`")
	flags.StringVar(&config.Spool, "spool", "", "keep Reports in this `directory` while the collector is away")
	flags.Var(sizeValue{&config.SpoolBytes}, "spool-size", "the most that it may hold")
	tokenFlag(flags, &config.Metrics.TokenFile, access.Reader, "that --metrics asks for")
	flags.StringArrayVar(&config.Metrics.Hosts, "http-host", nil, "a `name` that --metrics answers to when it has no token; may be repeated")
	flags.BoolVar(&config.MetricsTLS, "metrics-tls", false, "serve --metrics with the TLS files too")
	flags.BoolVar(&config.Insecure, "insecure", false, "serve --metrics beyond loopback even without a token")
}

// runAgent completes a command whose flags fill in config. build makes the same command again.
func runAgent(command *cobra.Command, config *agent.Config, build func() (*cobra.Command, *agent.Config), loaded func()) *cobra.Command {
	file := configFlags{loaded: loaded}
	var seedFile string
	seedFileFlag(command.Flags(), &seedFile)
	detectionFlags(command.Flags(), &config.Detection)
	actionFlags(command.Flags(), &config.Actions.Program, &config.Actions.Webhook)
	webhookFlags(command.Flags(), &config.Actions.WebhookFormat, &config.Actions.WebhookHeaders)
	updatesFlag(command.Flags(), &config.Actions.Updates)
	command.Flags().StringVar(&config.State, "state", "", "keep open events in this `directory` over a restart (default: in --spool, or the unit's StateDirectory)")
	command.Flags().BoolVar(&config.EventCapture, "event-capture", false, "send the collector a sample of the headers of each attack; they hold payload")
	directoryFlags(command.Flags(), &config.Directory.Names, &config.Directory.AS, &config.Directory.Country)
	file.add(command.Flags())
	command.Flags().SortFlags = false
	command.Args = cobra.NoArgs
	command.RunE = func(command *cobra.Command, _ []string) error {
		config.Reloads = hangups()
		config.Retire = retirements()
		crash.Abort()
		if proceed, err := file.settle(command, config); !proceed {
			return err
		}
		log := logger()
		config.Reread = rereader(command, *config, build, log)
		settings := *config // the flags keep their values, for a reload to compare with
		if err := readSeed(seedFile, &settings.Measure.Profile.Seed); err != nil {
			return failed(err)
		}
		result, err := agent.Run(command.Context(), settings, log)
		if result != nil {
			err = cmp.Or(err, json.NewEncoder(command.OutOrStdout()).Encode(result))
		}
		return failed(err)
	}
	return command
}
