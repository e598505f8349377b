package configfile

import (
	"bytes"
	"regexp"

	"github.com/spf13/pflag"
)

// Hidden is what Dump writes in place of a secret.
const Hidden = "(hidden)"

const secretAnnotation = "secret"

// MarkSecret keeps a flag's values out of Dump, and out of errors about the file.
func MarkSecret(flags *pflag.FlagSet, name string) {
	_ = flags.SetAnnotation(name, secretAnnotation, []string{}) // a flag that is not there has no secret
}

func isSecret(flag *pflag.Flag) bool {
	_, marked := flag.Annotations[secretAnnotation]
	return marked
}

// hide leaves an empty value, which says only that there is none.
func hide(flag *pflag.Flag, value string) string {
	if value != "" && isSecret(flag) {
		return Hidden
	}
	return value
}

// secretKey goes by the text, since it is for files that cannot be parsed, and for commands that lack these flags.
var secretKey = regexp.MustCompile(`(?i)^[\s"'-]*webhook`)

// holdsSecret reports whether the last of some lines belongs to a key whose value may be a secret.
func holdsSecret(lines [][]byte) bool {
	for i := len(lines) - 1; i >= 0; i-- {
		if secretKey.Match(lines[i]) {
			return true
		}
		startsKey := len(bytes.TrimSpace(lines[i])) > 0 && !bytes.ContainsAny(lines[i][:1], " \t-#")
		if startsKey {
			return false
		}
	}
	return false
}

var secretTail = regexp.MustCompile(`(?is)(webhook[\w-]*)[^\w-].*`)

// withoutSecret cuts text behind such a key, where YAML has taken both for one word.
func withoutSecret(text string) string { return secretTail.ReplaceAllString(text, "$1...") }
