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
			switch {
			case cmd.Name() == "help" || cmd.HasSubCommands():
			case o.dir == "":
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
	group(root, serveCommand(&o), sponsorCommand(&o), keyCommand(&o), modelsCommand(&o), auditCommand(&o))
	cmdline.Guard(root)
	if err := root.Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "Error:", err)
		os.Exit(1)
	}
}

func group(cmd *cobra.Command, children ...*cobra.Command) *cobra.Command {
	cmd.AddCommand(children...)
	return cmd
}

// argCount stands in for Cobra's check, which quotes an argument that may be a key.
func argCount(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("usage: %s %s", cmd.Parent().CommandPath(), cmd.Use)
		}
		return nil
	}
}
