// Command sketchtap is the agent, the collector and their tools.
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/sketchtap/sketchtap/internal/query"
	"github.com/sketchtap/sketchtap/internal/query/render"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills
	command, err := newRoot().ExecuteContextC(ctx)
	if err == nil {
		return
	}
	message, status := render.Printable(strings.Join(strings.Fields(err.Error()), " ")), exitFailure
	if !errors.As(err, new(failure)) {
		message, status = fmt.Sprintf("%s (see %s --help)", message, command.CommandPath()), exitUsage
	}
	fmt.Fprintln(os.Stderr, "sketchtap:", message)
	if wrong, ok := errors.AsType[*query.FilterError](err); ok {
		fmt.Fprint(os.Stderr, wrong.Mistake.Pointer())
	}
	os.Exit(status)
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "sketchtap",
		Short:         "Measure network traffic per flow and network-wide, in fixed memory",
		Version:       version().Version,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(commandOf(agentCommand()), commandOf(switchCommand()), commandOf(collectorCommand()), queryCommand(), analyzeCommand(),
		backupCommand(), restoreCommand(),
		genCommand(), evalCommand(), benchCommand(), demoCommand(), tofinoCommand(), doctorCommand(), versionCommand(), manCommand())
	acceptUsualSpellings(root)
	return root
}

func commandOf[C any](command *cobra.Command, _ *C) *cobra.Command { return command }

// failure is an error from doing the work. Any other error is wrong usage.
type failure struct {
	error
}

func failed(err error) error {
	if err == nil || errors.As(err, new(*query.ParameterError)) {
		return err
	}
	return failure{err}
}

func logger() *slog.Logger { return slog.New(slog.NewTextHandler(os.Stderr, nil)) }
