package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/dataplane"
	"github.com/sketchtap/sketchtap/dataplane/dpdk"
	"github.com/sketchtap/sketchtap/internal/lab/bench"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

func benchCommand() *cobra.Command {
	options := dataplane.DefaultOptions()
	command := &cobra.Command{
		Use:   "bench",
		Short: "Measure one core's packet path from memory, or on a DPDK port",
		Args:  cobra.NoArgs,
	}
	flags := command.Flags()
	flags.SortFlags = false
	duration := flags.Duration("duration", time.Second, "length of each measurement")
	input := flags.String("input", "", "measure on `dpdk:PORT`, beside a loop that only receives")
	eal := flags.String("eal", "", "DPDK's own `arguments`")
	mbufs := flags.Int("mbufs", 0, "buffers in the port's pool (default: as for the agent)")
	gaps := flags.Bool("gaps", false, "give the gaps between the polls of the loop that only receives, to compare the agent's with")
	format := formatFlag(flags)
	measureFlags(flags, &options)

	command.RunE = func(command *cobra.Command, _ []string) error {
		var results render.Tabular
		err := options.Check()
		switch port, isDPDK := strings.CutPrefix(*input, "dpdk:"); {
		case err != nil:
			return err
		case *gaps && !isDPDK:
			return errors.New("--gaps needs --input dpdk:PORT")
		case *gaps:
			results, err = bench.GapsOnPort(dpdk.Options{EAL: *eal, Ports: []string{port}, Mbufs: *mbufs}, *duration)
		case isDPDK:
			results, err = bench.OnPort(command.Context(), dpdk.Options{EAL: *eal, Ports: []string{port}, Mbufs: *mbufs}, options, *duration)
		case *input == "":
			results, err = bench.FromMemory(command.Context(), options, *duration)
		default:
			return fmt.Errorf("--input %q is not dpdk:PORT", *input)
		}
		if err != nil {
			return failed(err)
		}
		return failed(render.Write(command.OutOrStdout(), *format, results))
	}
	return command
}
