// Package cmdline holds what the commands of both binaries share. Above all it
// keeps keys out of their errors: Cobra, pflag and the standard library quote
// what they reject, and that may be a key which was pasted in the wrong place.
// Start from [Guard].
package cmdline

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Guard replaces the errors of cmd and of every command below it. Call it once
// all commands are added. A command that has others prints its help, or says
// that a command is unknown.
func Guard(cmd *cobra.Command) {
	cmd.SetFlagErrorFunc(flagError)
	if cmd.HasSubCommands() {
		cmd.Args = cobra.ArbitraryArgs
		cmd.RunE = helpOrUnknown
	}
	cmd.PreRunE = withMasking(cmd.PreRunE)
	cmd.RunE = withMasking(cmd.RunE)
	for _, sub := range cmd.Commands() {
		Guard(sub)
	}
}

func helpOrUnknown(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return cmd.Help()
	}
	return unknownCommand(cmd)
}

func unknownCommand(group *cobra.Command) error {
	return fmt.Errorf("unknown command; %s", listCommands(group))
}

func listCommands(group *cobra.Command) string {
	var names []string
	for _, sub := range group.Commands() {
		names = append(names, sub.Name())
	}
	return fmt.Sprintf("`%s` has: %s", group.CommandPath(), strings.Join(names, ", "))
}

// MaxArgs replaces [cobra.MaximumNArgs] and [cobra.NoArgs], which quotes an
// argument that may be a key.
func MaxArgs(n int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) > n {
			return fmt.Errorf("too many arguments; %w", Usage(cmd))
		}
		return nil
	}
}

// RangeArgs is [MaxArgs] with a minimum. Its error is the usage line alone.
func RangeArgs(minArgs, maxArgs int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < minArgs || len(args) > maxArgs {
			return Usage(cmd)
		}
		return nil
	}
}

// Usage returns an error that shows how cmd is called.
func Usage(cmd *cobra.Command) error {
	return fmt.Errorf("usage: %s %s", cmd.Parent().CommandPath(), cmd.Use)
}

// RefuseEmpty fails if one of the named flags was given as "". That is how an
// unset shell variable arrives, and it must not pass for the flag's default.
func RefuseEmpty(cmd *cobra.Command, names ...string) error {
	for _, name := range names {
		if f := cmd.Flag(name); f.Changed && strings.TrimSpace(f.Value.String()) == "" {
			return fmt.Errorf("--%s is empty; give it a value", name)
		}
	}
	return nil
}

// NonEmpty returns run with [RefuseEmpty] before it.
func NonEmpty(run func(*cobra.Command, []string) error, names ...string) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if err := RefuseEmpty(cmd, names...); err != nil {
			return err
		}
		return run(cmd, args)
	}
}

// Group adds children to cmd, and returns cmd.
func Group(cmd *cobra.Command, children ...*cobra.Command) *cobra.Command {
	cmd.AddCommand(children...)
	return cmd
}

// Note writes a line to standard error, for the person at the terminal.
func Note(cmd *cobra.Command, format string, args ...any) {
	cmd.PrintErrln(fmt.Sprintf(format, args...))
}

// NegativeHint names the annotation in which a command says what to do in place of giving a negative number.
const NegativeHint = "negative hint"

func flagError(cmd *cobra.Command, err error) error {
	switch hint := cmd.Annotations[NegativeHint]; {
	case hint != "" && describeFlagError(err) == negativeAmount:
		return fmt.Errorf("no amount can be negative; %s", hint)
	case !cmd.HasSubCommands():
		return fmt.Errorf("%s; see `%s --help`", describeFlagError(err), cmd.CommandPath())
	case cmd.Flags().NArg() > 0: // the flag belongs to a command that is misspelled
		return unknownCommand(cmd)
	}
	return fmt.Errorf("%s, and the command is missing or unknown; %s", describeFlagError(err), listCommands(cmd))
}

// flagName matches what is too short and too plain to be a key.
var flagName = regexp.MustCompile(`^[a-z]{1,14}([_-][a-z]{1,14}){0,3}$`)

const (
	notAFlag       = "an argument starts with a dash but is not a flag"
	negativeAmount = notAFlag + ", and no amount can be negative"
)

func describeFlagError(err error) string {
	if missing, ok := errors.AsType[*pflag.ValueRequiredError](err); ok {
		return "--" + missing.GetFlag().Name + " needs a value"
	}
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		return "--" + invalid.GetFlag().Name + ": " + describeValueError(invalid)
	}
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return notAFlag
	}
	switch letters := unknown.GetSpecifiedShortnames(); {
	case letters == "" && flagName.MatchString(unknown.GetSpecifiedName()):
		return "unknown flag: --" + unknown.GetSpecifiedName()
	case letters != "" && strings.Trim(letters, "0123456789.,_") == "":
		return negativeAmount
	case len(letters) == 1:
		return "unknown flag: -" + letters
	}
	return notAFlag
}

// describeValueError rewords the errors of pflag's own types, since they quote the value.
func describeValueError(invalid *pflag.InvalidValueError) string {
	switch invalid.GetFlag().Value.Type() {
	case "bool":
		return "give true or false, or no value"
	case "int", "int64":
		return "give a whole number"
	case "float64":
		return "give a number"
	case "duration":
		return "give a duration such as 30s, 5m or 12h"
	}
	return mask(invalid.Unwrap().Error(), invalid.GetValue())
}
