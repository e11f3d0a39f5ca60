// Package syntax parses a Caddyfile block strictly from a table of its options.
// An unknown, repeated, incomplete or missing option is an error with the line
// and the fix. Start from [Block].
package syntax

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

// ErrUsage makes [Block] show how the option is written.
var ErrUsage = errors.New("wrong arguments")

// An Option is one kind of line in a block.
type Option struct {
	// Usage is how the line is written. Its first word is the option's name.
	Usage    string
	Repeat   bool
	Required bool
	// Parse reads the rest of the line, and the block if it has one.
	Parse func(d *caddyfile.Dispenser) error
}

func (o Option) name() string {
	name, _, _ := strings.Cut(o.Usage, " ")
	return name
}

// Repeated returns o, allowed on several lines.
func (o Option) Repeated() Option {
	o.Repeat = true
	return o
}

// Needed returns o, which the block must then have.
func (o Option) Needed() Option {
	o.Required = true
	return o
}

// located is an error that already names its line.
type located struct{ error }

// At returns err with the file and line of token.
func At(token caddyfile.Token, err error) error {
	if _, ok := errors.AsType[located](err); ok || err == nil {
		return err
	}
	d := caddyfile.NewDispenser([]caddyfile.Token{token})
	d.Next()
	return located{d.WrapErr(err)}
}

// Block parses the block that follows on d's line, if there is one.
func Block(d *caddyfile.Dispenser, name string, options ...Option) error {
	start := d.Token()
	if d.NextArg() {
		return At(start, fmt.Errorf("%s takes no more arguments; put its options in a block, one to a line", name))
	}
	seen := map[string]int{}
	for nesting := d.Nesting(); d.NextBlock(nesting); {
		token := d.Token()
		i := slices.IndexFunc(options, func(o Option) bool { return o.name() == token.Text })
		if i < 0 {
			return At(token, unknown(token.Text, name, options))
		}
		o := options[i]
		if line, again := seen[token.Text]; again && !o.Repeat {
			return At(token, fmt.Errorf("%s is already set on line %d; keep one line: %s", token.Text, line, o.Usage))
		}
		seen[token.Text] = token.Line
		err := o.Parse(d)
		if _, placed := errors.AsType[located](err); placed {
			return err
		}
		switch {
		case errors.Is(err, ErrUsage), err == nil && d.NextArg():
			return At(token, fmt.Errorf("%s has the wrong arguments; write: %s", token.Text, o.Usage))
		case err != nil:
			return At(token, fmt.Errorf("%s: %w", token.Text, err))
		}
	}
	for _, o := range options {
		if _, ok := seen[o.name()]; o.Required && !ok {
			return At(start, fmt.Errorf("%s is incomplete; add to its block: %s", name, o.Usage))
		}
	}
	return nil
}

func unknown(word, block string, options []Option) error {
	if word == "{" {
		return errors.New("this option takes no block")
	}
	names := make([]string, len(options))
	for i, o := range options {
		names[i] = o.name()
	}
	// What does not look like a name may be a key or a secret that slipped onto its own line.
	if len(word) > 24 || len(word) > 4 && strings.ContainsAny(word, "0123456789+/=") {
		word = word[:4] + "..."
	}
	return fmt.Errorf("%s has no option %q; its options are %s", block, word, strings.Join(names, ", "))
}

// Args is an option with minArgs to maxArgs arguments. A negative maxArgs sets no bound.
func Args(usage string, minArgs, maxArgs int, set func(args []string) error) Option {
	return Option{Usage: usage, Parse: func(d *caddyfile.Dispenser) error {
		args := d.RemainingArgs()
		if len(args) < minArgs || maxArgs >= 0 && len(args) > maxArgs || slices.Contains(args, "") {
			return ErrUsage
		}
		return set(args)
	}}
}

// Flag is an option with no argument.
func Flag(name string, into *bool) Option {
	return Args(name, 0, 0, func([]string) error {
		*into = true
		return nil
	})
}

// Text is an option with one argument.
func Text(usage string, into *string) Option {
	return Checked(usage, into, func(string) error { return nil })
}

// Checked is an option with one argument that passes check.
func Checked(usage string, into *string, check func(string) error) Option {
	return Args(usage, 1, 1, func(args []string) error {
		*into = args[0]
		return check(args[0])
	})
}

// Choice is an option whose argument is one of choices.
func Choice(name string, into *string, choices ...string) Option {
	return Checked(name+" "+strings.Join(choices, "|"), into, func(arg string) error {
		if !slices.Contains(choices, arg) {
			return ErrUsage
		}
		return nil
	})
}

// List is an option with one or more arguments, which together pass check.
func List(usage string, into *[]string, check func([]string) error) Option {
	return Args(usage, 1, -1, func(args []string) error {
		*into = args
		return check(args)
	})
}

// Span is an option whose argument is a duration above zero.
func Span(name string, into *caddy.Duration) Option {
	return Args(name+" <duration>", 1, 1, func(args []string) (err error) {
		*into, err = ParseSpan(args[0])
		return err
	})
}

// ParseSpan reads a duration above zero. A unit alone, such as "minute", is one of it.
func ParseSpan(text string) (caddy.Duration, error) {
	units := map[string]time.Duration{"second": time.Second, "minute": time.Minute, "hour": time.Hour, "day": 24 * time.Hour}
	if unit, ok := units[text]; ok {
		return caddy.Duration(unit), nil
	}
	d, err := caddy.ParseDuration(text)
	if err != nil || d <= 0 {
		return 0, fmt.Errorf("%q is not a duration above zero; write it as 30s, 5m, 12h or 7d", text)
	}
	return caddy.Duration(d), nil
}

// ParseCount reads a whole number that is not negative.
func ParseCount(text string) (int64, error) {
	n, err := strconv.ParseInt(strings.ReplaceAll(text, "_", ""), 10, 64)
	if err != nil || n < 0 {
		return 0, fmt.Errorf("%q is not a whole number from 0 up; write it as 1000 or 1_000", text)
	}
	return n, nil
}
