package main

import (
	"errors"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/sketchtap/sketchtap/internal/query/client"
)

func captureCommand(asked *client.Client) *cobra.Command {
	return &cobra.Command{
		Use:   "capture EVENT-ID",
		Short: "An attack's sampled headers as pcapng, if --event-capture has kept them",
		Example: `  sketchtap query capture 5f0c2a9e41d7b386 > attack.pcapng
  sketchtap query capture 5f0c2a9e41d7b386 | tcpdump -nr -`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, ids []string) error {
			if command.Flags().Changed("format") {
				return errors.New("a capture comes only as pcapng, so it takes no --format")
			}
			if term.IsTerminal(int(os.Stdout.Fd())) {
				return errors.New("a terminal cannot show a capture; add > attack.pcapng, or | tcpdump -nr -")
			}
			return failed(asked.Capture(command.Context(), ids[0], command.OutOrStdout()))
		},
	}
}
