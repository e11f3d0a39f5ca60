// Package cli adds the `license` subcommand to any Caddy build that imports it.
//
// Each command has a file of its own and a line in [commands]. Results go to
// standard output and everything else to standard error.
package cli

import (
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
)

func commands() []*cobra.Command {
	return []*cobra.Command{
		proxyCommand(),
		proxyConfigCommand(),
		createCommand(),
		showCommand(),
		listCommand(),
		setCommand(),
		suspendCommand(),
		resumeCommand(),
		forgetCommand(),
		keyCommand(),
		seatsCommand(),
		creditCommand(),
		linkCommand(),
		exportCommand(),
		importCommand(),
		keygenCommand(),
		issueCommand(),
		inspectCommand(),
		revokeCommand(),
		restoreCommand(),
		usageCommand(),
		reportCommand(),
		stripeCommand(),
		releaseCommand(),
		backupCommand(),
		migrateCommand(),
		upgradeCommand(),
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
			cmdline.Guard(cmdline.Group(cmd, commands()...))
		},
	})
}

// exit reports err and makes the process end with status, which is above 1.
// Only Caddy's wrapper can set a status, and it would print err as a log entry.
func exit(cmd *cobra.Command, status int, err error) error {
	cmd.PrintErrln(cmd.ErrPrefix(), err)
	cmd.SilenceErrors = true
	return caddycmd.WrapCommandFuncForCobra(func(caddycmd.Flags) (int, error) { return status, nil })(cmd, nil)
}
