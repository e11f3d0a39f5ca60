// Package cli adds the `license` subcommand to any Caddy build that imports it.
//
// Each command has a file of its own and a line in [commands]. Results go to
// standard output and everything else to standard error.
package cli

import (
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/spf13/cobra"
)

func commands() []*cobra.Command {
	return []*cobra.Command{}
}

func init() {
	caddycmd.RegisterCommand(caddycmd.Command{
		Name:      "license",
		Usage:     "<command>",
		Short:     "Issues and inspects license keys, and runs a license gateway",
		CobraFunc: func(cmd *cobra.Command) { cmd.AddCommand(commands()...) },
	})
}
