package main

import (
	"fmt"
	"os"

	"github.com/spf13/pflag"

	"github.com/sketchtap/sketchtap/internal/protocol/bus"
	"github.com/sketchtap/sketchtap/internal/service/access"
	"github.com/sketchtap/sketchtap/internal/service/spelling"
)

func tokenFlag(flags *pflag.FlagSet, file *string, role access.Role, use string) {
	flags.StringVar(file, role.Flag, "", fmt.Sprintf("`file` with the token %s (default: $%s)", use, role.Variable))
}

func clientTLSFlags(flags *pflag.FlagSet, files *access.TLS) {
	flags.StringVar(&files.CA, "tls-ca", "", "use TLS, and trust the authority in this PEM `file`")
	flags.StringVar(&files.Cert, "tls-cert", "", "certificate `file`, for mutual TLS")
	flags.StringVar(&files.Key, "tls-key", "", "its key `file`")
}

// busFlags say where Reports go, and with what credentials.
func busFlags(flags *pflag.FlagSet, endpoint *bus.Endpoint) {
	flags.StringVar(&endpoint.Address, "collector", "", "send Reports to the collector at `HOST[:PORT]` (port 4747)")
	flags.StringVar(&endpoint.Cluster, "nats", "", "send them to the JetStream cluster at these `URLs` instead")
	tokenFlag(flags, &endpoint.TokenFile, access.Agent, "for the collector")
	clientTLSFlags(flags, &endpoint.TLS)
}

func seedFileFlag(flags *pflag.FlagSet, file *string) {
	flags.StringVar(file, "seed-file", "", "`file` with a secret number, in place of --seed")
}

// readSeed leaves seed alone if there is no file. No error quotes the contents.
func readSeed(file string, seed *uint64) error {
	if file == "" {
		return nil
	}
	text, err := os.ReadFile(file)
	if err != nil {
		return fmt.Errorf("--seed-file: %w", err)
	}
	text, _ = spelling.UTF8(text) // if it is no text, it is no number either
	if *seed, err = spelling.Seed(string(text)); err != nil {
		return fmt.Errorf("--seed-file %s does not hold one number below 2^64", file)
	}
	return nil
}
