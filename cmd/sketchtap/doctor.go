package main

import (
	"cmp"

	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/internal/agent"
	"github.com/sketchtap/sketchtap/internal/agent/doctor"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

func doctorCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "doctor",
		Short: "Check this machine, and print the command that mends each problem",
		Long: "Check this machine. With --input it checks only what that input needs, and what it cannot run without is a failure. " +
			"It changes nothing, but starts a DPDK port for a moment to see how the agent would run it.",
		Args: cobra.NoArgs,
	}
	var config agent.Config
	command.Flags().StringArrayVar(&config.Inputs, "input", nil, "check for `INPUT`, as given to the agent; may be repeated")
	portFlags(command.Flags(), &config)
	format := formatFlag(command.Flags())
	command.RunE = func(command *cobra.Command, _ []string) error {
		wanted := doctor.Wanted{}
		for _, input := range config.Inputs {
			kind, target, err := agent.SplitInput(input)
			if err != nil {
				return err
			}
			wanted[kind] = append(wanted[kind], target)
		}
		findings := doctor.Examine(wanted, config.DPDK())
		return failed(cmp.Or(render.Write(command.OutOrStdout(), *format, findings), findings.Err()))
	}
	return command
}
