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
		Long:  "Check this machine. It changes nothing. With --input, what that input cannot run without is a failure.",
		Args:  cobra.NoArgs,
	}
	inputs := command.Flags().StringArray("input", nil, "check for `INPUT`, as given to the agent; may be repeated")
	format := formatFlag(command.Flags())
	command.RunE = func(command *cobra.Command, _ []string) error {
		wanted := doctor.Wanted{}
		for _, input := range *inputs {
			kind, target, err := agent.SplitInput(input)
			if err != nil {
				return err
			}
			wanted[kind] = append(wanted[kind], target)
		}
		findings := doctor.Examine(wanted)
		return failed(cmp.Or(render.Write(command.OutOrStdout(), *format, findings), findings.Err()))
	}
	return command
}
