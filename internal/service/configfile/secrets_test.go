package configfile

import (
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func flagsWithSecrets() *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.String("name", "", "")
	flags.String("webhook", "", "")
	flags.StringArray("webhook-header", nil, "")
	MarkSecret(flags, "webhook")
	MarkSecret(flags, "webhook-header")
	return flags
}

func TestADumpHidesSecretsAndCannotLoseThemUnnoticed(t *testing.T) {
	for file, refused := range map[string]bool{
		"name: edge\n": false,
		"webhook: https://example.org/s3cret\nwebhook-header: ['X-Key: s3cret']\n": true,
	} {
		flags := flagsWithSecrets()
		var dump strings.Builder
		if apply(flags, []byte(file)) != nil || Dump(&dump, flags) != nil || strings.Contains(dump.String(), "s3cret") {
			t.Fatalf("%q is dumped as %q", file, dump.String())
		}
		err := apply(flagsWithSecrets(), []byte(dump.String()))
		if (err != nil) != refused || refused && !strings.Contains(err.Error(), "put the real value back") {
			t.Errorf("loading %q gives %v", dump.String(), err)
		}
	}
}

func TestErrorsAboutAFileShowNoSecret(t *testing.T) {
	for _, file := range []string{
		"name: a\nwebhook-header: Authorization: Bearer s3cret\n",
		"name: a\nwebhook-header:\n  - 'A: b'\n  - X: Y: s3cret\n",
		"name: a\nwebhook-header:\n  - X-Key: s3cret\n",
		"name: a\nwebhook = https://example.org/s3cret\n",
		"name: a\n  webhook: https://example.org/s3cret\n",
		"name: a\nwebhook: \"https://example.org/s3cret\n",
		"webhook:https://example.org/s3cret\n",
		"webhook-header:X-s3cret: 1\n",
	} {
		err := apply(flagsWithSecrets(), []byte(file))
		if err == nil || strings.Contains(err.Error(), "s3cret") || !strings.Contains(err.Error(), "line ") {
			t.Errorf("%q gives %v", file, err)
		}
	}
}
