// Package cli adds the `license` subcommand to any Caddy build that imports it.
//
// Each command has a file of its own and a line in [commands]. Results go to
// standard output and everything else to standard error.
package cli

import (
	"fmt"
	"strings"

	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
)

func commands() []*cobra.Command {
	return []*cobra.Command{
		proxyCommand(),
		keygenCommand(),
		issueCommand(),
		inspectCommand(),
		revokeCommand(),
		restoreCommand(),
		usageCommand(),
		backupCommand(),
		migrateCommand(),
		explainCommand(),
		statusCommand(),
		auditCommand(),
		tokenCommand(),
		bridgeCommand(),
		sidecarCommand(),
		controlPlaneCommand(),
	}
}

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:  "license",
		Usage: "<command>",
		Short: "Issues and inspects license keys, and runs and manages a license gateway",
		CobraFunc: func(cmd *cobra.Command) {
			cmd.AddCommand(commands()...)
			cmdline.Guard(cmd)
		},
	})
}

// atMostArgs stands in for Cobra's check, which quotes an argument that may be a key.
func atMostArgs(n int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) > n {
			return fmt.Errorf("too many arguments; usage: %s %s", cmd.Parent().CommandPath(), cmd.Use)
		}
		return nil
	}
}

// refuseEmpty fails if one of the named flags was given as "". That is how an
// unset shell variable arrives, and it must not pass for the flag's default.
func refuseEmpty(cmd *cobra.Command, names ...string) error {
	for _, name := range names {
		if f := cmd.Flag(name); f.Changed && strings.TrimSpace(f.Value.String()) == "" {
			return fmt.Errorf("--%s is empty; give it a value", name)
		}
	}
	return nil
}

// note writes a line for the person at the terminal.
func note(cmd *cobra.Command, format string, args ...any) {
	cmd.PrintErrln(fmt.Sprintf(format, args...))
}

// exit reports err and makes the process end with status, which is above 1.
// Only Caddy's wrapper can set a status, and it would print err as a log entry.
func exit(cmd *cobra.Command, status int, err error) error {
	cmd.PrintErrln(cmd.ErrPrefix(), err)
	cmd.SilenceErrors = true
	return caddycmd.WrapCommandFuncForCobra(func(caddycmd.Flags) (int, error) { return status, nil })(cmd, nil)
}
