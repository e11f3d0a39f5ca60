// Command tollgate-vault holds LLM provider keys for a Tollgate gateway, and
// charges each call to a sponsor and a license.
package main

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/table"
	"github.com/tollgate-gateway/tollgate/internal/vault"
)

// options are the flags that all commands have.
type options struct {
	dir    string
	format table.Format
}

func main() {
	var o options
	root := &cobra.Command{
		Use:           "tollgate-vault",
		Short:         "Holds LLM provider keys, and charges for the calls made with them",
		Example:       "  tollgate-vault serve --dir vault --prices prices.json",
		SilenceUsage:  true,
		SilenceErrors: true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			if o.dir == "" && cmd.Name() != "help" && !cmd.HasSubCommands() {
				return errors.New("--dir is required: the vault's directory")
			}
			return nil
		},
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		root.Version = info.Main.Version
	}
	root.CompletionOptions.DisableDefaultCmd = true
	root.PersistentFlags().StringVar(&o.dir, "dir", "", "the vault's `directory`")
	o.format.AddTo(root.PersistentFlags())
	root.AddCommand(serveCommand(&o), statusCommand(&o), sponsorCommand(&o), keyCommand(&o), ruleCommand(&o), modelsCommand(&o), usageCommand(&o), auditCommand(&o))
	cmdline.Guard(root)
	if err := root.Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "Error:", err)
		os.Exit(1)
	}
}

// printList is the RunE of a command that prints the list that the vault returns.
func printList[Item any](o *options, command string, layout table.Layout[Item]) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, _ []string) error {
		items, err := vault.CallAdmin[[]Item](cmd.Context(), o.dir, command, vault.AdminArgs{}, nil)
		if err != nil {
			return err
		}
		return table.Print(os.Stdout, o.format, layout, items)
	}
}
