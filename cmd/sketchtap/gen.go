package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/internal/lab/synth"
	"github.com/sketchtap/sketchtap/internal/service/outfile"
)

func genCommand() *cobra.Command {
	options, snapLength := synth.Defaults(), 128
	var guard outfile.Guard
	command := &cobra.Command{
		Use:   "gen FILE",
		Short: "Write a seeded synthetic capture, or one for each of several taps",
		Example: `  sketchtap gen --packets 8000000 big.pcap
  sketchtap gen --taps 3 --scan 0.02 --flood 0.03 tap.pcap   # tap-1.pcap, tap-2.pcap, tap-3.pcap`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if err := options.Check(); err != nil {
				return err
			}
			if snapLength <= 0 {
				snapLength = 65535
			}
			if args[0] == "-" {
				if options.Taps > 1 {
					return errors.New("several taps cannot share standard output")
				}
				return failed(options.Write([]io.Writer{command.OutOrStdout()}, snapLength))
			}
			if err := guard.Check(outfile.Pcap, synth.TapPaths(args[0], options.Taps)...); err != nil {
				return failed(err)
			}
			paths, err := options.WriteFiles(args[0], snapLength)
			if err == nil {
				_, err = fmt.Fprintln(command.OutOrStdout(), strings.Join(paths, "\n"))
			}
			return failed(err)
		},
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.IntVar(&options.Packets, "packets", options.Packets, "packets in the network")
	flags.Uint64Var(&options.Seed, "seed", options.Seed, "the same seed gives the same bytes")
	flags.IntVar(&options.Flows, "flows", 0, "most ordinary flows (default: grows with --packets, as on a backbone)")
	flags.BoolVar(&options.Uniform, "uniform", false, "take --flows flows in turn, instead of heavy-tailed trains")
	flags.IntVar(&options.Taps, "taps", options.Taps, "observation points; a flow passes one to three")
	flags.Float64Var(&options.Loss, "loss", 0, "share of packets that are lost between the last two taps")
	flags.DurationVar(&options.Delay, "delay", 0, "time from each tap to the next")
	flags.Float64Var(&options.IPv6, "ipv6", options.IPv6, "share of flows that are IPv6")
	flags.Float64Var(&options.VLAN, "vlan", 0, "share of flows that the first tap sees tagged")
	flags.Float64Var(&options.Scan, "scan", 0, "share of packets that scan consecutive addresses")
	flags.Float64Var(&options.Flood, "flood", 0, "share of packets that are one packet repeated")
	flags.Float64Var(&options.Swarm, "swarm", 0, "share of packets from many sources to one victim")
	flags.BoolVar(&options.Episodes, "episodes", false, "give the scan, the flood and the swarm a stretch of time each")
	flags.IntVar(&options.FrameSize, "frame-size", 0, "bytes in every frame, with its FCS (default: a mix)")
	flags.IntVar(&snapLength, "snaplen", snapLength, "bytes of each frame to keep; 0 for all")
	flags.Var(timeValue{&options.Start}, "start", "time of the first packet")
	flags.DurationVar(&options.Duration, "duration", options.Duration, "time that the packets span")
	forceFlag(flags, &guard)
	return command
}
