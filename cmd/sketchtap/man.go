package main

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sketchtap/sketchtap/internal/service/outfile"
)

// manCommand is for packaging.
func manCommand() *cobra.Command {
	var guard outfile.Guard
	command := &cobra.Command{
		Use: "man DIRECTORY", Short: "Write a manual page for each command", Hidden: true, Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			return failed(writeManPages(command.Root(), args[0], guard))
		},
	}
	forceFlag(command.Flags(), &guard)
	return command
}

func pageName(command *cobra.Command) string {
	return strings.ReplaceAll(command.CommandPath(), " ", "-")
}

// roff keeps text from being read as requests or escapes.
func roff(text string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, "\n", "\n\\&").Replace(text)
}

func writeManPages(command *cobra.Command, directory string, guard outfile.Guard) error {
	var page strings.Builder
	fmt.Fprintf(&page, ".TH %s 1 \"\" \"sketchtap %s\"\n.SH NAME\n%s \\- %s\n.SH SYNOPSIS\n%s\n.SH DESCRIPTION\n%s\n", strings.ToUpper(pageName(command)),
		command.Root().Version, pageName(command), command.Short, roff(command.UseLine()), roff(cmp.Or(command.Long, command.Short+".")))
	if command.HasAvailableSubCommands() {
		page.WriteString(".SH COMMANDS\n")
	}
	for _, sub := range command.Commands() {
		if !sub.IsAvailableCommand() || sub.Name() == "completion" {
			continue
		}
		fmt.Fprintf(&page, ".TP\n.BR %s (1)\n%s\n", pageName(sub), roff(sub.Short))
		if err := writeManPages(sub, directory, guard); err != nil {
			return err
		}
	}
	if command.HasAvailableLocalFlags() || command.HasAvailableInheritedFlags() {
		page.WriteString(".SH OPTIONS\n")
	}
	describe := func(flag *pflag.Flag) {
		value, usage := pflag.UnquoteUsage(flag)
		if !slices.Contains([]string{"", "0", "0s", "[]", "false"}, flag.DefValue) {
			usage += " (default " + flag.DefValue + ")"
		}
		fmt.Fprintf(&page, ".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff("--"+flag.Name), roff(value), roff(usage))
	}
	command.LocalFlags().VisitAll(describe)
	command.InheritedFlags().VisitAll(describe)
	if command.Example != "" {
		fmt.Fprintf(&page, ".SH EXAMPLES\n.nf\n%s\n.fi\n", roff(command.Example))
	}
	fmt.Fprintf(&page, ".SH EXIT STATUS\n0 for success, %d for a failure, %d for wrong usage.\n.SH SEE ALSO\n/usr/share/doc/sketchtap/README.md\n", exitFailure, exitUsage)
	return guard.Write(outfile.Man, filepath.Join(directory, pageName(command)+".1"), []byte(page.String()))
}
