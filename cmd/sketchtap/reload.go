package main

import (
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sketchtap/sketchtap/internal/service/configfile"
)

// reloadable are the keys of a config file that SIGHUP applies.
var reloadable = []string{"protect", "max-pps", "max-bps", "max-peers", "rule", "ignore", "event-hold", "watch", "names", "asn-db", "country-db"}

// hangups keeps SIGHUP from ending the process. One that comes before the daemon is ready waits in the channel.
func hangups() <-chan os.Signal {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGHUP)
	return signals
}

// rereader returns a function that gives a daemon's settings as a start would now. build makes the
// daemon's command anew, with the settings that its flags fill in.
func rereader[C any](running *cobra.Command, started C, build func() (*cobra.Command, *C), log *slog.Logger) func() (C, error) {
	path := running.Flag("config").Value.String()
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() { // there is none, or it is a pipe, which would now seem empty
		return func() (C, error) { return started, nil }
	}
	return func() (C, error) {
		command, config := build()
		root := &cobra.Command{}
		root.AddCommand(command)
		acceptUsualSpellings(root)
		err := command.ParseFlags(os.Args[1:])
		if err != nil {
			return started, err
		}
		err = configfile.Load(command.Flags(), path)
		if err != nil {
			return started, err
		}
		waiting := needingRestart(running.Flags(), command.Flags())
		if len(waiting) > 0 {
			log.Warn("some changed settings take effect only at a restart", "settings", strings.Join(waiting, ","))
		}
		return *config, nil
	}
}

func needingRestart(running, fresh *pflag.FlagSet) (names []string) {
	fresh.VisitAll(func(flag *pflag.Flag) {
		old := running.Lookup(flag.Name)
		given := old.Changed || flag.Changed // a default may have been filled in since
		if given && old.Value.String() != flag.Value.String() && !slices.Contains(reloadable, flag.Name) {
			names = append(names, flag.Name)
		}
	})
	return names
}
