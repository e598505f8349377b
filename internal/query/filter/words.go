package filter

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Error is a mistake in a filter.
type Error struct {
	Filter  string
	Column  int // in characters, from 1
	Problem string
}

func (e *Error) Error() string { return fmt.Sprintf("column %d: %s", e.Column, e.Problem) }

// Pointer is two lines: the filter around the mistake, and a caret under that.
func (e *Error) Pointer() string {
	const reach = 50
	letters := []rune(strings.Map(func(c rune) rune { return map[bool]rune{true: c, false: ' '}[unicode.IsPrint(c)] }, e.Filter))
	at := min(e.Column-1, len(letters))
	from := max(0, at-reach)
	return fmt.Sprintf("  %s\n  %s^\n", string(letters[from:min(len(letters), at+reach)]), strings.Repeat(" ", at-from))
}

// word is a token. The one after the last is empty and not quoted.
type word struct {
	text   string
	at     int // in bytes
	quoted bool
}

var synonyms = map[string]string{"&&": "and", "||": "or", "!": "not", "==": "=", "len": "length", "icmpv6": "icmp6"}

// keyword is the word in its usual spelling, unless it is quoted.
func (w word) keyword() string {
	lower := strings.ToLower(w.text)
	if usual, known := synonyms[lower]; w.quoted {
		return `"`
	} else if known {
		return usual
	}
	return lower
}

func (w word) String() string {
	if w.keyword() == "" {
		return "the end"
	}
	return fmt.Sprintf("%.40q", w.text)
}

const signs = `()!&|<>="'`

func split(text string) (words []word, err *Error) {
	for rest := text; ; {
		rest = strings.TrimLeftFunc(rest, unicode.IsSpace)
		w := word{at: len(text) - len(rest)}
		var length int
		switch {
		case rest == "":
			return append(words, w), nil
		case rest[0] == '"' || rest[0] == '\'':
			if w.text, length, w.quoted = unquote(rest); !w.quoted {
				return nil, mistake(text, w, "the quotation has no end")
			}
		case len(rest) > 1 && slices.Contains([]string{"&&", "||", "==", "!=", "<=", ">="}, rest[:2]):
			w.text, length = rest[:2], 2
		default:
			length = max(1, strings.IndexFunc(rest+" ", func(c rune) bool { return unicode.IsSpace(c) || strings.ContainsRune(signs, c) }))
			w.text = rest[:length]
		}
		words, rest = append(words, w), rest[length:]
	}
}

// unquote takes Go's escapes between double quotes, as answers' own filters have them, and none between single ones.
func unquote(text string) (content string, length int, ok bool) {
	if quoted, err := strconv.QuotedPrefix(text); err == nil && text[0] == '"' {
		content, _ = strconv.Unquote(quoted) // it has just been checked
		return content, len(quoted), true
	}
	content, _, ok = strings.Cut(text[1:], text[:1])
	return content, len(content) + 2, ok
}

func mistake(filter string, at word, problem string) *Error {
	return &Error{filter, 1 + utf8.RuneCountInString(filter[:at.at]), problem}
}
