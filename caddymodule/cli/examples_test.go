package cli

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestEveryCommandHasHelpWithAnExample(t *testing.T) {
	license := &cobra.Command{Use: "license"}
	license.AddCommand(commands()...)
	new(cobra.Command{Use: "tollgate"}).AddCommand(license)
	for queue := license.Commands(); len(queue) > 0; queue = queue[1:] {
		cmd := queue[0]
		queue = append(queue, cmd.Commands()...)
		var help strings.Builder
		cmd.SetOut(&help)
		if err := cmd.Help(); err != nil {
			t.Fatal(err)
		}
		if cmd.Short == "" {
			t.Errorf("%s has no summary", cmd.CommandPath())
		}
		if !strings.Contains(cmd.Example, cmd.CommandPath()) || !strings.Contains(help.String(), cmd.Example) {
			t.Errorf("the help of %s has no example that runs it", cmd.CommandPath())
		}
	}
}
