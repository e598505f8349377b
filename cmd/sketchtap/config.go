package main

import (
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sketchtap/sketchtap/internal/service/configfile"
)

// configFlags let a long-running command take its flags from a file.
type configFlags struct {
	path        string
	check, dump bool
	loaded      func() // sets the defaults that depend on other settings; may be nil
}

func (c *configFlags) add(flags *pflag.FlagSet) {
	flags.StringVar(&c.path, "config", "", "YAML `file` with these flags' names as keys; the command line wins")
	flags.BoolVar(&c.check, "check", false, "only check the settings")
	flags.BoolVar(&c.dump, "dump", false, "only print the settings, as a file for --config")
}

// settle loads and checks the settings, and says whether the command should go on to run.
func (c *configFlags) settle(command *cobra.Command, config interface{ Check() error }) (proceed bool, err error) {
	if c.path != "" {
		if err := configfile.Load(command.Flags(), c.path); err != nil {
			return false, failed(err)
		}
	}
	if c.loaded != nil {
		c.loaded()
	}
	if c.dump && !c.check {
		return false, failed(configfile.Dump(command.OutOrStdout(), command.Flags()))
	}
	if err := config.Check(); err != nil || !c.check {
		return err == nil, err
	}
	if c.dump {
		return false, failed(configfile.Dump(command.OutOrStdout(), command.Flags()))
	}
	_, err = fmt.Fprintln(command.OutOrStdout(), "the settings are valid")
	return false, failed(err)
}
