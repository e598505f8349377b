package configfile

import (
	"bytes"
	"fmt"
	"io"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
)

var settingLine = regexp.MustCompile(`^\s*(?:-\s+)?([\w-]+)\s*([:=])\s*(.*?)\s*$`)

func isYAML(text []byte) bool {
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	var err error
	for err == nil {
		err = decoder.Decode(new(yaml.Node))
	}
	return err == io.EOF //nolint:errorlint // Decode returns it bare
}

// explain finds the line at fault by itself, because the parser often names another or none.
func explain(err error, text []byte) error {
	const mostLines = 2000
	lines := bytes.SplitAfter(text, []byte("\n"))
	good := min(len(lines), mostLines)
	for good > 0 && !isYAML(bytes.Join(lines[:good], nil)) {
		good--
	}
	if good == mostLines || good == len(lines) {
		return fmt.Errorf("it is not YAML with lines of the form key: value (%s)", strings.TrimPrefix(err.Error(), "yaml: "))
	}
	if holdsSecret(lines[:good+1]) {
		return fmt.Errorf("line %d is not YAML, and is not shown since it may hold a secret; put the value in quotes, as in webhook-header: 'Name: value'", good+1)
	}
	line, form := strings.TrimRight(string(lines[good]), "\r\n"), "lines of the form key: value, with no indent"
	if parts := settingLine.FindStringSubmatch(line); parts != nil && (parts[2] == "=" || line[0] <= ' ') {
		form = fmt.Sprintf("%s: %s, with no indent", parts[1], parts[3])
	} else if parts != nil {
		form = fmt.Sprintf("%s: '%s'", parts[1], strings.ReplaceAll(strings.Trim(parts[3], `"'`), "'", "''"))
	}
	return fmt.Errorf("line %d: %.100q is not YAML; write %.200s", good+1, line, form)
}
