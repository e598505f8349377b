package main

import (
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/sketchtap/sketchtap/internal/lab/demo"
)

func demoCommand() *cobra.Command {
	config := demo.Config{Packets: 2_000_000, Stay: term.IsTerminal(int(os.Stdout.Fd()))}
	command := &cobra.Command{
		Use:   "demo",
		Short: "Run three agents and a collector on made-up traffic, and compare with the truth",
		Args:  cobra.NoArgs,
	}
	flags := command.Flags()
	flags.IntVar(&config.Packets, "packets", config.Packets, "packets in the network")
	flags.BoolVar(&config.Stay, "stay", config.Stay, "keep the collector up until Ctrl-C (the default on a terminal)")
	format := formatFlag(flags)
	command.RunE = func(command *cobra.Command, _ []string) error {
		config.Format = *format
		return failed(demo.Run(command.Context(), config, command.OutOrStdout(), command.ErrOrStderr()))
	}
	return command
}
